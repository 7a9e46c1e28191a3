import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

from itgtorch import ITG, Alignment, InputError, losses
from itgtorch.chart.losses import _Gold, _margins
from itgtorch.chart.mira_step import solve_dual
from itgtorch.corpus.metrics import score_alignments
from itgtorch.training.losses import GoldLinks, logistic
from itgtorch.training.mira import MiraOptimizer

# Inside-outside, which no ITG derives; many-to-many; with a possible link; empty.
GOLDS = [
    Alignment([(0, 1), (1, 3), (2, 0), (3, 2)]),
    Alignment([(0, 0), (0, 1), (2, 2), (3, 2)]),
    Alignment([(0, 0), (3, 3)], possible=[(1, 2)]),
    Alignment(),
]
IN_GRAMMAR = [
    set(zip(rows, columns, strict=True))
    for size in range(5)
    for rows in itertools.combinations(range(4), size)
    for columns in itertools.permutations(range(4), size)
    if columns not in ((1, 3, 0, 2), (2, 0, 3, 1))
]


def setting(gold):
    link = torch.randn(4, 4, generator=torch.Generator().manual_seed(1)).requires_grad_()
    scores = torch.stack([sum((link[each] for each in links), torch.zeros(())) for links in IN_GRAMMAR])
    hits = torch.tensor([len(links & set(gold)) if links <= gold.all_links else -1 for links in IN_GRAMMAR])
    return link, scores, hits == hits.max(), GoldLinks.of([gold], link[None])


@pytest.mark.parametrize("gold", GOLDS, ids=str)
def test_likelihood_is_that_of_the_best_alignments_in_the_grammar(gold):
    link, scores, best, links = setting(gold)
    loss = losses.likelihood(ITG(link[None]), *links)[0]
    expected = scores.logsumexp(0) - scores[best].logsumexp(0)
    torch.testing.assert_close(loss, expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(each, link) for each in (loss, expected)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("gold", GOLDS, ids=str)
def test_hinge_is_the_largest_violation_of_the_aer_margin(gold):
    link, scores, best, links = setting(gold)
    aer = torch.tensor([score_alignments([gold], [each]).aer for each in IN_GRAMMAR])
    target = scores.masked_fill(~best, -torch.inf).argmax()
    expected = (scores + aer).max() - (scores + aer)[target]
    loss = losses.hinge(ITG(link[None]), *links, k=300)[0]  # more ranks than there are parses
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, link) for each in (loss, expected)))


def test_a_sure_link_is_given_up_only_where_it_costs_more_than_the_reward():
    dist, sure = ITG(torch.tensor([[[20.0, 0], [0, -60]]])), torch.eye(2, dtype=torch.bool)[None]
    first_alone = sure & torch.tensor([True, False])
    torch.testing.assert_close(losses.likelihood(dist, sure), -dist.log_prob(first_alone), atol=1e-4, rtol=0)
    torch.testing.assert_close(losses.likelihood(dist, sure, reward=80.0), -dist.log_prob(sure))
    for reward in (0, -1, 1e9, torch.inf, torch.nan):
        with pytest.raises(InputError, match="reward must be above 0 and at most 10,000"):
            losses.likelihood(dist, sure, reward=reward)


def test_blocks_let_the_target_hold_many_to_many_gold():
    link, _, _, links = setting(GOLDS[1])
    dist = ITG(link[None], blocks={(1, 2): torch.zeros(1, 4, 4), (2, 1): torch.zeros(1, 4, 4)})
    torch.testing.assert_close(losses.likelihood(dist, links.sure), -dist.log_prob(links.sure), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{"grammar": "btg"}, {"beam": 0.0}, {"straight": torch.ones(2, 3, 10, 10)}])
def test_the_losses_take_any_itg_and_any_gold(options):
    torch.manual_seed(0)
    link, sure = torch.randn(2, 3, 9, 9, requires_grad=True), torch.rand(2, 3, 9, 9) < 0.15
    dist = ITG(link, **options)
    assert (dist.log_prob(sure) == -torch.inf).any()
    for loss in (
        losses.likelihood(dist, sure),
        losses.hinge(dist, sure, k=3),
        losses.mira(dist, sure, k=3, parameters=[link]),
    ):
        (gradient,) = torch.autograd.grad(loss.sum(), link, retain_graph=True)
        assert loss.shape == (2, 3) and loss.isfinite().all() and gradient.isfinite().all()
        assert gradient[sure].sum() < 0 < gradient[~sure].sum()
    with pytest.raises(InputError, match="sure must"):
        losses.likelihood(dist, sure[..., 1:])


@pytest.mark.parametrize("seed", range(5))
def test_the_dual_solution_is_optimal(seed):
    rng = np.random.default_rng(seed)
    features, violations, limit = rng.normal(size=(8, 5)), rng.normal(size=8) + 1, [0.05, 1, 50][seed % 3]
    gram = features @ features.T

    def cost(weights):
        return weights @ gram @ weights / 2 - weights @ violations

    capped = {"type": "ineq", "fun": lambda weights: limit - weights.sum()}
    best = scipy.optimize.minimize(cost, np.zeros(8), bounds=[(0, None)] * 8, constraints=capped, tol=1e-12)
    ours = solve_dual(gram, violations, limit)
    assert ours.min() >= 0 and ours.sum() <= limit + 1e-9
    assert cost(ours) == pytest.approx(best.fun, rel=1e-4)


def test_one_mira_step_meets_all_its_constraints_and_no_more():
    link, _, _, links = setting(GOLDS[2])
    margin, wanted = _margins(ITG(link[None]), _Gold(*links), 40, augment=False)
    differences = torch.stack([torch.autograd.grad(each, link, retain_graph=True)[0] for each in margin[:, 0]])
    losses.mira(ITG(link[None]), *links, k=40, parameters=[link], limit=1e4).sum().backward()
    MiraOptimizer([link], []).step()
    slack = (differences * link).sum((1, 2)) - wanted[:, 0]
    assert slack.min() > -1e-3
    assert (slack.abs() < 1e-3).sum() >= 2  # more than one constraint is tight, so this is no 1-best update


def test_a_possible_link_pulls_gently_below_the_threshold():
    logits = torch.zeros(1, 4, 4, requires_grad=True)
    logistic(logits, GoldLinks.of([GOLDS[2]], logits), torch.ones(1, 4, 4)).backward()
    assert [logits.grad[0][link].item() for link in ((0, 0), (1, 2), (1, 1))] == [-0.5, 0.125, 0.5]
