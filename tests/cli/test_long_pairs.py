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


def test_redundant_names_the_line_that_it_leaves_unaligned(command):
    command("redundant pairs", pairs=f"{SHORT}{'a ' * WORDS}||| b\n")
    assert command.errors.count("left unaligned") == 1 and "pairs, line 2 is left unaligned" in command.errors


def test_phrases_leaves_a_long_pair_out(command):
    table = command("phrases pairs links", pairs=f"{'a ' * WORDS}||| b\nx ||| y\n", links="0-0\n0-0\n")
    assert [line[:7] for line in table.splitlines()] == ["x ||| y"] and "pair 1 is left out" in command.errors


@pytest.mark.parametrize("name", ["invwer", "combine"])
def test_a_segment_that_is_too_long_is_refused_by_its_line(command, name):
    command(f"{name} short long", 1, short="a\na\n", long=f"a\n{'a ' * WORDS}\n")
    assert f"long, line 2: {WORDS} words" in command.errors
