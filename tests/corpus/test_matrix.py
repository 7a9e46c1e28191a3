import math

import pytest
import torch

from itgtorch import ITG
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.counts import LinkCounts
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.notation import parse_pharaoh
from itgtorch.errors import InputError


def test_equation_2_does_not_underflow():
    nbest = [Alignment([(0, 0), (1, 1)], score=-2000 + math.log(3)), Alignment([(0, 0), (1, 0)], score=-2000)]
    assert WeightedMatrix.from_nbest(nbest).weights == pytest.approx({(0, 0): 1, (1, 1): 0.75, (1, 0): 0.25})


def test_a_complete_nbest_list_gives_the_exact_marginals():
    distribution = ITG(torch.randn(1, 3, 3, generator=torch.Generator().manual_seed(0)), backend="reference")
    scores, links = distribution.topk(34)
    nbest = [
        Alignment(map(tuple, each[0].nonzero().tolist()), score=float(score))
        for score, each in zip(scores, links, strict=True)
    ]
    exact = WeightedMatrix.from_marginals(distribution.marginals[0], floor=0)
    assert WeightedMatrix.from_nbest(nbest).weights == pytest.approx(exact.weights, abs=1e-5)


def test_interpolation_and_pruning():
    words, stems = WeightedMatrix({(0, 0): 1, (1, 2): 0.07}), WeightedMatrix({(0, 0): 1, (1, 1): 0.8})
    mixed = words.interpolate(stems, 0.3)
    assert mixed.weights == pytest.approx({(0, 0): 1, (1, 2): 0.021, (1, 1): 0.56})
    assert (mixed.prune(0.5), mixed.prune(1.0)) == ({(0, 0), (1, 1)}, {(0, 0)})
    assert parse_pharaoh(str(mixed)).probabilities == pytest.approx(mixed.weights)
    assert mixed.dense().shape == (2, 3)
    with pytest.raises(InputError):
        words.interpolate(stems, 1.5)
    with pytest.raises(InputError):
        WeightedMatrix.from_marginals([[math.nan]])


def test_a_word_is_unaligned_by_the_chance_that_all_its_links_fail():
    matrix = WeightedMatrix({(0, 0): 0.5, (0, 1): 1}, SentencePair(["a", "b"], ["x", "y"]))
    assert LinkCounts([matrix]).counts == {("a", "x"): 0.5, ("a", "y"): 1, ("b", None): 1, (None, "x"): 0.5}
