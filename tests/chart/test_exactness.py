"""Every quantity on every back end, against enumeration, closed forms and another parser."""

import json
from itertools import permutations, product
from math import comb, inf

import pytest
import torch

from tests.chart.brute_force import BLOCKS, Enumeration, assert_close, random_pair

CASES = [
    *[("lgfn", n, m, (), 0.0) for n, m in [(0, 0), (0, 2), (3, 0), (1, 1), (1, 4), (3, 1), (4, 4), (3, 5)]],
    ("lgfn", 4, 4, (), 0.3),
    ("lgfn", 4, 3, BLOCKS, 0.0),
    ("lgfn", 3, 4, BLOCKS, 0.3),
    ("lgfn", 4, 3, ((3, 1),), 0.0),
    ("lgfn", 1, 2, BLOCKS, 0.0),
    *[(grammar, *case) for grammar in ("btg", "lg", "hag", "liug") for case in [(0, 0, (), 0), (0, 2, (), 0)]],
    *[(grammar, 3, 3, ((1, 2), (3, 1)), 0.15) for grammar in ("btg", "lg", "hag", "liug")],
]
SCHRODER = [1, 1, 2, 6, 22, 90, 394, 1806, 8558, 41586, 206098, 1037718, 5293446]


@pytest.mark.parametrize(("grammar", "n", "m", "shapes", "forbid"), CASES)
def test_every_quantity_equals_enumeration(engine, grammar, n, m, shapes, forbid):
    arguments = random_pair(n, m, shapes, forbid=forbid)
    truth, dist = Enumeration(arguments, grammar), engine(**arguments, grammar=grammar)
    assert truth.count > 0
    assert_close(dist.log_partition[0], truth.log_partition)
    assert_close(dist.marginals[0], truth.marginals)
    assert_close(dist.entropy[0], truth.entropy)
    assert dist.count.item() == truth.count
    assert_close(dist.log_prob(truth.links[:, None])[:, 0], truth.log_probs)
    assert_close(dist.max, truth.best(1))
    assert_close(truth.scores[truth.rows(dist.argmax)], truth.best(1))
    assert dist.trees[0].links == [tuple(link) for link in dist.argmax[0].nonzero().tolist()]
    scores, links = (part[:, 0].cpu() for part in dist.topk(12))
    assert_close(scores, truth.best(12))
    assert_close(truth.scores[truth.rows(links[scores > -inf])], scores[scores > -inf])
    assert not links[scores == -inf].any()
    assert dist.exact.all()


def test_another_parser_agrees(engine, shared_data):
    lines = (shared_data / "reference" / "inside-outside.jsonl").read_text().splitlines()
    longest = 6 if engine.is_interpreted else 16 if engine.backend == "reference" else inf
    cases = [case for case in map(json.loads, lines) if len(case["link"]) <= longest]
    assert len(cases) >= (3 if engine.is_interpreted else 10)
    for case in cases:
        dist = engine(*(torch.tensor([case[name]]) for name in ("link", "source_null", "target_null")))
        assert (dist.marginals[0].cpu() - torch.tensor(case["marginals"])).abs().max() < 1e-4
        assert abs(dist.log_partition.item() - case["log_partition"]) < 1e-4


@pytest.mark.parametrize("grammar", ["lgfn", "liug"])
def test_counts_match_the_closed_form(engine, grammar):
    sizes = [(0, 0), (1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (5, 7), (0, 3), (12, 11)]
    expected = [sum(comb(n, k) * comb(m, k) * SCHRODER[k] for k in range(n + 1)) for n, m in sizes]
    assert expected[1:7] == [2, 7, 34, 207, 1466, 8296]
    n, m = torch.tensor(sizes).T
    dist = engine(torch.zeros(len(sizes), 12, 11), source_lengths=n, target_lengths=m, grammar=grammar)
    assert dist.count.tolist() == expected
    assert_close(dist.log_partition, torch.tensor(expected, dtype=torch.float64).log(), 1e-5)


@pytest.mark.parametrize(("n", "m", "shapes", "scale"), [(4, 4, (), 1), (3, 3, BLOCKS, 1), (3, 3, BLOCKS, 0)])
def test_lgfn_lists_each_alignment_once(engine, n, m, shapes, scale):
    if engine.is_interpreted:  # each rank is a launch
        n, m = n - 1, 2
    arguments = random_pair(n, m, shapes, scale=scale)
    truth = Enumeration(arguments)
    assert (truth.repeats == 1).all()
    scores, links = (part[:, 0].cpu() for part in engine(**arguments).topk(len(truth.links) + 200))
    assert_close(scores, truth.best(len(scores)))
    assert sorted(truth.rows(links[:-200]).tolist()) == list(range(len(truth.links)))


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
def test_log_prob_is_minus_infinity_outside_the_grammar(engine, grammar):
    arguments = random_pair(3, 3, ((1, 2), (2, 2), (3, 1)))
    truth = Enumeration(arguments, grammar)
    every_matrix = torch.tensor(list(product([0.0, 1.0], repeat=9))).view(-1, 1, 3, 3)
    log_probs = engine(**arguments, grammar=grammar).log_prob(every_matrix)[:, 0].cpu()
    assert (log_probs > -inf).sum() == len(truth.links)
    assert_close(log_probs[log_probs > -inf], truth.log_probs[truth.rows(every_matrix[log_probs > -inf])])


def test_log_prob_knows_the_inside_out_permutations(engine):
    matrices = torch.eye(7, 6)[torch.tensor([(*order[:2], 6, *order[2:]) for order in permutations(range(6))])]
    assert (engine(torch.zeros(1, 7, 6)).log_prob(matrices[:, None]) > -inf).sum() == SCHRODER[6]


@pytest.mark.parametrize(("grammar", "shapes"), [("lgfn", ()), ("lgfn", ((1, 2), (2, 1))), ("hag", ()), ("btg", ())])
def test_samples_follow_the_distribution(engine, grammar, shapes):
    arguments, draws = random_pair(3, 3, shapes, forbid=0.1), 4000
    truth = Enumeration(arguments, grammar)
    samples = engine(**arguments, grammar=grammar).sample((draws,))[:, 0].cpu()
    for observed, expected in (
        (samples.mean(0), truth.marginals),
        (truth.rows(samples).bincount(minlength=len(truth.links)) / draws, truth.log_probs.exp()),
    ):
        assert ((observed - expected).abs() <= 4.5 * (expected * (1 - expected) / draws).sqrt() + 2 / draws).all()


def test_swapping_the_languages_transposes_the_marginals(engine):
    forward = random_pair(6, 9, ((1, 2), (3, 2)))
    blocks = {shape[::-1]: block.mT for shape, block in forward["blocks"].items()}
    swapped = {"link": forward["link"].mT, "source_null": forward["target_null"], "target_null": forward["source_null"]}
    assert_close(engine(**forward | swapped | {"blocks": blocks}).marginals.mT, engine(**forward).marginals)
