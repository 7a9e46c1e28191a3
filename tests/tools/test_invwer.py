import csv
import random

import pytest

from itgtorch import InputError, invwer
from itgtorch.corpus.text import read_lines
from itgtorch.tools.invwer import Edit, corpus_invwer

JEFFERSON, EDISON = "thomas jefferson says eat your vegetables", "eat your cereal thomas edison says"


def replay(words, script):
    words = list(words)
    for operation, position, old, new in script:
        assert tuple(words[position : position + len(old)]) == old != new
        if operation == "swap":
            assert any(old[cut:] + old[:cut] == new for cut in range(1, len(old)))
        else:
            assert (len(old), len(new)) == {"insert": (0, 1), "delete": (1, 0), "substitute": (1, 1)}[operation]
        words[position : position + len(old)] = new
    return words


def test_the_papers_example():
    result = invwer(JEFFERSON.split(), EDISON.split())
    assert (result.edits, result.reference_length, result.exact, result.score) == (3, 6, True, 50.0)
    assert [edit.operation for edit in result.script] == ["swap", "substitute", "substitute"]
    assert result.script[1] == Edit("substitute", 2, ("vegetables",), ("cereal",))
    assert str(result.alignment) == "0-3 1-4 2-5 3-0 4-1 5-2"


@pytest.mark.parametrize(
    ("hypothesis", "reference", "expected"), [("", "", (0, 0, 0)), ("", "a b", (2, 2, 100)), ("a b c", "", (3, 0, 100))]
)
def test_empty_sides(hypothesis, reference, expected):
    result = invwer(hypothesis.split(), reference.split())
    assert (result.edits, result.reference_length, result.score) == expected
    assert result.exact
    assert replay(hypothesis.split(), result.script) == reference.split()


@pytest.mark.parametrize("effort", [0, 0.5, 30])
def test_the_script_has_one_entry_an_edit_and_gives_the_reference(effort):
    rng = random.Random(0)
    for _ in range(150):
        hypothesis, reference = (rng.choices("abcdefghijkl", k=rng.randint(0, 40)) for _ in "hr")
        result = invwer(hypothesis, reference, effort=effort)
        assert len(result.script) == result.edits
        assert replay(hypothesis, result.script) == reference


def test_case():
    assert invwer(["The", "Cat"], ["the", "cat"]).edits == 0
    assert invwer("The Cat", "the cat", case_sensitive=True).edits == 2


def test_several_references_give_the_fewest_edits_and_the_mean_length():
    result = invwer("a b c", "x y z w", "c a b")
    assert (result.edits, result.reference_length, result.alignment.pair.target) == (1, 3.5, ("c", "a", "b"))


def test_an_unfinished_reference_matters_only_if_it_could_be_closer():
    assert not invwer(JEFFERSON, EDISON, "thomas jefferson says", effort=0).exact
    assert invwer(JEFFERSON, EDISON, JEFFERSON + " now", effort=0).exact


def test_a_corpus_sums_its_segments():
    total = corpus_invwer(["Hello, world.", "b a"], [["hello world .", "a b"]], tokenize="13a")
    assert (total.edits, total.reference_length, total.score, total.exact) == (2, 5, 40.0, True)
    assert total.signature.startswith("invWER|nrefs:1|case:lc|tok:13a|effort:30|v:")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: invwer(["a"], [["a"], ["b"]]), "separate arguments"),
        (lambda: invwer("a", "b", effort=-1), "effort"),
        (lambda: corpus_invwer(["a"], ["a"]), "one list of lines for each reference"),
        (lambda: corpus_invwer(["a"], [["a", "b"]]), "1 hypotheses but 2"),
        (lambda: corpus_invwer(["a"], [["a"]], tokenize="moses"), "unknown tokeniser"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_real_segments_equal_the_recorded_values_and_are_exact_up_to_50_words(shared_data):
    files = [list(read_lines(shared_data / "wmt22-zh-en" / name)) for name in ("hyp.Online-B.en", "ref.A.en")]
    compared = 0
    for row in csv.DictReader(read_lines(shared_data / "reference" / "edits-online-b.tsv"), delimiter="\t"):
        hypothesis, reference = (lines[int(row["line"]) - 1].split() for lines in files)
        if min(len(hypothesis), len(reference)) <= 50:
            result = invwer(hypothesis, reference)
            assert result.exact
            if (row["invwer"] or "").isdigit():
                assert result.edits == int(row["invwer"])
                compared += 1
    assert compared > 1000
