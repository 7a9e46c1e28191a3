"""The `cpu` back end: LGFN with blocks on compiled kernels, exact or pruned, without autograd.

`beam` is a width in nats, or None for the whole chart. Totals are float64, and counts have the dtype of the scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from itgtorch.chart.kernels import dense, pruned
from itgtorch.chart.kernels.inside import INSIDE_PLANES
from itgtorch.chart.kernels.logspace import LOG_SPACE_PLANES
from itgtorch.chart.kernels.outside import OUTSIDE_PLANES
from itgtorch.chart.kernels.pair import Batch, Tally
from itgtorch.chart.kernels.plan import Plan, most_bytes
from itgtorch.chart.kernels.scaled import FLOAT32, FLOAT64
from itgtorch.chart.scores import Counts, Scores

IN_FLOAT32, IN_FLOAT64, IN_LOG_SPACE = range(3)


class Sums(NamedTuple):
    log_partition: Float[Tensor, " batch"]
    counts: Counts | None
    exact: Bool[Tensor, " batch"]
    precision: Int[Tensor, " batch"]  # IN_FLOAT32, IN_FLOAT64 or IN_LOG_SPACE, which a pruned pair always is


class Best(NamedTuple):
    scores: Float[Tensor, "k batch"]
    counts: Counts
    exact: Bool[Tensor, " batch"]


def inside_outside(scores: Scores, beam: float | None = None, outside: bool = True) -> Sums:
    """log Z and, if `outside`, its gradient. A pair with no derivation has -inf and zero counts."""
    plan = Plan(_as_batch(scores))
    sums, out = np.empty(len(plan.done)), _zero_tallies(plan.batch, int(outside))
    precision = np.full(len(sums), IN_LOG_SPACE)
    plan.run_pruned(pruned.sum_forests, beam, sums, out)
    for level, dtype, limits in ((IN_FLOAT32, np.float32, FLOAT32), (IN_FLOAT64, np.float64, FLOAT64)):
        if np.can_cast(plan.batch.terminals.dtype, dtype):
            left = ~plan.done
            plan.run_dense(dense.sum_scaled, OUTSIDE_PLANES, dtype, limits, sums, out)
            precision[left & plan.done] = level
    plan.run_dense(dense.sum_logs, LOG_SPACE_PLANES, np.float64, sums, out)
    counts = _as_counts(Tally(*(part[0] for part in out))) if outside else None
    return Sums(torch.from_numpy(sums), counts, torch.from_numpy(plan.exact), torch.from_numpy(precision))


def kbest(scores: Scores, k: int, beam: float | None = None) -> Best:
    """The `k` best derivations, best first. Past the last one, scores are -inf and counts zero."""
    plan = Plan(_as_batch(scores))
    best, out = np.full((k, len(plan.done)), -np.inf), _zero_tallies(plan.batch, k)
    plan.run_pruned(pruned.best, beam, best, out)
    plan.run_dense(dense.best, INSIDE_PLANES, plan.batch.terminals.dtype, best, out)
    # The scores were added up afresh in float64, which can reorder what the chart's rounding had made ties.
    for b in np.flatnonzero((best[1:] > best[:-1]).any(0)):
        order = np.argsort(-best[:, b], kind="stable")
        moved = np.flatnonzero(order != np.arange(k))
        for part in (best, *out):
            part[moved, b] = part[order[moved], b]
    return Best(torch.from_numpy(best), _as_counts(out), torch.from_numpy(plan.exact))


def sample(scores: Scores, draws: int, seed: int, beam: float | None = None) -> Counts:
    """Independent derivations of each pair, or zero counts where it has none."""
    plan = Plan(_as_batch(scores))
    seeds = np.random.SeedSequence(seed % 2**64).generate_state(len(plan.done), np.uint64)
    out = _zero_tallies(plan.batch, draws)
    plan.run_pruned(pruned.draw, beam, seeds, out)
    plan.run_dense(dense.draw, OUTSIDE_PLANES, np.float64, FLOAT64, seeds, out)
    return _as_counts(out)


def chart_bytes(
    source_lengths: Tensor | Sequence[int], target_lengths: Tensor | Sequence[int], beam: float | None = None
) -> int:
    """The most working memory that any function here takes for such pairs, beside its arguments and results."""
    n, m = (np.array(torch.as_tensor(lengths).tolist(), np.int64) for lengths in (source_lengths, target_lengths))
    return most_bytes(n, m, beam)


def _as_batch(scores: Scores) -> Batch:
    values = (np.ascontiguousarray(part.numpy(force=True)) for part in scores[:5])
    lengths = (np.ascontiguousarray(part.numpy(force=True), np.int64) for part in scores[5:7])
    return Batch._make((*values, *lengths, np.array(scores.shapes, np.int64)))


def _zero_tallies(batch: Batch, draws: int) -> Tally:
    shapes = (batch.terminals.shape, batch.source_null.shape, batch.target_null.shape, (len(batch.straight), 2))
    return Tally(*(np.zeros((draws, *shape), batch.terminals.dtype) for shape in shapes))


def _as_counts(tally: Tally) -> Counts:
    parts = (*tally[:3], tally.rules[..., 0].copy(), tally.rules[..., 1].copy())
    return Counts(*map(torch.from_numpy, parts))
