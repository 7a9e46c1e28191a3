"""The pruned byte chart against a plain O(n^6) program, and that program against brute force."""

import random
from itertools import combinations, pairwise, permutations, product

import numpy as np
import pytest
import torch

from itgtorch import ITG
from itgtorch.edit.lattice import (
    LINK,
    SWAP,
    free_reordering,
    lattice_problem,
    levenshtein,
    string_problem,
)
from itgtorch.edit.search import fewest_edits, parse, trace


def brute_force(source, target):
    """Every one-to-one alignment without an inside-out pattern. Its tree has one swap for each descent."""
    best = len(source) + len(target)
    for size in range(1, min(len(source), len(target)) + 1):
        for columns in permutations(range(len(target)), size):
            if any(c < a < d < b or b < d < a < c for a, b, c, d in combinations(columns, 4)):
                continue
            fixed = len(source) + len(target) - 2 * size + sum(a > b for a, b in pairwise(columns))
            for rows in combinations(source, size):
                best = min(best, fixed + sum(word != target[j] for word, j in zip(rows, columns, strict=True)))
    return best


def plain(source, target):
    """cost[s, t][u, v], with no pruning and no normal form."""
    widths = np.arange(len(target) + 1) - np.arange(len(target) + 1)[:, None]
    cost = {}
    for width in range(len(source) + 1):
        for s in range(len(source) - width + 1):
            t, best = s + width, np.where(widths >= 0, widths + width, 999).astype(np.int16)
            if width == 1:
                for u, v in combinations(range(len(target) + 1), 2):
                    best[u, v] = v - u - (source[s] in target[u:v])
            for r in range(s + 1, t):
                best = np.minimum(best, (cost[s, r][:, :, None] + cost[r, t]).min(axis=1))
                best = np.minimum(best, (cost[r, t][:, :, None] + cost[s, r]).min(axis=1) + 1)
            cost[s, t] = best
    return cost[0, len(source)][0, -1]


def random_pair(rng, shortest, longest):
    """Unrelated strings, or one made from the other by moves and edits; few symbols make many ties."""
    symbols = rng.choice([2, 3, 5, longest, 3 * longest])
    source, target = ([rng.randrange(symbols) for _ in range(rng.randint(shortest, longest))] for _ in "st")
    if rng.random() < 0.6:
        target = list(source)
        for _ in range(rng.randint(1, 2 + longest // 4)):
            a, b, c = sorted(rng.randint(0, len(target)) for _ in range(3))
            target[a:c] = target[b:c] + target[a:b]
            at = rng.randint(0, len(target))
            target[at : at + rng.randint(0, 2)] = [rng.randrange(2 * symbols) for _ in range(rng.randint(0, 2))]
    return source, target


def cost_of(steps, problem):
    """Check that the steps follow one path and write the whole target, and price them."""
    steps = steps.tolist()
    edges = sorted(a for kind, a, *_ in steps if kind < 2)
    assert [0, *problem.head[edges]] == [*problem.tail[edges], len(problem.leaving) - 2]
    assert [u for kind, *_, u in steps if kind in (0, 2)] == list(range(len(problem.target)))
    linked = [a for kind, a, *_ in steps if kind == LINK]
    assert sum(a > b for a, b in pairwise(linked)) <= sum(step[0] == SWAP for step in steps)
    return sum(
        int(problem.link[a, u]) if kind == 0 else problem.drop[a] if kind == 1 else 1 for kind, a, *_, u in steps
    )


def test_plain_program_equals_brute_force():
    rng = random.Random(0)
    pairs = [random_pair(rng, 0, 5) for _ in range(150)] + [([0, 1, 2, 3], [1, 3, 0, 2])]
    for source, target in pairs:
        assert plain(source, target[:6]) == brute_force(source, target[:6])


def test_every_permutation_of_six_words():
    for target in permutations(range(6)):
        assert fewest_edits(string_problem(range(6), target)).edits == plain(range(6), target)


@pytest.mark.parametrize(("shortest", "longest", "count"), [(0, 7, 600), (6, 15, 300), (30, 35, 6)])
def test_strings_equal_the_plain_program(shortest, longest, count):
    rng = random.Random(longest)
    for _ in range(count):
        source, target = random_pair(rng, shortest, longest)
        problem, expected = string_problem(source, target), plain(source, target)
        found = fewest_edits(problem)
        assert (found.edits, found.exact, cost_of(found.steps, problem)) == (expected, True, expected)
        assert free_reordering(problem) <= expected <= levenshtein(problem)[0]
        for ceiling in (expected, 254):  # the hardest pruning, and none
            assert cost_of(trace(problem, parse(problem, len(source), ceiling, 10**9)), problem) == expected


@pytest.mark.parametrize(("shortest", "longest", "count"), [(1, 12, 40), (63, 66, 1)])
def test_invwer_is_viterbi_under_lgfn(shortest, longest, count):
    rng = random.Random(1)
    for _ in range(count):
        source, target = random_pair(rng, shortest, longest)
        target = target or [0]
        link = -(torch.tensor(source)[:, None] != torch.tensor(target)).float()[None]
        nulls = -torch.ones(1, len(source)), -torch.ones(1, len(target))
        assert fewest_edits(string_problem(source, target), 1000).edits == -ITG(link, *nulls, inverted=-1.0).max.item()


def test_narrow_passes_give_true_derivations():
    rng = random.Random(2)
    for _ in range(200):
        source, target = random_pair(rng, 8, 14)
        problem = string_problem(source, target)
        costs = [cost_of(trace(problem, parse(problem, widest, 254, 10**9)), problem) for widest in (1, 3, 6, 14)]
        assert costs == sorted(costs, reverse=True)
        assert (costs[0], costs[-1]) == (levenshtein(problem)[0], fewest_edits(problem).edits)


def test_lattices_equal_the_best_of_their_paths():
    rng = random.Random(3)
    for _ in range(400):
        symbols = rng.choice([3, 6, 10])
        slots = [
            [[rng.randrange(symbols) for _ in range(rng.choice([0, 1, 1, 1, 2, 3]))] for _ in range(rng.randint(1, 3))]
            for _ in range(rng.randint(0, 6))
        ]
        arcs, start = [], 0
        for slot in slots:
            inner = iter(range(start + 1, 99))
            chains = [[start, *(next(inner) for _ in phrase[1:])] for phrase in slot]
            start = next(inner)
            for phrase, chain in zip(slot, chains, strict=True):
                arcs += zip(chain, [*chain[1:], start], phrase or [None], strict=True)
        target = [rng.randrange(symbols) for _ in range(rng.randint(0, 10))]
        paths = {tuple(word for phrase in path for word in phrase) for path in product(*slots)}
        expected = min(fewest_edits(string_problem(path, target)).edits for path in paths)
        problem = lattice_problem(arcs, target)
        found = fewest_edits(problem)
        assert (found.edits, found.exact, cost_of(found.steps, problem)) == (expected, True, expected)


def test_less_effort_gives_an_honest_upper_bound():
    rng = random.Random(4)
    outcomes = set()
    for _ in range(30):
        problem = string_problem(*random_pair(rng, 35, 50))
        best = fewest_edits(problem)
        assert best.exact
        for effort in (0, 1, 3):
            found = fewest_edits(problem, effort)
            assert found.floor <= best.edits <= found.edits == cost_of(found.steps, problem) <= levenshtein(problem)[0]
            outcomes.add((found.exact, found.edits < levenshtein(problem)[0]))
    assert {(False, False), (False, True), (True, True)} <= outcomes


def test_costs_and_counts_past_a_byte():
    common, swapped = list(range(3, 303)), [2, 2, 1, 1]
    found = fewest_edits(string_problem([*common, 1, 1, 2, 2], common + swapped), 100)
    assert (found.edits, found.exact) == (1, True)
    long = [0] * 260 + [1, 1, 2, 2]
    assert fewest_edits(string_problem(long, [0] * 260 + swapped), 60).edits == 1
    for source, target in ((long, swapped), (swapped, long)):  # the minimum is 261, which no byte holds
        found = fewest_edits(string_problem(source, target))
        assert (found.floor, found.edits, found.exact) == (260, 262, False)
