"""The shipped model's scores for real pairs, and a clock for the kernels' benchmarks."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

from itgtorch import ITG, Aligner
from itgtorch.aligner.batch import Batcher
from itgtorch.chart.engine.engine import Options
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Scores
from itgtorch.corpus.alignment import SentencePair


def parse(scores: Scores, kind: str = "sums", size: int = 1, beam: float | None = None) -> Answer:
    """On the CPU kernels. By default it is inside + outside."""
    return Options(LGFN._text, "cpu", beam).engine(scores).answer(Question(kind, size), scores)


def real_scores(aligner: Aligner, pairs: Sequence[SentencePair]) -> Scores:
    """One batch, blocks included, from an aligner that has its lexicon."""
    model = aligner.model.eval()
    batch = Batcher(pairs, aligner.lexicon, model.settings).batch(torch.arange(len(pairs)).numpy())
    with torch.no_grad():
        return ITG(**model(batch).potentials._asdict()).scores


def random_scores(pairs: int, words: int) -> Scores:
    """Standard normal, with the aligner's four shapes of block."""
    torch.manual_seed(words)
    blocks = {shape: torch.randn(pairs, words, words) for shape in ((2, 1), (3, 1), (1, 2), (1, 3))}
    return ITG(torch.randn(pairs, words, words), *torch.randn(2, pairs, words), blocks=blocks).scores


def without_blocks(scores: Scores) -> Scores:
    return scores._replace(terminals=scores.terminals[:, :1].contiguous(), shapes=scores.shapes[:1])


def times_in_turn(works: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """Seconds [work, round]. They take turns, so that a change in the machine's speed touches all alike."""
    times = np.empty((len(works), rounds))
    for turn in range(rounds):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[index, turn] = time.perf_counter() - start
    return times


def best_times(works: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    return times_in_turn(works, rounds).min(1).tolist()
