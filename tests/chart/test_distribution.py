"""`ITG` among torch.distributions, and its beam."""

import pickle
import subprocess
import sys
from math import inf

import pytest
import torch
from torch.distributions import Independent, kl_divergence

from itgtorch import ITG, InputError
from itgtorch.chart.links import spread, total_score
from tests.chart.brute_force import Enumeration, assert_close, random_pair


def test_the_interface_of_a_distribution():
    dist = ITG(torch.randn(2, 3, 4))
    assert (dist.batch_shape, dist.event_shape) == ((2,), (3, 4))
    assert [dist.sample(shape).shape[:-3] for shape in ((), (5,), (2, 3), (0,))] == [(), (5,), (2, 3), (0,)]
    samples = dist.sample((2, 3))
    assert dist.support.check(samples).all() and dist.log_prob(samples).shape == (2, 3, 2)
    assert torch.equal(dist.mean, dist.marginals) and torch.equal(dist.mode, dist.argmax)
    assert_close(dist.stddev, dist.sample((20000,)).std(0), 0.02)
    assert type(dist.entropy()) is type(dist.entropy + 1) is torch.Tensor
    assert_close(dist.perplexity(), dist.entropy.exp())
    assert_close(Independent(dist, 1).entropy(), dist.entropy.sum())
    assert torch.equal(pickle.loads(pickle.dumps(dist)).marginals, dist.marginals)


def test_samples_follow_torchs_seed(engine):
    dist, samples = engine(torch.zeros(1, 4, 4)), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        samples.append(dist.sample((10,)))
    assert torch.equal(samples[0], samples[1]) and not torch.equal(samples[0], samples[2])


def test_expand():
    dist = ITG(torch.randn(1, 3, 2))
    assert_close(dist.marginals.expand(4, 3, 2), dist.expand((4,)).marginals)
    with pytest.raises(InputError, match="cannot be expanded"):
        dist.expand((4,)).expand((2, 3))


def test_kl_divergence(engine):
    ours, theirs = random_pair(3, 3, ((1, 2),)), random_pair(3, 3, ((1, 2),))
    p, q = Enumeration(ours), Enumeration(theirs)
    expected = (p.log_probs.exp() * (p.log_probs - q.log_probs)).sum()
    assert_close(kl_divergence(engine(**ours), engine(**theirs))[0], expected)
    theirs["link"][0, 0, 0] = -inf
    assert kl_divergence(engine(**ours), engine(**theirs)).item() == inf
    assert kl_divergence(engine(**theirs), engine(**ours)).item() < inf
    with pytest.raises(InputError, match="the same lengths"):
        kl_divergence(engine(**ours), engine(**theirs, source_lengths=[2]))


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
def test_the_counts_of_the_best_derivations_add_up_to_their_scores(engine, grammar):
    dist = engine(**random_pair(4, 3, ((2, 1),), batch=2), grammar=grammar)
    scores, counts = dist.topk_counts(6)
    assert_close(total_score(counts, dist.scores.parts), scores)
    assert torch.equal(spread(counts.terminals, dist.scores.shapes), dist.topk(6)[1])


def test_a_beam_keeps_what_matters_and_says_that_it_pruned(device):
    link = (torch.randn(2, 45, 45) + 20 * torch.eye(45) - 12).to(device).requires_grad_()
    lengths = {"source_lengths": [45, 2], "target_lengths": [45, 2]}
    whole, pruned = ITG(link, **lengths, backend="cpu"), ITG(link, **lengths, beam=10)
    assert pruned.exact.tolist() == [False, True] and whole.exact.all()
    assert torch.equal(pruned.argmax, whole.argmax)
    assert_close(pruned.marginals, whole.marginals, 1e-2)
    assert_close(torch.autograd.grad(pruned.log_partition.sum(), link)[0], pruned.marginals)
    assert (pruned.log_prob(pruned.sample((3,))) > -inf).all()


def test_marginals_on_the_cpu_import_nothing_that_they_do_not_use():
    script = "import sys, torch, itgtorch; itgtorch.ITG(torch.zeros(1, 2, 2)).marginals; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numba" in modules and not {"torch_struct", "triton"} & set(modules)
