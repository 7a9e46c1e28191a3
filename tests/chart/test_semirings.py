"""Our semirings, torch-struct's and a user's own, through the sweep."""

from math import inf

import pytest
import torch
import torch_struct

from itgtorch import ITG, InputError
from itgtorch.chart.backends.tensor import products
from itgtorch.semirings import Count, Expectation, KBest, Log, Max, Semiring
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


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("grammar", ["lgfn", "btg", "hag"])
def test_ours_equal_enumeration(grammar, backend):
    arguments = each_tensor(torch.Tensor.requires_grad_, random_pair(3, 3, ((1, 2),), forbid=0.1))
    truth, dist = Enumeration(arguments, grammar), ITG(**arguments, grammar=grammar, backend=backend)
    assert dist.evaluate(Count).item() == truth.count
    for ours, theirs in (
        (dist.evaluate(Log())[0], truth.log_partition),
        (dist.evaluate(Max()), truth.best(1)),
        (dist.evaluate(KBest(7), raw=True)[:, 0], truth.best(7)),
        (dist.evaluate(Expectation())[0], truth.log_partition - truth.entropy),
    ):
        assert_close(ours, theirs)
        assert_close(*(torch.autograd.grad(z.sum(), arguments["link"], retain_graph=True)[0] for z in (ours, theirs)))


def test_k_best_equals_topk_in_a_padded_batch(device):
    dist = ITG(torch.randn(3, 7, 17, device=device), source_lengths=[7, 1, 4], target_lengths=[17, 2, 0])
    assert_close(dist.evaluate(KBest(20), raw=True), dist.topk(20)[0], 1e-5)
    assert dist.evaluate(Count()).dtype == torch.float64 and dist.evaluate(Max()).device.type == device


def test_the_expectation_of_other_scores():
    dist, links = ITG(torch.randn(2, 3, 4)), ITG(torch.ones(2, 3, 4))
    assert_close(dist.evaluate(Expectation(), links), dist.marginals.sum((1, 2)), 1e-5)


def test_a_users_semiring_runs_in_chunks_and_may_have_weights_of_its_own(monkeypatch):
    temperature, sizes = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), []

    class Tempered(Semiring):
        def times(self, a, b):
            return a + b

        def sum(self, values):
            sizes.append(values.numel())
            return temperature * Log().sum(values.clamp(min=-1e9) / temperature)

    monkeypatch.setitem(products.CHUNK_NUMBERS, "cpu", 2000)
    link = torch.randn(1, 5, 9, dtype=torch.float64)
    ours, theirs = ITG(link).evaluate(Tempered()), temperature * ITG(link / temperature).log_partition
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(z, temperature)[0] for z in (ours, theirs)))
    assert max(sizes) <= 2000


def test_what_is_no_semiring_is_named():
    with pytest.raises(InputError, match="evaluate takes"):
        ITG(torch.zeros(1, 1, 1)).evaluate("log")
