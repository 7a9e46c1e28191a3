from math import inf

import pytest
import torch

from tests.chart.brute_force import Enumeration, assert_close, each_tensor, random_pair, tensors

QUICK = {"fast_mode": True, "check_undefined_grad": False, "nondet_tol": 1e-10}


def differentiable(arguments):
    return each_tensor(torch.Tensor.requires_grad_, arguments)


def gradient(value, arguments):
    parts = torch.autograd.grad(value, tensors(arguments), retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.parametrize(
    ("grammar", "scale", "forbid"), [("lgfn", 1, 0), ("lgfn", 1, 0.25), ("lgfn", 8, 0), ("hag", 1, 0.2), ("btg", 1, 0)]
)
def test_gradients_of_every_score_equal_those_of_enumeration(engine, grammar, scale, forbid):
    arguments = differentiable(random_pair(3, 4, ((1, 2), (2, 1), (3, 2)), scale=scale, forbid=forbid))
    truth, dist = Enumeration(arguments, grammar), engine(**arguments, grammar=grammar)
    weights, ranks = torch.randn(3, 4, dtype=torch.float64), torch.arange(1.0, 5)
    for ours, theirs in (
        (dist.log_partition, truth.log_partition),
        ((dist.marginals.cpu() * weights).sin(), (truth.marginals * weights).sin()),
        (dist.entropy, truth.entropy),
        (dist.max, truth.best(1)),
        (dist.topk(4)[0][:, 0].cpu() * ranks, truth.best(4) * ranks),
        (dist.log_prob(truth.links[-1]), truth.log_probs[-1]),
    ):
        assert_close(gradient(ours.sum(), arguments), gradient(theirs.sum(), arguments))


@pytest.mark.parametrize("quantity", ["log_partition", "marginals", "entropy", "max"])
def test_gradcheck(engine, quantity):
    def function(link, source_null, target_null, straight, inverted, block):
        options = {"straight": straight, "inverted": inverted, "blocks": {(2, 1): block}}
        dist = engine(link, source_null, target_null, source_lengths=[3, 2], target_lengths=[2, 3], **options)
        return getattr(dist, quantity).cpu()

    inputs = tensors(differentiable(random_pair(3, 3, ((2, 1),), batch=2)))
    assert torch.autograd.gradcheck(function, inputs, **QUICK)


@pytest.mark.parametrize("quantity", ["log_partition", "marginals"])
def test_gradgradcheck(engine, quantity):
    link = torch.randn(1, 2, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda link: getattr(engine(link), quantity).cpu(), link, **QUICK)


def test_second_derivatives_survive_the_fall_to_log_space(engine):
    """Links of +2000 in an inside-out pattern leave every derivation e²⁰⁰⁰ below the best matching."""
    arguments = random_pair(4, 4)
    arguments["link"][0, range(4), [1, 3, 0, 2]] += 2000
    truth, weights = Enumeration(differentiable(arguments)), torch.randn(4, 4, dtype=torch.float64)
    expected = gradient((truth.marginals * weights).sum(), arguments)
    assert expected.abs().max() > 0.01
    assert_close(gradient((engine(**arguments).marginals.cpu() * weights).sum(), arguments), expected, 1e-8)


def test_a_loss_on_marginals_trains(engine):
    link, gold = torch.zeros(1, 3, 3, requires_grad=True), torch.eye(3).flip(0)[None]
    optimiser = torch.optim.SGD([link], lr=20)
    for _ in range(8):
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy(engine(link).marginals.cpu(), gold).backward()
        optimiser.step()
    assert (engine(link).marginals.cpu() - gold).abs().max() < 0.1


def test_a_result_first_read_without_gradients_has_them_later(engine):
    link = torch.randn(1, 2, 2, requires_grad=True)
    dist = engine(link)
    with torch.no_grad():
        marginals = dist.marginals
        assert not dist.log_partition.requires_grad
    assert_close(torch.autograd.grad(dist.log_partition, link)[0], marginals)


def test_the_log_of_marginals_has_a_gradient_beside_forbidden_links(engine):
    link = torch.tensor([[[0.0, -inf], [1.0, 0.5]]], requires_grad=True)
    (result,) = torch.autograd.grad(engine(link).marginals.log()[0, 0, 0], link)
    assert result.isfinite().all() and result[0, 0, 0] > 0


def test_shared_rule_scores_get_the_sum_over_the_batch(engine):
    inverted = torch.tensor(-0.5, requires_grad=True)
    dist = engine(torch.randn(3, 3, 3), inverted=inverted)
    assert_close(torch.autograd.grad(dist.log_partition.sum(), inverted)[0], dist.expected_counts.inverted.sum(), 1e-6)
