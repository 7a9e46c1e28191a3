"""Which pairs are cut, and by which guide."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from itgtorch._numba.workers import run, thread_count
from itgtorch.chart import memory
from itgtorch.chart.host.pair import ScoreArrays, chart_nanoseconds
from itgtorch.chart.pruning import feasible
from itgtorch.chart.pruning.assembly import Pieces
from itgtorch.chart.pruning.pieces import LEAST_LOSS, PIECE, Thresholds, cut_along
from itgtorch.chart.transfer import HOST

BUDGET = 60.0  # the nanoseconds that a cut must save for each link that it loses, at a beam of 0
SLOWEST_PAIR, SLOWEST_PIECE = 100.0, 5.0  # as multiples of that budget: a whole pair, and a piece of a longer one
QUICKEST_CUT = 50_000.0  # nanoseconds: a pair that takes less is parsed sooner than it is cut
SLOWEST = 2.5e9  # nanoseconds, which is about 90 words a side and keeps a chart on `cpu` under 1.8 GB


class Cuts(NamedTuple):
    """Pair b has the pieces `table[b, : counts[b]]`."""

    table: np.ndarray
    counts: np.ndarray

    def of(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(self.table[chosen], self.counts[chosen])

    def pieces(self) -> Pieces:
        pair, piece = np.nonzero(np.arange(self.counts.max()) < self.counts[:, None])
        return Pieces(self.table[pair, piece], pair.copy(), np.concatenate([[0], self.counts.cumsum()]))

    def as_tensor(self) -> torch.Tensor:
        """In the form of `fixed`."""
        used = np.arange(self.counts.max()) < self.counts[:, None]
        fields = self.table.view(np.int64).reshape(*self.table.shape, -1)
        return torch.from_numpy(fields[:, : used.shape[1]] * used[..., None])

    @classmethod
    def from_tensor(cls, cuts: torch.Tensor) -> "Cuts":
        fields = np.ascontiguousarray(cuts.numpy(force=True))
        return cls(fields.view(PIECE)[..., 0], fields.any(2).sum(1))


def thresholds_for(n: np.ndarray, m: np.ndarray, beam: float) -> tuple[Thresholds, np.ndarray]:
    """Also gives the pairs that are slow enough to look for cuts in."""
    time = chart_nanoseconds(n, m)
    budget = BUDGET * math.exp(min(beam, 100.0))
    whole, piece = (min(max(budget * most, QUICKEST_CUT), SLOWEST) for most in (SLOWEST_PAIR, SLOWEST_PIECE))
    slowest = np.where(time > SLOWEST_PAIR * budget, piece, whole)
    slow = time > np.minimum(slowest, max(budget * LEAST_LOSS, QUICKEST_CUT))
    return Thresholds(budget, slowest), slow & (n > 1) & (m > 0)


def uncut(batch: ScoreArrays) -> Cuts:
    n, m = batch.source_lengths, batch.target_lengths
    table = np.empty((len(n), (n + m).max()), PIECE)
    outermost = table[:, 0]
    outermost["parent"], outermost["height"], outermost["box"] = -1, 0, 0
    outermost["size"] = outermost["box"][:, :, 1] = np.stack([n, m], 1)
    return Cuts(table, np.ones(len(n), np.int64))


def cut_with(
    kernel: Callable[..., None], batch: ScoreArrays, thresholds: Thresholds, chosen: np.ndarray, *arguments: Any
) -> Cuts:
    """Cut the `chosen` pairs, and leave each of the others in one piece."""
    pairs = np.flatnonzero(chosen)
    n, m = batch.source_lengths[pairs], batch.target_lengths[pairs]
    size = (8.0 * (n**2 + m**2 + 48 * n * m)).max()  # of the tables that guide a pair's cuts
    if size > memory.ALWAYS_FITS:
        memory.require(size * thread_count(len(pairs), size), batch.terminals.shape, HOST, "split the pair")
    cuts = uncut(batch)
    run(lambda queue: kernel(queue, batch, thresholds, *cuts, *arguments), pairs, 50.0 * n * m, size)
    return cuts


def cut_to_keep_any(batch: ScoreArrays, b: int, slowest: float, cuts: Cuts) -> bool:
    """Cut pair b along some derivation, or leave it whole if none is found. False if it is sure to have none."""
    n, m = batch.source_lengths[b], batch.target_lengths[b]
    allowed = batch.terminals[b, :, :n, :m] > -np.inf
    nulls = batch.source_null[b, :n] > -np.inf, batch.target_null[b, :m] > -np.inf
    straight, inverted = batch.straight[b] > -np.inf, batch.inverted[b] > -np.inf
    if straight and not inverted:  # a monotone derivation would have been found already
        return False
    if not feasible.words_add_up(allowed, batch.shapes, *nulls):
        return False
    links = feasible.some_links(allowed, batch.shapes, *nulls) if straight else None  # the search needs both rules
    if links is not None:
        cuts.counts[b] = cut_along(np.ascontiguousarray(links), slowest, cuts.table[b])
    elif straight and feasible.search_is_complete(allowed, *nulls):
        return False
    return True
