"""The back ends' questions put to the host's arrays, and the two adapters between those and tensors.

The `cpu` back end and the pruning both work on arrays, so the one hands its pieces straight to the other.
"""

from abc import ABC, abstractmethod
from math import inf
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.backends.interface import Backend, Best, Draws, Sums
from itgtorch.chart.host.arrays import as_arrays, as_counts, as_scores, as_tally, zero_tally
from itgtorch.chart.host.pair import ScoreArrays, Tally
from itgtorch.chart.links import counts_of_terminals
from itgtorch.chart.scores import Counts, Scores


class Question(NamedTuple):
    """`kind` names a method of `Backend`. `draws` is its k or its draws, or else 1 if counts are wanted."""

    kind: Literal["sums", "best", "sample", "covariance"]
    draws: int
    direction: ScoreArrays | None = None  # of a covariance

    def blank(self, batch: ScoreArrays) -> "Answer":
        totals = np.full((self.draws if self.kind == "best" else 1, len(batch.terminals)), -np.inf)
        return Answer(totals, zero_tally(batch, self.draws), np.ones(len(batch.terminals), bool))


class Answer(NamedTuple):
    totals: np.ndarray  # [1, batch] log Z, or [k, batch] scores; a covariance need not give them
    counts: Tally  # [draw, batch, ...]
    exact: np.ndarray  # false for a pair that has been pruned

    def replace_pairs(self, chosen: np.ndarray, better: "Answer") -> None:
        for old, new in zip((self.totals, *self.counts), (better.totals, *better.counts), strict=True):
            old[:, chosen] = new
        self.exact[chosen] = better.exact


class ArrayBackend(ABC):
    """A `Backend` that answers on arrays."""

    name: str

    @abstractmethod
    def answer(self, question: Question, batch: ScoreArrays) -> Answer: ...

    def sums(self, scores: Scores, outside: bool) -> Sums:
        return self.sums_and_exact(scores, outside)[0]

    def best(self, scores: Scores, k: int) -> Best:
        return self.best_and_exact(scores, k)[0]

    def sums_and_exact(self, scores: Scores, outside: bool) -> tuple[Sums, Tensor]:
        totals, counts, exact = self._ask(Question("sums", int(outside)), scores)
        return Sums(totals[0], counts.mapped(lambda count: count[0]) if outside else None), exact

    def best_and_exact(self, scores: Scores, k: int) -> tuple[Best, Tensor]:
        totals, counts, exact = self._ask(Question("best", k), scores)
        return Best(totals, counts), exact

    def sample(self, scores: Scores, draws: int) -> Draws:
        totals, counts, _ = self._ask(Question("sample", draws), scores)
        return Draws(totals, counts.terminals)

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        along = as_arrays(scores.with_parts(direction)._replace(unlinked=torch.zeros_like(scores.unlinked)))
        return self._ask(Question("covariance", 1, along), scores)[1].mapped(lambda count: count[0])

    def _ask(self, question: Question, scores: Scores) -> tuple[Tensor, Counts, Tensor]:
        totals, counts, exact = self.answer(question, as_arrays(scores))
        device = scores.terminals.device
        return torch.from_numpy(totals).to(device), as_counts(counts, scores), torch.from_numpy(exact).to(device)


class ThroughTensors(ArrayBackend):
    """Any back end, on any device, for a caller that has arrays."""

    def __init__(self, backend: Backend, device: torch.device) -> None:
        self.backend, self.device, self.name = backend, device, backend.name

    def answer(self, question: Question, batch: ScoreArrays) -> Answer:
        scores, draws = as_scores(batch, self.device), question.draws
        if question.kind == "best":
            totals, counts = self.backend.best(scores, draws)
        elif question.kind == "sample":
            totals, terminals = self.backend.sample(scores, draws)
            counts = counts_of_terminals(terminals, (totals > -inf).expand(draws, -1), scores)
            counts = Counts(*counts[:3], *scores.zero_counts(draws)[3:])  # no one reads a sample's rules
        elif question.direction is not None:
            direction = Counts(*as_scores(question.direction, self.device).parts)
            totals, counts = scores.totals(1), self.backend.covariance(scores, direction).mapped(lambda c: c[None])
        else:
            sums = self.backend.sums(scores, outside=draws > 0)
            totals = sums.log_partition[None]
            counts = sums.expected.mapped(lambda count: count[None]) if draws else scores.zero_counts(0)
        return Answer(totals.numpy(force=True), as_tally(counts, batch), np.ones(len(batch.terminals), bool))


def on_arrays(backend: Backend, device: torch.device) -> ArrayBackend:
    return backend if isinstance(backend, ArrayBackend) else ThroughTensors(backend, device)
