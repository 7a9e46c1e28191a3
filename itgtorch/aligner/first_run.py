"""On a first run, a second process compiles the chart's kernels while this one compiles the lexicon's."""

import gc
import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numba.core import event

from itgtorch._numba.jit import PACKAGE
from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.settings import Settings
from itgtorch.chart import ITG
from itgtorch.corpus.alignment import SentencePair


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


def compile_on_two_cores(settings: Settings, lexicon: Lexicon | None) -> None:
    """Run the lexicon on two words. If that has to compile, the other process starts.

    Should the other fail, this one compiles the chart when it comes to it.
    """
    if torch.get_num_threads() < 2:
        return
    listener, pairs = _StartsTheOther(), [SentencePair(["a"], ["a"])]
    try:
        with event.install_listener("numba:compile", listener):
            Batcher(pairs, Lexicon.train(pairs) if lexicon is None else lexicon, settings).batch(np.arange(1))
        if listener.process is not None:
            listener.process.wait()
    finally:
        if listener.process is not None:
            listener.process.kill()
            listener.process.wait()


if __name__ == "__main__":
    gc.disable()
    _ = ITG(20 * torch.eye(60)[None] - 10, backend="cpu", beam=8.0).marginals  # long enough to be cut
