"""What is special to the whole-chart kernels: their tiles, their range, their memory and their threads."""

import os
import subprocess
import sys
from math import inf
from pathlib import Path

import numpy as np
import pytest
import torch

from itgtorch import ITG
from itgtorch._numba import workers
from itgtorch.chart.backends.cpu import products, triangles
from itgtorch.chart.question import Question
from tests.chart.scoring import (
    IN_FLOAT32,
    IN_FLOAT64,
    IN_LOG_SPACE,
    assert_counts_close,
    cpu,
    distribution,
    planted_links,
    random_scores,
)

# Target lengths on either side of the edges of tiles and of blocks.
EDGES = [(4, m) for m in (1, 2, 4, 5, 8, 9, 12, 13, 17, 20, 21, 25, 31, 33, 41)]
EDGES += [(0, 3), (3, 0), (1, 5), (9, 3)]


def assert_matches_reference(scores, tolerance, scale=1.0):
    sums, best, reference = cpu.inside_outside(scores), cpu.kbest(scores, 1), distribution(scores, "reference")
    close = {"atol": tolerance * scale, "rtol": tolerance}
    torch.testing.assert_close(sums.log_partition, reference.log_partition, **close)
    torch.testing.assert_close(cpu.inside_outside(scores, outside=False).log_partition, sums.log_partition, **close)
    torch.testing.assert_close(best.scores[0], reference.max, **close)
    assert_counts_close(sums.counts, reference.expected_counts, tolerance)
    return sums


@pytest.fixture
def dirty_memory(monkeypatch):
    """The kernels must not read what they have not written."""
    monkeypatch.setattr(workers, "_spare", [np.full(1 << 24, 0xFF, np.uint8) for _ in range(2)])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-11)])
def test_every_tile_edge_matches_the_reference(dirty_memory, dtype, tolerance):
    assert_matches_reference(random_scores(EDGES, dtype=dtype, blocks=[(1, 2), (3, 1), (2, 3)]), tolerance)


def test_long_pairs_match_the_tensor_chart(dirty_memory):
    for lengths in ([(32, 32), (35, 29), (20, 9)], [(9, 40), (7, 51), (6, 63)]):
        scores = random_scores(lengths, blocks=[(1, 2), (3, 1)])
        twin, sums = distribution(scores, "tensor"), cpu.inside_outside(scores)
        torch.testing.assert_close(sums.log_partition, twin.log_partition, atol=1e-5, rtol=0)
        assert_counts_close(sums.counts, twin.expected_counts, 1e-5)
    narrow = random_scores([(126, 8)])
    torch.testing.assert_close(cpu.kbest(narrow, 3).scores, distribution(narrow, "tensor").topk(3)[0])


@pytest.mark.skipif(not products.HAS_WIDE_VECTORS, reason="every other test runs on narrow vectors here")
def test_a_cpu_without_wide_vectors_gives_the_same():
    test = f"{__file__}::test_every_tile_edge_matches_the_reference[dtype0-1e-05]"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    script = (
        "import pytest; from itgtorch.chart.backends.cpu.products import HAS_WIDE_VECTORS as wide; assert not wide; "
    )
    script += f"exit(pytest.main(['-q', {test!r}]))"
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[2], capture_output=True
    )
    assert run.returncode == 0, (run.stdout + run.stderr).decode()


def test_every_target_span_has_its_own_place_in_the_matrix():
    for m in range(1, 42):
        places = [triangles.place(u, v) for v in range(m + 1) for u in range(v)]
        assert len(set(places)) == len(places) and 0 <= min(places) <= max(places) < triangles.matrix_size(m)


def test_each_precision_takes_over_where_the_last_runs_out():
    needed = set()
    for scale in (1, 10, 20, 40, 80, 150, 300, 1e3, 1e6):
        scores = random_scores([(6, 7), (7, 6), (4, 9)] * 2, scale, seed=int(scale))
        sums = assert_matches_reference(scores, 1e-5, scale)
        assert all(count.min() >= 0 and count.max() <= 1 for count in sums.counts[:3])
        needed.update(cpu.precision(scores).tolist())
    assert needed == {IN_FLOAT32, IN_FLOAT64, IN_LOG_SPACE}


@pytest.mark.parametrize("strength", [20, 40, 60, 80, 100, 150, 400, 800])
def test_links_that_the_grammar_cannot_hold_do_not_hide_the_rest(strength):
    """The scaling expects all of 2-4-1-3 twice, but every derivation drops a link in each, so both halves are tiny."""
    link = torch.randn(1, 8, 8, generator=torch.Generator().manual_seed(0))
    link[0, range(8), [1, 3, 0, 2, 5, 7, 4, 6]] += strength
    assert_matches_reference(ITG(link).scores, 1e-5)


@pytest.mark.parametrize(("dtype", "reach", "tolerance"), [(torch.float32, 100, 3e-5), (torch.float64, 900, 1e-10)])
def test_what_the_scaled_chart_accepts_is_what_log_space_gives(dtype, reach, tolerance):
    """Strong links in any order, against rules and nulls that oppose them, at every strength across the range."""
    generator, pairs, n = torch.Generator().manual_seed(0), 1500, 5

    def spikes(*shape):
        size = reach * (2 * torch.rand(pairs, *shape, generator=generator) - 1)
        return size * (torch.rand(size.shape, generator=generator) < 0.4)

    order = torch.nn.functional.one_hot(torch.rand(pairs, n, generator=generator).argsort(1))
    scores = random_scores([(n, n)] * pairs, dtype=dtype)
    scores.terminals[:, 0] += order * reach * torch.rand(pairs, 1, 1, generator=generator)
    scores.terminals[::3] += spikes(*scores.terminals.shape[1:])[::3]
    for part in scores.parts[1:]:
        part += spikes(*[1] * (part.dim() - 1))
    scaled, precision = cpu.inside_outside(scores), cpu.precision(scores)
    assert 100 < (precision == precision.min()).sum() < pairs - 100
    totals, logs = cpu.inside_outside(scores, outside=False).log_partition, distribution(scores, "reference")
    for log_partition in (scaled.log_partition, totals):
        torch.testing.assert_close(log_partition, logs.log_partition, atol=tolerance, rtol=0)
    assert_counts_close(scaled.counts, logs.expected_counts, tolerance)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("lengths", [(40, 40), (60, 60), (60, 25), (25, 60)])
def test_random_scores_pass_the_first_range_check(lengths, outside):
    """The scaling is the engine's, and `triton` bounds its error by the same sums, with a floor that is no higher."""
    scores = ITG(torch.randn(1, *lengths)).scores
    assert cpu.precision(scores, outside, widest=torch.float32).item() == IN_FLOAT32


def test_peaked_scores_stay_in_float32():
    assert cpu.precision(ITG(planted_links(40, 10.0, -12.0)[0]).scores).item() == IN_FLOAT32


@pytest.mark.parametrize("forbidden", [0.5, 0.7])
def test_an_impossible_part_counts_exactly_zero(forbidden):
    scores = random_scores([(3, 3), (4, 3), (4, 5), (2, 5)] * 4, forbidden=forbidden)
    sums, expected = assert_matches_reference(scores, 1e-5), distribution(scores, "reference").expected_counts
    assert (sums.log_partition == -inf).any() and (sums.log_partition > -inf).any()
    for ours, theirs in zip(sums.counts, expected, strict=True):
        assert not ours[theirs == 0].any()


@pytest.mark.parametrize("stand_in", [-1e4, -1e9, torch.finfo(torch.float32).min])
def test_a_finite_stand_in_for_minus_infinity_costs_no_accuracy(stand_in):
    scores = random_scores([(5, 5), (6, 4)])
    masked = torch.rand(scores.terminals.shape, generator=torch.Generator().manual_seed(0)) < 0.3

    def with_masks(value):
        terminals = torch.where(masked & (scores.terminals > -inf), value, scores.terminals)
        return cpu.inside_outside(
            scores._replace(terminals=terminals, source_null=scores.source_null.index_fill(1, torch.tensor(1), value))
        )

    finite, infinite = with_masks(stand_in), with_masks(-inf)
    torch.testing.assert_close(finite.log_partition, infinite.log_partition, atol=1e-5, rtol=0)
    assert_counts_close(finite.counts, infinite.counts, 1e-5)


def test_near_ties_come_out_in_order():
    scores = random_scores([(6, 6)] * 8, 1e-5)
    best = cpu.kbest(scores._replace(terminals=scores.terminals + 30), 200).scores
    assert (best[1:] <= best[:-1]).all()


@pytest.mark.parametrize("beam", [None, 5.0])
def test_threads_change_nothing(beam):
    scores, threads, results = random_scores([(12 + n, 24 - n) for n in range(12)]), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            sums = cpu.inside_outside(scores, beam)
            results.append(
                [sums.log_partition, *sums.counts, *cpu.kbest(scores, 3, beam).counts, *cpu.sample(scores, 2, 0, beam)]
            )
    finally:
        torch.set_num_threads(threads)
    assert all(map(torch.equal, *results))


def _log_partitions(seeds):
    torch.set_num_threads(2)
    return cpu.inside_outside(random_scores([(16, 16)] * 4, seed=seeds[0])).log_partition


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:This DataLoader")
def test_forked_workers_run_after_the_parent_has():
    threads = torch.get_num_threads()
    expected = [_log_partitions([seed]) for seed in range(3)]
    torch.set_num_threads(threads)
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    loader = torch.utils.data.DataLoader(range(3), collate_fn=_log_partitions, **options)
    assert all(torch.equal(ours, theirs) for ours, theirs in zip(loader, expected, strict=True))


def test_a_pair_borrows_the_memory_that_is_checked_for_it(monkeypatch):
    monkeypatch.setattr(workers, "_spare", [])
    scores = random_scores([(9, 12)])
    cpu.inside_outside(scores)
    checked = cpu.engine(scores).choice.main.pair_bytes(Question("sums", 1), scores)(9, 12)
    assert len(workers._spare[0]) - workers.CACHE_LINE == checked
