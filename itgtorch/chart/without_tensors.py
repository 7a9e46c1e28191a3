"""LGFN's expected terminals from NumPy arrays, for compiled callers to whom each tensor operation is a cost."""

from typing import NamedTuple

import numpy as np
import torch

from itgtorch.chart import in_one_call
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.host.arrays import as_scores, select
from itgtorch.chart.host.pair import Batch
from itgtorch.chart.inputs import checked_beam
from itgtorch.chart.parser import Parser, Request

CPU = torch.device("cpu")


class ScoreArrays(NamedTuple):
    """Those fields of `Scores`, in float32. Nothing checks them, and no side may be empty."""

    terminals: np.ndarray
    source_null: np.ndarray
    target_null: np.ndarray
    straight: float
    inverted: float
    source_lengths: np.ndarray
    target_lengths: np.ndarray
    shapes: np.ndarray  # [shape, 2]


def expected_terminals(scores: ScoreArrays, backend: str, beam: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The `expected_counts.terminals` and the `exact` that `ITG` gives."""
    rules = (np.full(len(scores.terminals), score, np.float32) for score in (scores.straight, scores.inverted, 0))
    batch, request = Batch._make((*scores[:3], *rules, *scores[5:])), Request(LGFN._text, backend, checked_beam(beam))
    if request.beam is None or backend not in ("auto", "cpu"):
        return _from_the_parser(batch, request)
    counts, exact, done = in_one_call.expected_counts(batch, request.beam)
    if not done.all():
        counts.terminals[0, ~done], exact[~done] = _from_the_parser(select(batch, ~done), request)
    return counts.terminals[0], exact


def _from_the_parser(batch: Batch, request: Request) -> tuple[np.ndarray, np.ndarray]:
    sums, exact = Parser(request, CPU, by_span=False).sums(as_scores(batch, CPU), outside=True)
    return np.ascontiguousarray(sums.expected.terminals.numpy(), np.float32), exact.numpy()
