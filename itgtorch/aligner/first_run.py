"""On a first run, a second process compiles the chart and the refiner while this one compiles what comes before."""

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
from itgtorch.aligner.compiled.model import CompiledModel, can_compile
from itgtorch.aligner.compiled.scorer import Scored, block_size
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.chart import ITG, ScoreArrays
from itgtorch.corpus.alignment import SentencePair


class _StartsTheOther(event.Listener):
    """Numba raises the event only when its cache misses."""

    def __init__(self, path: str) -> None:
        self.path = path  # that the model's networks take: "compiled" or "torch"
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, compilation: Any) -> None:
        if self.process is None and compilation.data["dispatcher"].stats.cache_path is not None:
            search = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
            with suppress(OSError):
                self.process = subprocess.Popen(
                    [sys.executable, "-P", __file__, self.path],
                    env=os.environ | {"PYTHONPATH": search},
                    **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL),  # type: ignore[call-overload]
                )

    def on_end(self, compilation: Any) -> None:
        pass


def compile_on_two_cores(model: Model, lexicon: Lexicon | None) -> None:
    """Run the lexicon and the scorer on two words. If that has to compile, the other process starts.

    Should the other fail, this one compiles the rest when it comes to it.
    """
    if torch.get_num_threads() < 2:
        return
    compiled = CompiledModel(model) if can_compile(model) else None
    listener, pairs = _StartsTheOther("torch" if compiled is None else "compiled"), [SentencePair(["a"], ["a"])]
    try:
        with event.install_listener("numba:compile", listener):
            batcher = Batcher(pairs, Lexicon.train(pairs) if lexicon is None else lexicon, model.settings)
            batch = batcher.batch(np.arange(1))
            if compiled is not None:
                with compiled.scored(batch):
                    pass
        if listener.process is not None:
            listener.process.wait()
    finally:
        if listener.process is not None:
            listener.process.kill()
            listener.process.wait()


def _compile_the_rest(path: str) -> None:
    if path == "torch":
        _ = ITG(20 * torch.eye(60)[None] - 10, backend="cpu", beam=8.0).marginals  # long enough to be cut
        return
    one, zero = np.ones((1, 2), np.int64), np.zeros((1, 1), np.float32)
    scores = ScoreArrays(zero[None, None], zero, zero, 0.0, 0.0, one[0, :1], one[0, :1], one)
    scored = Scored(scores, (0 * one, 0 * one), np.zeros(block_size(1, 1), np.float32), np.zeros(1, np.int64))
    CompiledModel(Model(Settings())).refined(scored)


if __name__ == "__main__":
    gc.disable()
    _compile_the_rest(sys.argv[1])
    os._exit(0)  # the first process is waiting, and freeing the compiler's objects would take seconds
