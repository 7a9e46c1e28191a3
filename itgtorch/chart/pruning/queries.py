"""The three questions that a batch of pairs or pieces can be asked, put to any back end from the host's arrays."""

from math import inf
from typing import NamedTuple

import numpy as np
import torch

from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.host.arrays import as_scores, as_tally, zero_tally
from itgtorch.chart.host.pair import Batch, Tally
from itgtorch.chart.links import counts_of_terminals


class Answer(NamedTuple):
    totals: np.ndarray  # [1, batch] log Z, or [k, batch] scores
    counts: Tally  # [draw, batch, ...]
    exact: np.ndarray


class Query(NamedTuple):
    """`kind` is the name of a method of `Backend`. `draws` is its k or its draws, or 1 for an outside pass."""

    kind: str
    draws: int
    backend: Backend
    device: torch.device

    def blank(self, batch: Batch) -> Answer:
        totals = np.full((self.draws if self.kind == "best" else 1, len(batch.straight)), -np.inf)
        return Answer(totals, zero_tally(batch, self.draws), np.ones(len(batch.straight), bool))

    def answer(self, batch: Batch) -> Answer:
        """From the whole chart of each."""
        scores = as_scores(batch, self.device)
        if self.kind == "best":
            totals, counts = self.backend.best(scores, self.draws)
        elif self.kind == "sample":
            totals, terminals = self.backend.sample(scores, self.draws)
            counts = counts_of_terminals(terminals, (totals > -inf).expand(self.draws, -1), scores)
        else:
            sums = self.backend.sums(scores, outside=self.draws > 0)
            totals = sums.log_partition[None]
            counts = sums.expected.mapped(lambda count: count[None]) if self.draws else scores.zero_counts(0)
        return Answer(totals.numpy(force=True), as_tally(counts), np.ones(len(batch.straight), bool))
