"""Language codes, as term bases write them and as users type them."""

from collections.abc import Iterable


def language_code(written: str) -> str:
    return written.strip().lower().replace("_", "-")


def matching_languages(name: str, codes: Iterable[str]) -> list[str]:
    """Those of `codes` that the name stands for: "de" stands for "de" and "de-at", and "de-AT" only for the latter."""
    return [code for code in codes if f"{code}-".startswith(f"{language_code(name)}-")]
