"""Compiling kernels with Numba, and running them on torch's number of threads."""

import hashlib
import logging
import re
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

import itgtorch
from itgtorch import __version__
from itgtorch._numba.compilation import KernelCompiler

PACKAGE = Path(itgtorch.__file__).parent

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
def _sources(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the files beside it or in this package that it imports from."""
    text = path.read_bytes()
    names = (name.decode().replace(".", "/") for name in re.findall(rb"^from ([\w.]+) import", text, re.MULTILINE))
    files = (folder / f"{name}.py" for name in names for folder in (PACKAGE.parent, path.parent))
    return hashlib.sha1(text).digest(), [file for file in files if file.is_file()]


def _stamp(path: Path) -> str:
    """A digest of a kernel's file and of every file that it can reach by `from module import name`."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_sources(file)[1]) if other not in reached]
    return hashlib.sha1(b"".join(_sources(file)[0] for file in reached)).hexdigest()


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
        # Numba watches only the kernel's own file, so after an upgrade it would load callees as they used to be.
        with suppress(AttributeError, OSError):
            compiled._cache._cache_file._source_stamp = __version__, _stamp(Path(function.__code__.co_filename))
        return compiled

    return decorate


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
