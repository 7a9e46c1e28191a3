import itertools
import random

import pytest
from nltk.translate.metrics import alignment_error_rate

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.metrics import score_alignments, score_by_unit
from itgtorch.corpus.significance import compare_systems
from itgtorch.errors import InputError


def random_links(generator, size=6):
    return {(generator.randrange(4), generator.randrange(4)) for _ in range(size)}


def test_scores_by_hand():
    scores = score_alignments(
        [Alignment([(0, 0), (1, 1), (2, 2)], possible=[(3, 3)])], [{(0, 0), (3, 3), (0, 1), (0, 2)}]
    )
    assert scores.as_dict() == pytest.approx({"aer": 400 / 7, "precision": 50, "recall": 100 / 3, "f1": 40})
    assert score_alignments([{(0, 0)}], [set()]).as_dict() == {"aer": 100, "precision": 0, "recall": 0, "f1": 0}
    with pytest.raises(InputError, match="1 gold alignments but 0"):
        score_alignments([{(0, 0)}], [])


def test_aer_is_nltks_over_the_pooled_links():
    generator = random.Random(0)
    gold = [Alignment(random_links(generator), possible=random_links(generator)) for _ in range(20)]
    found = [random_links(generator) for _ in gold]
    sure, guessed, allowed = (
        {(number, link) for number, links in enumerate(corpus) for link in links}
        for corpus in (gold, found, [each.all_links for each in gold])
    )
    assert score_alignments(gold, found).aer == pytest.approx(100 * alignment_error_rate(sure, guessed, allowed))


def test_a_multi_word_unit_counts_once_and_only_whole():
    gold = Alignment([(0, 0), (1, 1), (1, 2), (2, 3), (3, 3), (4, 4)], possible=[(4, 5)])
    found = Alignment([(0, 0), (1, 1), (1, 2), (2, 3), (4, 4), (4, 5)])
    single, multiple = score_by_unit([gold], [found])
    assert (single.precision, single.recall) == (50, 100)
    assert (multiple.precision, multiple.recall) == (100, 50)


def test_the_p_value_is_that_of_trying_every_swap():
    generator = random.Random(1)
    gold, first, second = ([Alignment(random_links(generator)) for _ in range(8)] for _ in range(3))
    differences = []
    for swaps in itertools.product([1, -1], repeat=8):
        one, other = zip(*((a, b)[::swap] for a, b, swap in zip(first, second, swaps, strict=True)), strict=True)
        differences.append(score_alignments(gold, one).aer - score_alignments(gold, other).aer)
    result = compare_systems(gold, first, second)
    assert result.difference == pytest.approx(differences[0])
    assert result.low < result.difference < result.high
    exact = sum(abs(each) >= abs(differences[0]) - 1e-9 for each in differences) / 256
    assert result.p_value == pytest.approx(exact, abs=0.02)
    assert compare_systems(gold, first, first).p_value == 1
    assert compare_systems(gold * 4, gold * 4, second * 4).p_value < 0.001
