"""Running a kernel over some pairs of a batch, on several threads, in memory that is kept between calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from itgtorch.chart.kernels.dense import Queue
from itgtorch.chart.kernels.jit import thread_map

KEPT_BYTES = 64 << 20  # a fresh page costs more than the arithmetic done on it, but large charts must not linger
SHARED_BYTES = 1 << 30  # threads are given up before their charts together pass this
NANOSECONDS_A_THREAD = 300_000  # less work than this does not repay starting one
CACHE_LINE = 64

_spare: list[np.ndarray] = []


@contextmanager
def _memory(size: int) -> Iterator[np.ndarray]:
    try:
        block = _spare.pop()
    except IndexError:
        block = np.empty(0, np.uint8)
    if len(block) < size + CACHE_LINE:
        block = np.empty(size + CACHE_LINE, np.uint8)
    start = -block.ctypes.data % CACHE_LINE
    yield block[start : start + size]
    if len(block) <= KEPT_BYTES:
        _spare.append(block)


def thread_count(pairs: int, size: float) -> int:
    """How many threads may each hold `size` bytes."""
    return max(1, min(torch.get_num_threads(), pairs, int(SHARED_BYTES // max(size, 1))))


def run(
    kernel: Callable[..., None],
    chosen: np.ndarray,
    done: np.ndarray,
    nanoseconds: np.ndarray,
    sizes: np.ndarray,
    dtype: Any,
    *arguments: Any,
) -> None:
    """Call `kernel(queue, memory, *arguments)` for the pairs in the mask `chosen`, the slowest first.

    `nanoseconds` estimates each pair's time, and `sizes` gives the numbers of `dtype` that it needs as memory.
    """
    pairs = np.flatnonzero(chosen)
    if not len(pairs):
        return
    costs = nanoseconds[pairs]
    queue = Queue(pairs[np.argsort(-costs)], np.zeros(1, np.int64), done)
    size = int(sizes[pairs].max()) * np.dtype(dtype).itemsize

    def work(_: int) -> None:
        with _memory(size) as memory:
            kernel(queue, memory.view(dtype), *arguments)

    thread_map(work, range(min(thread_count(len(pairs), size), 1 + int(costs.sum() // NANOSECONDS_A_THREAD))))
