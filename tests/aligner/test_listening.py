"""Glossaries and updates."""

from pathlib import Path

import numpy as np
import pytest

from itgtorch import Aligner, InputError
from itgtorch.aligner.glossary import checked_entries
from itgtorch.cli.main import main
from itgtorch.corpus.metrics import score_alignments

PAIR = "Anna cleans the Working Tree of Berlin".split(), "Anna säubert Berlins xyz heute ganz".split()


@pytest.mark.parametrize("options", [{}, {"trees": True}, {"decode": "viterbi"}])
def test_a_term_of_several_words_is_linked_whatever_its_case(options):
    aligner = Aligner.load()
    assert not {(3, 1), (4, 1)} & aligner.align([PAIR], **options)[0]
    assert {(3, 1), (4, 1)} <= aligner.align([PAIR], glossary=[("working tree", "SÄUBERT")], **options)[0]
    assert not aligner.model.settings.glossary


def test_a_term_that_is_there_twice_goes_to_the_right_copy():
    pair = "Anna file 1990 , Berlin file 2024".split(), "Berlin qqq 2024 , Anna qqq 1990".split()
    links = Aligner.load().align([pair], glossary=[("file", "qqq")])[0]
    assert {link for link in links if link[0] in (1, 5)} == {(1, 5), (5, 1)}


def test_no_break_spaces_part_the_words_of_a_term():
    assert checked_entries([("working\xa0tree", "der\u202fBaum")]) == (("working tree", "der Baum"),)


@pytest.mark.parametrize("glossary", [["ab"], [("a", "")], [("a", "b", "c")], [(1, 2)]])
def test_a_bad_entry(glossary):
    with pytest.raises(InputError, match="glossary entry 0"):
        Aligner.load().align([PAIR], glossary=glossary)


def test_an_update_is_like_learning_from_both_and_counts_once(toy_gold):
    pairs = [each.pair for each in toy_gold]
    updated, both, old = (Aligner.load().learn(own) for own in (pairs[:2], pairs, pairs[:2]))
    assert updated.update(pairs[2:]) is updated and len(updated.lexicon) == len(both.lexicon)
    errors = [score_alignments(toy_gold, each.align(pairs)).aer for each in (updated, both, old)]
    assert errors[0] < errors[1] + 1.5 and errors[0] < errors[2] - 5
    before = updated.probabilities(pairs)
    assert all(map(np.array_equal, before, updated.update(pairs[2:]).probabilities(pairs)))


def test_the_command_stores_the_glossary_and_the_update(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("terms").write_text("English,German\nworking tree,ganz\n")
    Path("new").write_text(" ||| ".join(map(" ".join, PAIR)) + "\n")

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    assert "no entry has both its terms" in run("align --sample --glossary terms --save-model m").err
    assert "3-5" in run("align new --model m").out
    size = len(Aligner.load("m").lexicon)
    run("align new --model m --update --save-model other")
    assert (len(Aligner.load("m").lexicon), len(Aligner.load("other").lexicon)) == (size, size + 1)
    first, files = run("align new --model m --update").out, sorted(Path("m").iterdir())
    assert len(Aligner.load("m").lexicon) == size + 1
    assert run("align new --model m --update --no-compiled").out == first and sorted(Path("m").iterdir()) == files
    assert "--update needs --model" in run("align new --update", 1).err
