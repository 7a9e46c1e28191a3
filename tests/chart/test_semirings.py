"""torch-struct's semirings on the reference recurrence."""

from math import inf

import pytest
import torch
import torch_struct

from itgtorch import ITG
from tests.chart.brute_force import Enumeration, assert_close, each_tensor, random_pair


@pytest.mark.parametrize("grammar", ["lgfn", "btg"])
@pytest.mark.parametrize("scale", [1, 1e6])
def test_they_equal_enumeration_even_past_their_finite_zero(grammar, scale):
    arguments = random_pair(3, 3, ((1, 2),), scale=scale, forbid=0.2)
    each_tensor(lambda part: part.sub_(2 * scale).requires_grad_(), arguments)
    truth, dist = Enumeration(arguments, grammar), ITG(**arguments, grammar=grammar)
    for semiring in (torch_struct.LogSemiring, torch_struct.FastLogSemiring, torch_struct.SampledSemiring):
        assert_close(dist.evaluate(semiring)[0], truth.log_partition)
    assert_close(dist.evaluate(torch_struct.MaxSemiring), truth.best(1))
    assert_close(dist.evaluate(torch_struct.KMaxSemiring(6), raw=True)[:, 0], truth.best(6))
    assert_close(dist.evaluate(torch_struct.EntropySemiring)[0], truth.entropy, 1e-7)
    ours, theirs = dist.evaluate(torch_struct.LogSemiring), truth.log_partition
    assert_close(*(torch.autograd.grad(value, arguments["link"])[0] for value in (ours, theirs)), 1e-7)


def test_k_best_ends_in_minus_infinity():
    assert ITG(torch.ones(1, 1, 1)).evaluate(torch_struct.KMaxSemiring(3), raw=True)[:, 0].tolist() == [1, 0, -inf]


def test_a_semiring_of_probabilities_gets_probabilities():
    dist = ITG(**random_pair(3, 2))
    assert_close(dist.evaluate(torch_struct.StdSemiring), dist.log_partition.exp())
    assert ITG(torch.zeros(1, 5, 7)).evaluate(torch_struct.StdSemiring).item() == 8296


def test_semirings_of_two_distributions():
    p, q = ITG(**random_pair(3, 3)), ITG(**random_pair(3, 3))
    divergence = torch.distributions.kl_divergence(p, q)
    assert_close(p.evaluate(torch_struct.KLDivergenceSemiring, q), divergence)
    assert_close(p.evaluate(torch_struct.CrossEntropySemiring, q), divergence + p.entropy)


@pytest.mark.parametrize("semiring", [torch_struct.SampledSemiring, torch_struct.MaxSemiring])
def test_gradients_that_are_derivations(semiring):
    link = torch.randn(4, 3, 3, requires_grad=True)
    dist = ITG(link)
    assert dist.log_prob(torch.autograd.grad(dist.evaluate(semiring).sum(), link)[0]).isfinite().all()


def test_sparsemax_gives_no_weight_to_what_is_forbidden():
    link = torch.tensor([[[5.0, -inf], [-inf, 5.0]]], requires_grad=True)
    (weights,) = torch.autograd.grad(ITG(link).evaluate(torch_struct.SparseMaxSemiring), link)
    assert_close(weights[0], torch.eye(2))


def test_a_users_subclass():
    class Worst(torch_struct.MaxSemiring):
        @staticmethod
        def sum(values, dim=-1):
            return values.amin(dim)

        @staticmethod
        def zero_(values):
            return values.fill_(1e5)

    arguments = random_pair(3, 3, forbid=0.2)
    assert_close(ITG(**arguments).evaluate(Worst)[0], Enumeration(arguments).scores.min())
    assert ITG(torch.zeros(1, 1, 2), -inf, -inf).evaluate(Worst).item() == inf
