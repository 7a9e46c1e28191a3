"""Compiling the aligner's kernels.

On a first run, a second process compiles the chart's kernels while this one compiles the lexicon's and the model's.
The two share nothing but the kernel cache. If the second fails, this one compiles those kernels when it needs them.
"""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import torch

import itgtorch
from itgtorch._numba.jit import needs_compiling
from itgtorch.aligner.aligner import Aligner
from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.compiled.model import CompiledModel, why_not_compiled
from itgtorch.aligner.compiled.refiner import refine
from itgtorch.aligner.compiled.scorer import score
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.corpus.alignment import SentencePair

# The pair is long enough to be cut. The process is ours, and compiling makes millions of objects with few cycles.
COMPILE_THE_CHART = """
import gc; gc.disable()
import os, torch, itgtorch
itgtorch.ITG(20 * torch.eye(60)[None] - 10, backend="cpu", beam=8.0).marginals
os._exit(0)
"""


def compile_aligner() -> None:
    """Compile every kernel that `Aligner` can call, or load it from the cache. That includes some of the chart's."""
    words = [f"w{letter}" for letter in ascii_lowercase]
    pairs = [(words, words), (words[1:], words), (words[:2], words[:2])]  # a near-duplicate, and a pair to prune
    aligner = Aligner.load().learn(pairs).update([(words[:3], words[:3])])
    aligner.align(pairs, glossary=[("wa", "wa"), ("wb wc", "wb wc")], trees=True)
    aligner.kbest(pairs, 2)


def compile_side_by_side(model: Model, lexicon: Lexicon | None) -> None:
    """Does nothing if the kernels are cached already, or if there is no second core."""
    if torch.get_num_threads() < 2 or not sys.executable or not needs_compiling(score) or why_not_compiled(model):
        return
    paths = os.pathsep.join(filter(None, [str(Path(itgtorch.__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    with tempfile.TemporaryFile() as errors:
        try:
            other = subprocess.Popen(
                [sys.executable, "-P", "-c", COMPILE_THE_CHART],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                env=os.environ | {"PYTHONPATH": paths},
            )
        except OSError as error:
            _warn_of_failure(str(error))
            return
        try:
            _compile_the_model(model, lexicon)
            if other.wait():
                errors.seek(0)
                lines = errors.read().decode(errors="replace").splitlines()
                _warn_of_failure(lines[-1] if lines else f"status {other.returncode}")
        finally:
            other.kill()
            other.wait()


def _compile_the_model(model: Model, lexicon: Lexicon | None) -> None:
    compiled, pairs = CompiledModel(model), [SentencePair(["a"], ["a"])]
    batcher = Batcher(pairs, Lexicon.train(pairs) if lexicon is None else lexicon, model.settings)
    with compiled.scored(batcher.batch(np.arange(1))) as scored:
        counts = np.zeros_like(scored.scores.terminals)
        refine(compiled.refiner, scored, counts, counts[:, 0].copy())


def _warn_of_failure(cause: str) -> None:
    logging.getLogger("itgtorch").warning("a second process could not help to compile the kernels: %s", cause)
