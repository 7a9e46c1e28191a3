"""On a first run, other processes compile the chart and the refiner while this one compiles what comes before."""

import gc
import logging
import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numba.core import event

from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.compiled.model import CompiledModel, can_compile
from itgtorch.aligner.compiled.refiner import refine
from itgtorch.aligner.compiled.scorer import Scored, block_size
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.chart import ITG, ScoreArrays, expected_terminals
from itgtorch.corpus.alignment import SentencePair


class _StartsTheOthers(event.Listener):
    """Numba raises the event only when its cache misses."""

    def __init__(self, jobs: Sequence[Callable[[], object]]) -> None:
        self.jobs = () if multiprocessing.current_process().daemon else jobs  # a daemon may start no process
        self.processes: list[multiprocessing.Process] = []

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].stats.cache_path is not None:
            # A fork has its imports already, which saves seconds, but it is safe only on Linux.
            context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            jobs, self.jobs = self.jobs, ()
            for job in jobs:
                with suppress(OSError):
                    (process := context.Process(target=_quietly, args=(job,), daemon=True)).start()
                    self.processes.append(process)

    def on_end(self, compilation: Any) -> None:
        pass


def compile_side_by_side(model: Model, lexicon: Lexicon | None) -> None:
    """Run the lexicon and the scorer on two words. If that has to compile, the other processes start.

    Should one of them fail, this one compiles its part when it comes to it.
    """
    if torch.get_num_threads() < 2:
        return
    compiled, pairs = CompiledModel(model) if can_compile(model) else None, [SentencePair(["a"], ["a"])]
    listener = _StartsTheOthers([_chart_for_torch] if compiled is None else [_chart_in_one_call, _refiner])
    try:
        with event.install_listener("numba:compile", listener):
            batcher = Batcher(pairs, Lexicon.train(pairs) if lexicon is None else lexicon, model.settings)
            batch = batcher.batch(np.arange(1))
            if compiled is not None:
                with compiled.scored(batch):
                    pass
        for process in listener.processes:
            process.join()
    finally:
        for process in listener.processes:
            process.kill()
            process.join()


def _quietly(job: Callable[[], object]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process reports an interrupt, and ends this one
    logging.disable()
    gc.disable()
    torch.set_num_threads(1)  # a fork has none of its parent's threads
    with suppress(Exception):  # the first process will meet the same fault, and report it
        job()


def _one_link() -> ScoreArrays:
    ones, zero = np.ones((1, 2), np.int64), np.zeros((1, 1), np.float32)
    return ScoreArrays(zero[None, None], zero, zero, 0.0, 0.0, ones[0, :1], ones[0, :1], ones)


def _chart_for_torch() -> object:
    return ITG(20 * torch.eye(60)[None] - 10, backend="cpu", beam=8.0).marginals  # long enough to be cut


def _chart_in_one_call() -> object:
    return expected_terminals(_one_link(), "cpu", 8.0)


def _refiner() -> None:
    scores, zero = _one_link(), np.zeros((1, 1), np.int64)
    scored = Scored(scores, (zero, zero), np.zeros(block_size(1, 1), np.float32), zero[0])
    refine(CompiledModel(Model(Settings())).refiner, scored, scores.terminals, scores.terminals[0].copy())
