"""Rule scores by span, against a list of every derivation."""

from math import inf, nan

import pytest
import torch
from torch.distributions import kl_divergence

from itgtorch import ITG, Grammar, InputError
from itgtorch.semirings import KBest
from tests.chart.brute_force import assert_close, spanned_derivations

N, M = 3, 3


def listed(grammar, link, straight, inverted):
    """The score, the links and the rules of each derivation."""
    found = spanned_derivations(Grammar.named(grammar), N, M)
    links, rules = torch.zeros(len(found), N, M), torch.zeros(len(found), 2, N + 1, N + 1, M + 1, M + 1)
    for row, (own_links, own_rules) in enumerate(found):
        for place in own_links:
            links[row][place] = 1
        for place in own_rules:
            rules[row][place] += 1
    by_span = [rule[0].reshape(*rule.shape[1:], *[1] * (5 - rule.dim())) for rule in (straight, inverted)]
    scores = (links * link).sum((1, 2)) + sum((rules[:, k] * by_span[k]).flatten(1).sum(1) for k in range(2))
    return scores, links.double(), rules.double()


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize(("grammar", "dims"), [("lgfn", (5, 3)), ("lgfn", (1, 5)), ("hag", (3, 5)), ("lg", (5, 5))])
def test_every_result_and_its_gradient_equal_enumeration(grammar, dims, backend):
    shapes = [(1, N, M), *((1, N + 1, N + 1, M + 1, M + 1)[:dim] for dim in dims)]
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    scores, links, rules = listed(grammar, *inputs)
    dist = ITG(inputs[0], straight=inputs[1], inverted=inputs[2], grammar=grammar, backend=backend)
    shares, best = scores.softmax(0), scores.sort(descending=True).values
    chosen = links[scores.argmax()]
    assert dist.count == len(scores) and torch.equal(dist.argmax[0], chosen)
    assert_close(dist.sample((4000,)).mean(0), dist.marginals, 0.04)
    for ours, theirs in (
        (dist.log_partition[0], scores.logsumexp(0)),
        (dist.marginals[0], torch.einsum("d,d...->...", shares, links)),
        (torch.cat(dist.span_marginals), torch.einsum("d,d...->...", shares, rules)),
        (dist.entropy[0], -(shares * shares.log()).sum()),
        (dist.topk(3)[0][:, 0].sum(), best[:3].sum()),
        (dist.evaluate(KBest(3), raw=True).sum(), best[:3].sum()),
        (dist.log_prob(chosen)[0], shares[(links == chosen).flatten(1).all(1)].sum().log()),
    ):
        assert_close(ours, theirs)
        if grammar == "lgfn" or not torch.isclose(theirs, best[:3].sum()).all():  # ties share a gradient in any way
            slopes = (torch.autograd.grad(z.sin().sum(), inputs, retain_graph=True) for z in (ours, theirs))
            for a, b in zip(*slopes, strict=True):
                assert_close(a, b)


def test_under_lgfn_a_rule_takes_in_the_nulls_before_its_words_and_not_those_after():
    link = torch.full((1, 5, 4), -inf)
    link[0, 1, 2] = link[0, 3, 1] = 50
    straight, inverted = ITG(link).span_marginals
    assert (inverted > 0.5).nonzero().tolist() == [[0, 0, 4, 0, 3]] and straight.sum() < 1e-6


def test_span_marginals_add_up_to_the_rule_counts_on_every_back_end(engine):
    dist = engine(torch.randn(2, 3, 4), source_lengths=[3, 2], inverted=-0.5)
    counts = dist.expected_counts
    assert_close(
        torch.stack(dist.span_marginals).flatten(2).sum(2), torch.stack([counts.straight, counts.inverted]), 1e-5
    )


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
def test_padding_and_spans_that_no_rule_has_are_ignored(grammar):
    link, rule = torch.randn(2, 4, 4), torch.randn(2, 5, 5, 5, 5)
    alone = ITG(link[1:, :3, :2], inverted=rule[1:, :4, :4, :3, :3], grammar=grammar)
    rule[1, :, 4] = rule[1, ..., 3:] = rule[:, 2, :4] = nan
    together = ITG(link, inverted=rule, source_lengths=[4, 3], target_lengths=[4, 2], grammar=grammar)
    assert_close(together.marginals[1:, :3, :2], alone.marginals, 1e-5)
    assert_close(together.topk(4)[0][:, 1:], alone.topk(4)[0], 1e-5)


def test_the_divergence_between_scores_by_span_and_plain_ones():
    link, rule = torch.randn(1, N, M, dtype=torch.float64), torch.randn(1, N + 1, N + 1, dtype=torch.float64)
    logs = [listed("lgfn", link, torch.zeros(1), each)[0].log_softmax(0) for each in (torch.zeros(1), rule)]
    dists = ITG(link), ITG(link, inverted=rule)
    for p, q in ((0, 1), (1, 0)):
        assert_close(kl_divergence(dists[p], dists[q])[0], (logs[p].exp() * (logs[p] - logs[q])).sum())


def test_span_marginals_of_a_cut_pair_are_refused():
    with pytest.raises(InputError, match="leave out beam"):
        ITG(torch.zeros(1, 40, 40), beam=5).span_marginals  # noqa: B018
