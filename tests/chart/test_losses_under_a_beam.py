"""Under a beam the losses, `given` and `rsample` each keep to one set of derivations, which is enumerated here."""

from math import inf

import pytest
import torch
from torch.distributions import kl_divergence

from itgtorch import ITG, losses
from itgtorch.chart.host.pair import chart_nanoseconds
from itgtorch.chart.losses import _Gold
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


def sets_of(dist, truth, gold):
    """Masks over the enumeration: the pruned chart, the best that it has of the gold, and the gold's best."""
    own, hits = in_chart(dist, truth), (truth.links * torch.where(gold, 1, -10)).sum((1, 2))
    return own, own & (hits == hits[own].max()), hits == hits.max()


@pytest.mark.parametrize("case", CASES)
def test_the_losses_are_those_of_the_worse_target_in_the_pruned_chart_with_the_gold(case):
    arguments, dist, truth = setting(*case)
    scores, worse = truth.scores, set()
    # The two that the model likes best outside its chart, the one that it likes least, a fixed one, and one inside.
    outside = (~in_chart(dist, truth) & (scores > -inf)).nonzero()[:, 0]
    ranked = outside[scores[outside].argsort()[[-1, -2, 0]]]
    for gold in (*(truth.links[ranked] > 0)[:, None], GOLD, dist.argmax > 0):
        own, kept, best = sets_of(dist, truth, gold)
        each = [scores[own | target].logsumexp(0) - scores[target].logsumexp(0) for target in (kept, best)]
        loss, expected = losses.likelihood(dist, gold, reward=60.0)[0], max(each)
        assert_close(loss, expected)
        gradients = (torch.autograd.grad(value, tensors(arguments), retain_graph=True) for value in (loss, expected))
        for pair in zip(*gradients, strict=True):
            assert_close(*pair)
        worse.add(int((each[1] - each[0]).sign()))

        costed = scores + _Gold.of(dist, gold, None).aer(truth.links[:, None])[:, 0]
        targets = [scores.masked_fill(~target, -inf).argmax() for target in (kept, best)]
        assert_close(losses.hinge(dist, gold, k=int(own.sum()))[0], costed[own].max() - costed[targets,].min(), 1e-6)
    assert worse == {-1, 0, 1}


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


def test_a_gold_that_outscores_a_badly_cut_chart_still_has_a_loss():
    """No tree holds the far links. The cuts follow them all the same, and leave less than the diagonal has."""
    order = torch.randperm(60, generator=torch.Generator().manual_seed(0))
    link = (10 * torch.eye(60) + 12 * torch.eye(60)[order] - 2)[None]
    dist, gold = ITG(link, beam=6), torch.eye(60, dtype=torch.bool)[None]
    assert dist.log_partition < link[gold].sum() - 20 and (dist.argmax * ~gold).sum() > 5
    assert losses.likelihood(dist, gold) > 10 and losses.hinge(dist, gold, k=2) > 10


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
