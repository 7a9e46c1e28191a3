"""On a first run, a second process compiles the chart's kernels while this one compiles the lexicon's."""

import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from numba.core import event

from itgtorch._numba.jit import PACKAGE
from itgtorch.chart import ITG


class _StartsTheOther(event.Listener):
    """Numba raises the event only when its cache misses."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, compilation: Any) -> None:
        if self.process is None and compilation.data["dispatcher"].stats.cache_path is not None:
            path = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
            with suppress(OSError):
                self.process = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    env=os.environ | {"PYTHONPATH": path},
                    **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL),  # type: ignore[call-overload]
                )

    def on_end(self, compilation: Any) -> None:
        pass


@contextmanager
def chart_compiled_meanwhile() -> Iterator[None]:
    """If the block has to compile, so does the other process. Should that fail, this one compiles the chart later."""
    listener = _StartsTheOther()
    try:
        with event.install_listener("numba:compile", listener):
            yield
        if listener.process is not None:
            listener.process.wait()
    finally:
        if listener.process is not None:
            listener.process.kill()
            listener.process.wait()


if __name__ == "__main__":
    gc.disable()
    _ = ITG(20 * torch.eye(60)[None] - 10, backend="cpu", beam=8.0).marginals  # long enough to be cut
