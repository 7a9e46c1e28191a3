"""Why a pair may be rejected. The command reads these before it loads any model."""

FAULTS = (  # which the classifier weighs
    "unrelated",
    "cut short",
    "extra text",
    "shuffled",
    "wrong language",
    "partial copy",
    "different numbers",
    "swapped",
)
REASONS = (*FAULTS, "copy", "empty", "too long")
