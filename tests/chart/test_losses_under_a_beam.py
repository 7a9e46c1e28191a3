"""Under a beam the losses, `given` and `rsample` each keep to one set of derivations, which is enumerated here."""

from math import inf

import pytest
import torch
from torch.distributions import kl_divergence

from itgtorch import ITG, losses
from itgtorch.chart.host.pair import chart_nanoseconds
from itgtorch.chart.losses import SEARCH_REWARD, _Gold, _margins, _steered
from itgtorch.chart.pruning import cuts
from tests.chart.brute_force import Enumeration, assert_close, each_tensor, random_pair, tensors
from tests.chart.scoring import planted_links

CASES = [((), 0.0, 0), ((), 0.0, 1), (((1, 2),), 0.0, 2), ((), 0.2, 3)]  # blocks, the share forbidden, and a seed
GOLD = torch.tensor([[0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]], dtype=torch.bool)[None]


@pytest.fixture(autouse=True)
def cut_small_pairs(monkeypatch):
    monkeypatch.setattr(cuts, "QUICKEST_CUT", chart_nanoseconds(3, 3))


def in_chart(dist, truth):
    return dist.log_prob(truth.links[:, None])[:, 0] > -inf


def setting(shapes, forbid, seed):
    torch.manual_seed(seed)
    arguments = each_tensor(torch.Tensor.requires_grad_, random_pair(5, 4, shapes, scale=2.0, forbid=forbid))
    return arguments, ITG(**arguments, beam=0.0), Enumeration(arguments)


def union_and_gold(dist, truth, reward):
    """Masks over the enumeration: the set that a loss sums over, and the gold's best derivations."""
    steered = _steered(dist._with_fixed_cuts(), _Gold.of(dist, GOLD, None).bonus(dist, reward))
    own, near = (
        in_chart(dist, truth),
        in_chart(dist._with_scores(dist.scores._replace(cuts=steered.scores.cuts)), truth),
    )
    hits = (truth.links * torch.where(GOLD, 1, -10)).sum((1, 2))
    assert (own & ~near).any() and (near & ~own).any() and not (own | near).all()
    return own | near, hits == hits.max()


@pytest.mark.parametrize("case", CASES)
def test_likelihood_is_that_of_the_gold_within_the_union_of_two_charts(case):
    arguments, dist, truth = setting(*case)
    union, gold = union_and_gold(dist, truth, 60.0)
    assert union[gold].all()
    loss = losses.likelihood(dist, GOLD, reward=60.0)[0]
    expected = truth.scores[union].logsumexp(0) - truth.scores[gold].logsumexp(0)
    assert_close(loss, expected)
    for pair in zip(*(torch.autograd.grad(each, tensors(arguments)) for each in (loss, expected)), strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("case", CASES)
def test_the_margins_are_those_over_the_k_best_of_the_same_union(case):
    _, dist, truth = setting(*case)
    (union, best), gold = union_and_gold(dist, truth, SEARCH_REWARD), _Gold.of(dist, GOLD, None)
    margins, aer = truth.scores[best].max() - truth.scores[union], gold.aer(truth.links[union][:, None])[:, 0]
    assert_close(_margins(dist, gold, 30, augment=False)[0][:, 0], margins.sort().values[:30])
    target_aer = gold.aer(truth.links[best][:1])
    assert_close(losses.hinge(dist, GOLD, k=len(margins) + 2), (aer - target_aer - margins).max()[None], 1e-6)


def test_a_batch_of_cut_whole_and_impossible_pairs_gives_each_its_own_loss():
    torch.manual_seed(0)
    link, sure, lengths = torch.randn(4, 9, 9).requires_grad_(), torch.rand(4, 9, 9) < 0.15, [9, 2, 7, 0]
    null = torch.zeros(4, 9).index_put((torch.tensor(2), torch.tensor(0)), torch.tensor(-inf))
    barred = link.masked_fill((null == -inf)[..., None], -inf)
    dist = ITG(barred, null, source_lengths=lengths, target_lengths=lengths, beam=0.0)
    for loss in (losses.likelihood, losses.hinge):
        together = loss(dist, sure)
        cut = loss(ITG(link[:1], beam=0.0), sure[:1])
        whole = loss(ITG(link[1:2, :2, :2]), sure[1:2, :2, :2])
        assert_close(together, torch.cat([cut, whole, torch.zeros(2)]), 1e-5)
        ours, theirs = (torch.autograd.grad(each.sum(), link, retain_graph=True) for each in (together, cut + whole))
        assert_close(ours[0], theirs[0], 1e-5)


@pytest.mark.parametrize("scale", [1, 20, 1e6])
@pytest.mark.parametrize("beam", [None, 0.0])
def test_likelihood_is_never_negative(scale, beam):
    torch.manual_seed(0)
    link = scale * torch.randn(100, 6, 6)
    sure = (ITG(link).argmax > 0) | (torch.rand(100, 6, 6) < 0.05)
    assert (losses.likelihood(ITG(link, beam=beam), sure, reward=4.0) >= 0).all()


def test_training_a_long_pair_finds_its_gold():
    planted = planted_links(60)[1]
    link = 2 * torch.randn(1, 60, 60, generator=torch.Generator().manual_seed(0))
    optimizer = torch.optim.Adam([link.requires_grad_()], 0.5)
    for _ in range(40):
        optimizer.zero_grad()
        (loss := losses.likelihood(ITG(link, beam=6), planted)).backward()
        optimizer.step()
    assert 0 < loss < 1 and torch.equal(ITG(link, beam=6).argmax > 0, planted)


@pytest.mark.parametrize("case", CASES)
def test_given_is_the_conditional_of_the_pruned_distribution(case):
    _, dist, truth = setting(*case)
    required = dist.sample() > 0
    required[:, 2:], forbidden = False, (dist.argmax > 0) & ~required
    given = dist.given(required).given(forbidden=forbidden)
    agree = in_chart(dist, truth) & ((truth.links >= required) & (truth.links * forbidden == 0)).flatten(1).all(1)
    assert torch.equal(in_chart(given, truth), agree) and not given.exact
    assert_close(given.log_partition[0], truth.scores[agree].logsumexp(0))
    assert_close(given.marginals[0], torch.einsum("d,dij->ij", truth.scores[agree].softmax(0), truth.links[agree]))
    assert_close(kl_divergence(given, dist), dist.log_partition - given.log_partition)
    assert_close(given.expand((2,)).entropy, given.entropy.expand(2))
    assert (given.log_prob(given.sample((20,))) > -inf).all()


def test_relaxed_samples_keep_to_the_pruned_chart():
    arguments, dist, _ = setting(*CASES[0])
    relaxed, cut = dist.rsample((50,), temperature=0.5), dist.marginals == 0
    assert cut.any() and not relaxed[:, cut].any() and relaxed[:, ~cut].sum(0).all()
    assert torch.autograd.grad(relaxed.square().sum(), arguments["link"])[0][~cut].all()


@pytest.mark.thorough
def test_fixed_cuts_pass_through_vmap_and_the_compiler():
    def loss(link):
        dist = ITG(link, beam=0.0)
        return losses.likelihood(dist, GOLD).sum() + dist.given(forbidden=GOLD).marginals.square().sum()

    link = torch.randn(2, 1, 5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    (expected,) = torch.autograd.grad(loss(link[0]) + loss(link[1]), link)
    assert_close(torch.vmap(torch.func.grad(loss))(link), expected)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(link[0]), link)[0][0], expected[0])
