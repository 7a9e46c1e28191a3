"""`Reordering` against a list of all its derivations, and against `ITG` with no nulls."""

from functools import cache
from itertools import product
from math import inf

import pytest
import torch
from torch.distributions import kl_divergence

from benchmarks import reordering as benchmark
from itgtorch import ITG, InputError, Reordering
from itgtorch.semirings import Max
from tests.chart.brute_force import assert_close


@cache
def derivations(start, end, canonical):
    """Each as (the words in their new order, its rules as (inverted, start, split, end)), the root's rule first."""
    if end - start <= 1:
        return [(tuple(range(start, end)), ())]
    found = []
    for split, inverted in product(range(start + 1, end), (0, 1)):
        for left, right in product(derivations(start, split, canonical), derivations(split, end, canonical)):
            if not (canonical and right[1] and right[1][0][0] == inverted):
                words = right[0] + left[0] if inverted else left[0] + right[0]
                found.append((words, ((inverted, start, split, end), *left[1], *right[1])))
    return found


class Listed:
    """The derivations of one sentence that no -inf forbids, with a row each."""

    def __init__(self, scores, words, canonical):
        def score(inverted, start, split, end):
            return scores[inverted][(start, split, end) if scores[inverted].dim() == 3 else (start, end)]

        zero, listed = torch.zeros((), dtype=torch.float64), derivations(0, words, canonical)
        totals = torch.stack([sum((score(*rule) for rule in rules), zero) for _, rules in listed])
        kept = [each for each, total in zip(listed, totals, strict=True) if total > -inf]
        self.scores, self.rules = totals[totals > -inf], [rules for _, rules in kept]
        self.matrices = torch.stack([torch.eye(words, dtype=torch.float64)[:, list(order)] for order, _ in kept])
        self.log_partition, self.probabilities = self.scores.logsumexp(0), self.scores.softmax(0)
        self.marginals = torch.einsum("d,dij->ij", self.probabilities, self.matrices)
        self.entropy = -(self.probabilities * self.scores.log_softmax(0)).sum()

    def probability(self, matrix):
        return self.probabilities[(self.matrices == matrix).flatten(1).all(1)].sum()


def random_scores(batch, words, dims, forbid=0.0, scale=1.0):
    straight, inverted = scale * torch.randn(2, batch, *[words + 1] * dims, dtype=torch.float64)
    return straight.requires_grad_(), inverted.masked_fill(torch.rand(inverted.shape) < forbid, -inf).requires_grad_()


@pytest.mark.parametrize("canonical", [False, True])
@pytest.mark.parametrize(("dims", "forbid", "scale"), [(2, 0, 1), (3, 0, 1), (3, 0.4, 1), (2, 0.3, 300)])
def test_every_result_and_its_gradient_equal_enumeration(canonical, dims, forbid, scale):
    lengths, scores = [5, 2, 1, 4], random_scores(4, 5, dims, forbid, scale)
    order, weights = Reordering(*scores, lengths, canonical), torch.randn(5, 5, dtype=torch.float64)
    (best, ranked), ours, theirs = order.topk(7), [], []
    for row, n in enumerate(lengths):
        truth = Listed([each[row] for each in scores], n, canonical)
        marginals, mode = order.marginals[row], order.argmax[row, :n, :n]
        ours += [order.log_partition[row], order.entropy[row], order.max[row], (marginals * weights).sum()]
        theirs += [truth.log_partition, truth.entropy, truth.scores.max(), (truth.marginals * weights[:n, :n]).sum()]
        ours.append(order.log_prob(order.argmax)[row])
        theirs.append(truth.probability(mode).log())
        top, places = truth.scores.topk(min(7, len(truth.scores)))
        assert_close(best[:, row], torch.nn.functional.pad(top, (0, 7 - len(top)), value=-inf))
        assert_close(ranked[: len(top), row, :n, :n], truth.matrices[places])
        assert_close(mode, truth.matrices[places[0]])
        assert order.count[row] == len(truth.scores) and marginals.sum().item() == pytest.approx(n)
        spans = torch.zeros(2, 6, 6, dtype=torch.float64)
        for probability, rules in zip(truth.probabilities, truth.rules, strict=True):
            for inverted, start, _, end in rules:
                spans[inverted, start, end] += probability
        assert_close(torch.stack(order.span_marginals)[:, row], spans)
    for found, expected in zip(ours, theirs, strict=True):
        assert_close(found, expected, 1e-8)
        if expected.requires_grad:
            gradients = (
                torch.autograd.grad(each, scores, retain_graph=True, materialize_grads=True)
                for each in (found, expected)
            )
            assert_close(*map(torch.stack, gradients), 1e-8)


@pytest.mark.parametrize(("canonical", "grammar"), [(False, "btg"), (True, "lgfn")])
def test_it_equals_an_itg_with_no_nulls(canonical, grammar):
    (straight, inverted), never = random_scores(2, 9, 2), torch.full((2, 9), -inf)
    dist = ITG(torch.zeros(2, 9, 9).double(), never, never, straight=straight, inverted=inverted, grammar=grammar)
    order = Reordering(straight, inverted, canonical=canonical)
    for name in ("log_partition", "marginals", "entropy", "max", "argmax", "count"):
        assert_close(getattr(order, name), getattr(dist, name))


@pytest.mark.parametrize("words", [2, 3, 8, 17])
def test_the_plain_loops_give_the_same_expected_permutation(words):
    scores = random_scores(2, words, 2)
    assert_close(Reordering(*scores).marginals, benchmark.plain_marginals(*scores))


def test_canonical_gives_each_permutation_one_derivation():
    counts = Reordering(torch.zeros(7, 8, 8), 0.0, range(1, 8), canonical=True).count
    assert counts.tolist() == [1, 2, 6, 22, 90, 394, 1806]  # the separable permutations


@pytest.mark.parametrize("canonical", [False, True])
def test_samples_have_the_probability_that_log_prob_gives(canonical):
    order = Reordering(*random_scores(1, 4, 3, forbid=0.2), canonical=canonical)
    for drawn in (order.sample((6000,)), order.rsample((6000,), temperature=1e-4).round()):
        distinct, counts = drawn.detach().unique(dim=0, return_counts=True)
        common = counts > 3
        assert_close(counts[common] / 6000, order.log_prob(distinct[common]).exp()[:, 0], 0.02)


def test_rsample_has_a_gradient():
    scores, weights = random_scores(2, 5, 2, forbid=0.2), torch.randn(5, 5)
    order = Reordering(*scores, [5, 3])
    exact, relaxed = order.rsample(), order.rsample((3,), temperature=1.0)
    assert order.log_prob(exact.detach()).isfinite().all()
    straight_through, expected, soft = (
        torch.stack(torch.autograd.grad((each * weights).sum(), scores, retain_graph=True))
        for each in (exact, order.marginals, relaxed)
    )
    assert_close(straight_through, expected)
    assert soft.isfinite().all() and soft.any()
    for dim in (-1, -2):
        assert_close(relaxed.sum(dim), torch.tensor([[1.0] * 5, [1, 1, 1, 0, 0]]).expand(3, -1, -1))


def test_kl_divergence():
    ours, theirs = random_scores(1, 5, 3), random_scores(1, 5, 2)
    p, q = (Listed([each[0] for each in scores], 5, False) for scores in (ours, theirs))
    expected = (p.probabilities * (p.probabilities / q.probabilities).log()).sum()
    assert_close(kl_divergence(Reordering(*ours), Reordering(*theirs))[0], expected)
    monotone = Reordering(ours[0], -inf)
    assert kl_divergence(Reordering(*ours), monotone) == inf > kl_divergence(monotone, Reordering(*ours))


def test_a_sentence_with_no_derivation_or_no_words_leaves_its_batch_alone():
    scores = torch.randn(3, 4, 4)
    scores[0, 0, 3], scores[2] = -inf, torch.nan
    order = Reordering(scores.requires_grad_(), scores, [3, 3, 0])
    assert order.log_partition[[0, 2]].tolist() == order.max[[0, 2]].tolist() == [-inf, 0]
    for result in (order.marginals, order.argmax, order.sample(), order.rsample(temperature=1.0), order.entropy):
        assert not result[[0, 2]].any() and result[1].any()
    assert order.trees[0] is None and order.log_prob(torch.eye(3)).tolist()[::2] == [-inf, 0]
    (order.marginals.square().sum() + order.entropy.sum() + order.log_partition[1]).backward()
    assert scores.grad.isfinite().all() and not scores.grad[[0, 2]].any()


def test_what_is_no_permutation_or_is_outside_the_grammar_has_no_probability():
    inside_out, twice = torch.eye(4)[[1, 3, 0, 2]], torch.eye(4)[[0, 0, 1, 2]]
    assert (Reordering(torch.zeros(1, 5, 5), 0.0).log_prob(torch.stack([inside_out, twice])[:, None]) == -inf).all()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_leading_dimensions_and_dtypes(dtype):
    straight, inverted = torch.randn(2, 2, 3, 6, 6).to(dtype)
    order = Reordering(straight, inverted, [5, 3])
    flat = Reordering(straight.flatten(0, 1), inverted.flatten(0, 1), [5] * 3 + [3] * 3)
    for name in ("log_partition", "marginals", "entropy", "max", "argmax"):
        assert torch.equal(getattr(order, name).flatten(0, 1), getattr(flat, name))
    assert order.marginals.dtype == torch.promote_types(dtype, torch.float32)
    assert order.log_prob(order.sample((4,))).shape == order.topk(4)[0].shape == (4, 2, 3)
    assert order.trees[1][0] == flat.trees[3] and order.expand((4, 2, 3)).marginals.shape == (4, 2, 3, 5, 5)
    assert_close(order.evaluate(Max), order.max, 1e-6)


def test_trees_are_binary_and_draw_themselves():
    order = Reordering(*random_scores(1, 7, 2))
    nodes, links = [order.trees[0]], set()
    for node in nodes:
        assert len(node.children) == (0 if node.kind == "terminal" else 2)
        nodes += node.children
        links |= set() if node.children else {(node.source.start, node.target.start)}
    assert links == set(map(tuple, order.argmax[0].nonzero().tolist())) and "<svg" in nodes[0]._repr_svg_()


def test_it_runs_on_a_device_that_cannot_be_read():
    scores = torch.zeros(2, 6, 6, device="meta", requires_grad=True)
    order = Reordering(scores, scores, torch.zeros(2, dtype=torch.int64, device="meta"))
    results = order.marginals, order.entropy, *order.topk(3), order.log_prob(order.sample()), order.rsample((), 1.0)
    assert all(each.is_meta for each in (*results, *torch.autograd.grad(order.marginals.sum(), scores)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Reordering(torch.zeros(1, 4, 5), 0.0), "must be tensors of shape"),
        (lambda: Reordering(torch.zeros(1, 4, 4), torch.zeros(1, 5, 5)), "inverted must be a real tensor"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0, [4]), r"lengths\[0\] is 4"),
        (lambda: Reordering(torch.zeros(1, 4, 4), torch.nan), "inverted is NaN for the span from 0 to 2"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0).topk(0), "k must be a positive integer"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0).rsample(temperature=0), "temperature must be"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0).log_prob(torch.eye(4)), "permutations must be"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0).sample((10**12,)), "would need .* GB"),
        (lambda: Reordering(torch.zeros(1, 4, 4), 0.0).topk(10**12), "would need .* GB"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((InputError, MemoryError), match=message):
        call()


@pytest.mark.parametrize("canonical", [False, True])
@pytest.mark.parametrize("scale", [1e15, 1e17, 1e30])
def test_the_marginals_of_huge_scores_mix_the_best_derivations(scale, canonical):
    straight, inverted = scale * torch.randn(2, 20, 8, 8, generator=torch.Generator().manual_seed(0))
    order, tied = Reordering(straight, inverted, canonical=canonical), Reordering(straight, 0.0, canonical=canonical)
    torch.testing.assert_close(order.marginals, order.argmax)
    for dim in (1, 2):
        torch.testing.assert_close(tied.marginals.sum(dim), torch.ones(20, 7))
