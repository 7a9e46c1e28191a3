"""Compiling kernels with Numba, and running them on torch's number of threads."""

import hashlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from itgtorch import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")


class _AnnounceCompilation(event.Listener):
    """Says once why the first run is slow. Numba raises the event only when its cache misses."""

    said = threading.Event()

    def on_start(self, compilation: Any) -> None:
        if not self.said.is_set() and compilation.data["dispatcher"].py_func.__module__.startswith("itgtorch"):
            self.said.set()
            logging.getLogger("itgtorch").warning("compiling kernels for this CPU; later runs load them from a cache")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _AnnounceCompilation())


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha1(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached beside the source or else in the user's cache folder.

    Do not ask for `fastmath`: with it, the run that compiles rounds differently from those that load the cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            compiled = numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # no folder is writable: compile in every process
            return numba.njit(**settings)(function)
        # Numba watches only the kernel's own file, so after an upgrade it would load callees as they used to be.
        with suppress(AttributeError):
            folders = Path(function.__code__.co_filename).parent, Path(__file__).parent
            compiled._cache._cache_file._source_stamp = (__version__, *map(_digest, folders))
        return compiled

    return decorate


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply `function`, which should release the GIL, on `torch.get_num_threads()` threads.

    The threads end with the call, so a forked DataLoader worker inherits none.
    """
    import torch  # here, so that a command which only runs kernels starts without it

    work = list(items)
    threads = min(torch.get_num_threads(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    waiting, results = deque(enumerate(work)), {}

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # an error or an interrupt stops the other threads too

    # The caller works too. If it slept, the new threads could start on its core and share it until they were moved.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(drain) for _ in range(threads - 1)]
        drain()
    for other in others:
        other.result()
    return [results[index] for index in range(len(work))]
