"""Between `Scores` and `Counts`, which are tensors, and `ScoreArrays` and `Tally`, which the host's kernels read."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.host.pair import MAX_LENGTH, ScoreArrays, Tally
from itgtorch.chart.scores import Counts, Scores, scores_from
from itgtorch.errors import InputError


def as_arrays(scores: Scores) -> ScoreArrays:
    *parts, unlinked, n, m = map(_array, (*scores.parts, scores.unlinked, *scores.lengths))
    longest = max(n.max(initial=0), m.max(initial=0))
    if longest > MAX_LENGTH:
        raise InputError(f"a side has {longest:,} words; the CPU kernels take up to {MAX_LENGTH:,}")
    rules = (rule.reshape(len(rule), prod(rule.shape[1:3]), prod(rule.shape[3:])) for rule in parts[3:])
    return ScoreArrays._make((*parts[:3], *rules, unlinked, n, m, np.array(scores.shapes, np.int64)))


def as_scores(batch: ScoreArrays, device: torch.device) -> Scores:
    pairs, _, n, m = batch.terminals.shape
    rules = (
        rule.reshape(pairs, *[n + 1] * 2 * (rule.shape[1] > 1), *[m + 1] * 2 * (rule.shape[2] > 1))
        for rule in (batch.straight, batch.inverted)
    )
    arrays = *batch[:3], *rules, batch.unlinked, batch.source_lengths, batch.target_lengths
    shapes = tuple((a, b) for a, b in batch.shapes.tolist())
    return scores_from([torch.from_numpy(array).to(device) for array in arrays], shapes)


def select(batch: ScoreArrays, chosen: np.ndarray, dtype: type | None = None) -> ScoreArrays:
    """Some of the pairs, in another precision if one is given."""
    scores = (part[chosen].astype(dtype or part.dtype, copy=False) for part in batch[:6])
    return ScoreArrays._make((*scores, batch.source_lengths[chosen], batch.target_lengths[chosen], batch.shapes))


def zero_tally(batch: ScoreArrays, draws: int) -> Tally:
    return Tally._make(np.zeros((draws, *part.shape), part.dtype) for part in batch[:5])


def as_tally(counts: Counts, batch: ScoreArrays) -> Tally:
    """Of counts that have a dimension of draws."""
    return Tally._make(
        _array(count).reshape(len(count), *part.shape) for count, part in zip(counts, batch[:5], strict=True)
    )


def as_counts(tally: Tally, scores: Scores) -> Counts:
    """With the dimension of draws."""
    return Counts._make(
        torch.from_numpy(count.reshape(len(count), *part.shape)).to(part.device)
        for count, part in zip(tally, scores.parts, strict=True)
    )


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
