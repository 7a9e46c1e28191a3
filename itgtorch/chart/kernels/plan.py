"""Which chart each pair of a batch gets, and what that costs. The choice depends on the pair and the beam alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itgtorch.chart.kernels.inside import chart_size
from itgtorch.chart.kernels.logspace import LOG_SPACE_PLANES
from itgtorch.chart.kernels.pair import MAX_LENGTH, Batch
from itgtorch.chart.kernels.pruned import Beam
from itgtorch.chart.kernels.search import search_bytes
from itgtorch.chart.kernels.workers import Queue, borrowed_memory, run, thread_count
from itgtorch.errors import InputError

EXACT_BEAM = 100.0  # from here on, a pair gets the whole chart if that is affordable
AFFORDABLE_BYTES = 1 << 30  # for a whole chart, when the caller asked for a pruned one
NARROWEST, WIDEST = 32, 1024  # cells waiting at one source boundary
CELLS_A_PAIR = 400_000  # bounds the width of a long pair, and so its memory
NANOSECONDS_A_STEP = 3.0  # of the search's work
TUNE = np.array([1.0, 2.0, 1.5, 0.125, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0])


def dense_nanoseconds(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """A fit to inside + outside, of which only the ratio to the pruned chart's time matters."""
    return 4000 + n**2.0 * (m + 4.0) ** 2 * (1.6 + n * (m + 4.0) / 400)


def pruned_nanoseconds(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The same for a pruned chart of peaked scores."""
    return 30_000 + 3000.0 * n + 40.0 * n * m


def _dense_bytes(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    return 8 * chart_size(n, m, LOG_SPACE_PLANES)


def _widths(n: np.ndarray, beam: float) -> np.ndarray:
    widest = min(2 * min(beam, WIDEST) ** 2, WIDEST)
    return np.maximum(np.minimum(CELLS_A_PAIR // np.maximum(n, 1), int(widest)), NARROWEST)


def most_bytes(n: np.ndarray, m: np.ndarray, beam: float | None) -> int:
    sizes = _dense_bytes(n, m)
    if beam is not None:
        sizes = np.maximum(np.where(sizes <= AFFORDABLE_BYTES, sizes, 0), search_bytes(n, m, _widths(n, np.inf)))
    size = sizes.max(initial=0)
    return int(size * thread_count(len(n), size))


class Plan:
    """Passes the pairs of a batch from kernel to kernel until each is done."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.n, self.m = batch, batch.source_lengths, batch.target_lengths
        self.done, self.exact = np.zeros(len(self.n), bool), np.ones(len(self.n), bool)
        self.dense_cost = dense_nanoseconds(self.n, self.m)
        longest = max(self.n.max(initial=0), self.m.max(initial=0))
        if longest > MAX_LENGTH:
            raise InputError(f"a side has {longest:,} words; the cpu back end takes up to {MAX_LENGTH:,}")

    def run_pruned(self, kernel: Callable[..., None], beam: float | None, *arguments: Any) -> None:
        """Do the pairs that are better pruned. A pair that this leaves can afford the whole chart."""
        if beam is None:
            return
        affordable = _dense_bytes(self.n, self.m) <= AFFORDABLE_BYTES
        cost = pruned_nanoseconds(self.n, self.m)
        whole = affordable & ((self.dense_cost <= cost) | (beam >= EXACT_BEAM) | (self.n * self.m == 0))
        patience = np.where(affordable, self.dense_cost / NANOSECONDS_A_STEP, np.inf)

        def attempt(chosen: np.ndarray, nats: float, last_resort: bool) -> None:
            pairs = np.flatnonzero(chosen)
            if len(pairs):
                settings = Beam(min(float(nats), 1e300), _widths(self.n, nats), patience, last_resort, self.exact, TUNE)
                size = search_bytes(self.n, self.m, settings.widths)[pairs].max()
                run(lambda queue: kernel(queue, self.batch, settings, *arguments), pairs, self.done, cost, size)

        attempt(~whole, beam, False)
        attempt(~self.done & ~affordable, np.inf, True)  # forbidden nulls have left the beam without a derivation

    def run_dense(self, kernel: Callable[..., None], planes: int, dtype: Any, *arguments: Any) -> None:
        """Try the pairs not yet done on a whole chart of so many planes."""
        pairs = np.flatnonzero(~self.done)
        if not len(pairs):
            return
        size = int(chart_size(self.n[pairs], self.m[pairs], planes).max()) * np.dtype(dtype).itemsize

        def work(queue: Queue) -> None:
            with borrowed_memory(size) as memory:
                kernel(queue, memory.view(dtype), self.batch, *arguments)

        run(work, pairs, self.done, self.dense_cost, size)
