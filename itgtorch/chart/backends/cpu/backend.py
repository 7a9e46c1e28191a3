"""The `cpu` back end: LGFN with blocks on compiled kernels, exact or pruned, without autograd.

`beam` is a width in nats, or None for the whole chart. Totals are float64, and counts have the dtype of the scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from itgtorch._numba.workers import thread_count
from itgtorch.chart.backends.cpu import whole
from itgtorch.chart.host.pair import MAX_LENGTH, Batch, Tally
from itgtorch.chart.pruning import pruned
from itgtorch.chart.pruning.assembly import Pieces
from itgtorch.chart.scores import Counts, Scores
from itgtorch.errors import InputError


class Sums(NamedTuple):
    log_partition: Float[Tensor, " batch"]
    counts: Counts | None
    exact: Bool[Tensor, " batch"]
    precision: Int[Tensor, " batch"]  # what the pair needed: 0 float32, 1 float64, 2 log space


class Best(NamedTuple):
    scores: Float[Tensor, "k batch"]
    counts: Counts
    exact: Bool[Tensor, " batch"]


def inside_outside(scores: Scores, beam: float | None = None, outside: bool = True) -> Sums:
    """log Z and, if `outside`, its gradient. A pair with no derivation has -inf and zero counts."""
    result = _answer(whole.Sum(outside), scores, beam)
    counts = _as_counts(Tally(*(part[0] for part in result.counts))) if outside else None
    totals, exact, precision = map(torch.from_numpy, (result.totals[0], result.exact, result.precision))
    return Sums(totals, counts, exact, precision)


def kbest(scores: Scores, k: int, beam: float | None = None) -> Best:
    """The `k` best derivations, best first. Past the last one, scores are -inf and counts zero."""
    result = _answer(whole.Rank(k), scores, beam)
    return Best(torch.from_numpy(result.totals), _as_counts(result.counts), torch.from_numpy(result.exact))


def sample(scores: Scores, draws: int, seed: int, beam: float | None = None) -> Counts:
    """Independent derivations of each pair, or zero counts where it has none."""
    return _as_counts(_answer(whole.Draw(draws, np.random.default_rng(seed % 2**64)), scores, beam).counts)


def pieces(scores: Scores, beam: float) -> Pieces | None:
    """What the functions above cut these pairs into, or None if they cut none."""
    result, cuts = pruned.answer(whole.Sum(outside=False), _as_batch(scores), beam)
    return None if cuts is None or result.exact.all() else cuts.pieces()


def chart_bytes(
    source_lengths: Tensor | Sequence[int], target_lengths: Tensor | Sequence[int], beam: float | None = None
) -> int:
    """The most working memory that any function here takes for such pairs, beside its arguments and results."""
    n, m = (np.array(torch.as_tensor(lengths).tolist(), np.int64) for lengths in (source_lengths, target_lengths))
    size = (whole.pair_bytes(n, m) if beam is None else pruned.pair_bytes(n, m)).max(initial=0)
    return int(size * thread_count(len(n), size))


def _answer(query: whole.Query, scores: Scores, beam: float | None) -> whole.Result:
    return query.answer(_as_batch(scores)) if beam is None else pruned.answer(query, _as_batch(scores), beam)[0]


def _as_batch(scores: Scores) -> Batch:
    values = (np.ascontiguousarray(part.numpy(force=True)) for part in scores[:5])
    n, m = (np.ascontiguousarray(part.numpy(force=True), np.int64) for part in scores[5:7])
    longest = max(n.max(initial=0), m.max(initial=0))
    if longest > MAX_LENGTH:
        raise InputError(f"a side has {longest:,} words; the cpu back end takes up to {MAX_LENGTH:,}")
    return Batch._make((*values, n, m, np.array(scores.shapes, np.int64), np.zeros(len(n), bool)))


def _as_counts(tally: Tally) -> Counts:
    parts = (*tally[:3], tally.rules[..., 0].copy(), tally.rules[..., 1].copy())
    return Counts(*map(torch.from_numpy, parts))
