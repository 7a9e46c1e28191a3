"""Compiling kernels with Numba, and running them on torch's number of threads."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from itgtorch._numba.cache import KernelFiles
from itgtorch._numba.compilation import KernelCompiler

Item = TypeVar("Item")
Result = TypeVar("Result")


class _AnnounceCompilation(event.Listener):
    """Says once why the first run is slow. Numba raises the event only when its cache misses."""

    said = threading.Event()

    def on_start(self, compilation: Any) -> None:
        if not self.said.is_set() and compilation.data["dispatcher"].py_func.__module__.startswith("itgtorch"):
            self.said.set()
            logging.getLogger("itgtorch").warning(
                "compiling kernels for this CPU; later runs load them from a cache "
                "(`itgtorch compile` or itgtorch.warm_up() compiles them all at once)"
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _AnnounceCompilation())


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, cached beside the source or else in the user's cache folder.

    Do not ask for `fastmath`: with it, the run that compiles rounds differently from those that load the cache.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        settings["pipeline_class"] = KernelCompiler
        try:
            compiled = numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # no folder is writable: compile in every process
            return numba.njit(**settings)(function)
        with suppress(AttributeError, OSError):  # these names are not public in Numba
            place = compiled._cache.cache_path, compiled._cache._impl.filename_base
            compiled._cache._cache_file = KernelFiles(*place, Path(function.__code__.co_filename))
        return compiled

    return decorate


def needs_compiling(compiled: Any) -> bool:
    """Whether a kernel has a cache, but is neither there nor in memory."""
    files = getattr(compiled._cache, "_cache_file", None)
    return isinstance(files, KernelFiles) and not compiled.signatures and not files.has_any()


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None) -> list[Result]:
    """Apply `function`, which should release the GIL, on so many `threads`, or else on as many as torch uses.

    The threads end with the call, so a forked DataLoader worker inherits none.
    """
    import torch  # here, so that a command which only runs kernels starts without it

    work = list(items)
    threads = min(threads or torch.get_num_threads(), len(work))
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
