"""Splitting a batch by size and by memory."""

import numpy as np
import pytest
import torch

from itgtorch import ITG
from itgtorch.chart import memory
from itgtorch.chart.backends.tensor.sweep import Sweep
from itgtorch.chart.engine import buckets
from tests.chart.brute_force import assert_close, random_pair


def results(dist):
    return [dist.marginals, dist.log_partition, dist.argmax, dist.count, *dist.expected_counts]


@pytest.mark.parametrize("seed", range(20))
def test_padded_work_is_at_most_one_and_a_half_times_the_useful_work(seed):
    generator = np.random.default_rng(seed)
    lengths = generator.integers(1, 60, (32, 1)) + generator.integers(0, 12, (32, 2))
    groups = buckets.similar_sizes(lengths)
    assert sorted(np.concatenate(groups)) == list(range(32)) and len(groups) < 16
    assert sum(len(g) * buckets.work(lengths[g].max(0)) for g in groups) <= 1.5 * buckets.work(lengths).sum()


def test_the_sweep_sees_each_bucket_without_the_padding_of_the_batch(monkeypatch):
    shapes, inside = [], Sweep.inside
    monkeypatch.setattr(Sweep, "inside", lambda self: shapes.append(self.scores[0].terminals.shape) or inside(self))
    ITG(torch.zeros(3, 12, 9), source_lengths=[2, 12, 3], target_lengths=[3, 8, 2], backend="tensor").marginals  # noqa: B018
    assert shapes == [(1, 1, 12, 8), (2, 1, 3, 3)]


def test_a_batch_is_split_to_fit_and_only_a_single_pair_is_refused(engine, monkeypatch):
    arguments = random_pair(3, 3, ((1, 2),), batch=4)
    expected, sizes, attempt = results(ITG(**arguments)), [], buckets._unless_out_of_memory
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda _: 1e9)
    monkeypatch.setattr(buckets, "FREE_SHARE", 1e-9)
    monkeypatch.setattr(buckets, "_unless_out_of_memory", lambda *given: sizes.append(len(given[3])) or attempt(*given))
    for ours, theirs in zip(results(engine(**arguments)), expected, strict=True):
        assert_close(ours, theirs)
    assert set(sizes) == {1}
    monkeypatch.setattr(memory, "free_bytes", lambda _: 2600)  # enough for the results
    with pytest.raises(MemoryError, match="1 pair of 3 × 3 words"):
        engine(**arguments).marginals  # noqa: B018


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("can't allocate memory")])
def test_a_bucket_that_runs_out_of_memory_is_halved(error, monkeypatch):
    arguments, inside, room = random_pair(3, 3, batch=7), Sweep.inside, [2]
    expected = results(ITG(**arguments))

    def cramped(sweep):
        if len(sweep.scores[0].terminals) > room[0]:
            raise error
        return inside(sweep)

    monkeypatch.setattr(Sweep, "inside", cramped)
    for ours, theirs in zip(results(ITG(**arguments, backend="tensor")), expected, strict=True):
        assert_close(ours, theirs)
    room[0] = 0
    with pytest.raises(MemoryError, match=r"1 pair of 3 × 3 words.*ran out"):
        ITG(**arguments, backend="tensor").marginals  # noqa: B018
