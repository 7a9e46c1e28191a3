"""Running a kernel over some pairs of a batch, on several threads, in memory that is kept between calls."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import thread_map
from itgtorch._numba.simd import CACHE_LINE, take_ticket

KEPT_BYTES = 64 << 20  # a fresh page costs more than the arithmetic done on it, but large charts must not linger
SHARED_BYTES = 1 << 30  # threads are given up before their charts together pass this
NANOSECONDS_A_THREAD = 300_000  # less work than this does not repay starting one
LONG_NANOSECONDS = 2e8  # Python sees Ctrl-C only between kernels, so longer work leaves the main thread free

_spare: list[np.ndarray] = []


class Queue(NamedTuple):
    pairs: np.ndarray  # positions in the batch
    taken: np.ndarray  # one counter, shared by the threads
    stop: np.ndarray  # one flag, which a kernel reads now and then; its results are thrown away once that is set


@helper(allocates=False)
def next_pair(queue: Queue) -> int:
    ticket = take_ticket(queue.taken)
    return queue.pairs[ticket] if ticket < len(queue.pairs) and not queue.stop[0] else -1


@contextmanager
def borrowed_memory(size: int) -> Iterator[np.ndarray]:
    """`size` bytes that start on a cache line, with anything in them."""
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


def run(work: Callable[[Queue], None], pairs: np.ndarray, nanoseconds: np.ndarray, size: float) -> None:
    """Have threads `work` through `pairs`, the slowest first. Each needs up to `size` bytes."""
    queue, time = (
        Queue(pairs[np.argsort(-nanoseconds)], np.zeros(1, np.int64), np.zeros(1, np.int64)),
        nanoseconds.sum(),
    )
    queues = [queue] * min(thread_count(len(pairs), size), 1 + int(time // NANOSECONDS_A_THREAD))
    if time < LONG_NANOSECONDS:
        thread_map(work, queues)
        return
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(thread_map, work, queues, len(queues)).result()
        finally:
            queue.stop[0] = 1
