"""No command makes an array for a pair that it skips."""

import tracemalloc

import pytest

WORDS = 10_001
SHORT = "the red house ||| das rote Haus\n"


@pytest.mark.parametrize(
    ("line", "sign"),
    [("align pairs --source-stems english --format jsonl", '"links": []'), ("view pairs", "is not drawn")],
)
def test_a_long_pair_is_skipped_in_little_memory(command, line, sign):
    command(line, pairs=SHORT)  # so that no import is measured
    tracemalloc.start()
    try:
        assert sign in command(line, pairs=f"{SHORT}{'a ' * WORDS}||| {'b ' * WORDS}\n")
        assert tracemalloc.get_traced_memory()[1] < WORDS * WORDS and "is left unaligned" in command.errors
    finally:
        tracemalloc.stop()
