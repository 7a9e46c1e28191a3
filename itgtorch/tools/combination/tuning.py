"""Choosing system weights and penalties for the BLEU of the consensus on a development set."""

import logging
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from itgtorch.edit.search import EFFORT
from itgtorch.errors import InputError
from itgtorch.tools.combination.building import Segment, build, segments_of
from itgtorch.tools.combination.network import ConfusionNetwork
from itgtorch.tools.combination.weights import Weights

ROUNDS = 2  # with a skeleton of minimum risk, new weights choose new skeletons
GENERATIONS, POPULATION, ELITE = 12, 40, 10
SPREAD = 0.6  # of the first generation, in log-weights and penalties

Floats = NDArray[np.float64]


def _weights(point: Floats) -> Weights:
    votes = np.exp(point[:-2] - point[:-2].max())
    return Weights((votes / votes.sum()).tolist(), *point[-2:].tolist())


class Objective:
    """sacreBLEU's corpus BLEU of the best paths, for any (log system weights, word penalty, NULL penalty).

    All arcs are scored at once, and a path is turned into text and counted only the first time it wins.
    """

    def __init__(
        self, networks: Sequence[ConfusionNetwork], references: Sequence[Sequence[str]], tokenize: str
    ) -> None:
        from sacrebleu.metrics import BLEU

        self._networks, self._bleu = networks, BLEU(tokenize=tokenize, references=references, force=True)
        slots = [slot for network in networks for slot in network.slots]
        self._arcs = [arc for slot in slots for arc in slot]
        self._votes = np.zeros((len(self._arcs), len(networks[0].weights.systems)))
        for index, arc in enumerate(self._arcs):
            self._votes[index, arc.systems] = 1
        self._penalised = np.array([(len(arc.words), not arc.words) for arc in self._arcs], float).reshape(-1, 2)
        self._sizes = np.array([len(slot) for slot in slots], int)
        self._bounds = np.cumsum([0, *(len(network.slots) for network in networks)]).tolist()
        self._counted: list[dict[bytes, list[int]]] = [{} for _ in networks]

    def __call__(self, point: Floats) -> float:
        if not self._arcs:
            return 0.0
        scores = np.log(self._votes @ np.exp(point[:-2])) - self._penalised @ point[-2:]
        starts = np.cumsum(self._sizes) - self._sizes
        best = np.flatnonzero(scores == np.maximum.reduceat(scores, starts).repeat(self._sizes))
        winners = best[np.searchsorted(best, starts)].astype(np.int32)
        counts = [self._count(index, winners[start:end]) for index, (start, end) in enumerate(pairwise(self._bounds))]
        return self._bleu._compute_score_from_stats(np.sum(counts, axis=0).tolist()).score

    def _count(self, segment: int, path: NDArray[np.int32]) -> list[int]:
        counted, key = self._counted[segment], path.tobytes()
        if key not in counted:
            text = self._networks[segment].restore([word for arc in path.tolist() for word in self._arcs[arc].words])
            words = self._bleu._preprocess_segment(text)
            counted[key] = self._bleu._compute_segment_statistics(words, self._bleu._ref_cache[segment])
        return counted[key]


def climb(objective: Objective, point: Floats, spread: float, random: np.random.Generator) -> Floats:
    """The cross-entropy method. BLEU is jagged; the mean of many good points generalises better than the best one."""
    spreads = np.full(len(point), spread)
    for _ in tqdm(range(GENERATIONS), desc="tuning", unit="step", disable=None, delay=2, leave=False):
        steps = spreads * random.standard_normal((POPULATION // 2, len(point)))
        steps = np.concatenate([steps, -steps])
        elite = steps[np.argsort([-objective(point + step) for step in steps], kind="stable")[:ELITE]]
        point, spreads = point + elite.mean(axis=0), (spreads + elite.std(axis=0)) / 2
    return point


def tune(
    systems: Sequence[Sequence[str]],
    references: Sequence[Sequence[str]],
    *,
    skeleton: int | None = None,
    aligner: str = "itg",
    effort: float = EFFORT,
    tokenize: str = "13a",
) -> Weights:
    """Weights for `combine`, from one list of lines for each system and for each reference. The search is seeded.

    `tokenize` names the tokeniser of sacreBLEU's with which BLEU is measured.
    """
    segments = segments_of(systems, skeleton, aligner, effort)
    return tune_segments(segments, references, skeleton, tokenize)


def tune_segments(
    segments: Sequence[Segment], references: Sequence[Sequence[str]], skeleton: int | None, tokenize: str = "13a"
) -> Weights:
    if (
        not segments
        or not references
        or any(isinstance(lines, str) or len(lines) != len(segments) for lines in references)
    ):
        raise InputError("tuning needs at least one segment, and for each reference a list with a line for each")
    point, random = np.zeros(len(segments[0].words) + 2), np.random.default_rng(0)
    objective = Objective(build(segments, _weights(point), skeleton), references, tokenize)
    tried = [(objective(point), point)]
    for step in range(ROUNDS):
        point = climb(objective, point, SPREAD / (step + 1), random)
        objective = Objective(build(segments, _weights(point), skeleton), references, tokenize)
        tried.append((objective(point), point))
    bleu, point = max(tried, key=lambda each: each[0])
    logging.getLogger("itgtorch").info("BLEU on the tuning set: %.2f with equal weights, %.2f tuned", tried[0][0], bleu)
    return _weights(point)
