"""Between `Scores` and `Counts` on the host, and the views of them that the compiled kernels read."""

from math import prod

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.host.pair import MAX_LENGTH, CountArrays, ScoreArrays
from itgtorch.chart.question import Answer
from itgtorch.chart.scores import Counts, Scores, scores_from
from itgtorch.errors import InputError


def as_arrays(scores: Scores) -> ScoreArrays:
    *parts, unlinked, n, m = map(_array, (*scores.parts, scores.unlinked, *scores.lengths))
    if max(parts[0].shape[2:]) > MAX_LENGTH and (longest := max(n.max(initial=0), m.max(initial=0))) > MAX_LENGTH:
        raise InputError(f"a side has {longest:,} words; the CPU kernels take up to {MAX_LENGTH:,}")
    rules = (rule.reshape(len(rule), prod(rule.shape[1:3]), prod(rule.shape[3:])) for rule in parts[3:])
    return ScoreArrays._make((*parts[:3], *rules, unlinked, n, m, np.array(scores.shapes, np.int64)))


def as_scores(batch: ScoreArrays) -> Scores:
    """Of a batch that has one score for each rule."""
    arrays = *batch[:3], batch.straight[:, 0, 0], batch.inverted[:, 0, 0], *batch[5:8]
    return scores_from(list(map(torch.from_numpy, arrays)), tuple((a, b) for a, b in batch.shapes.tolist()))


def select(batch: ScoreArrays, chosen: np.ndarray) -> ScoreArrays:
    return ScoreArrays._make((*(field[chosen] for field in batch[:-1]), batch.shapes))


def zero_counts(batch: ScoreArrays, draws: int) -> CountArrays:
    return CountArrays._make([np.zeros((draws, *part.shape), part.dtype) for part in batch[:5]])


def as_count_arrays(counts: Counts, batch: ScoreArrays) -> CountArrays:
    shapes = ((len(counts.terminals), *part.shape) for part in batch[:5])
    return CountArrays._make(_array(count).reshape(shape) for count, shape in zip(counts, shapes, strict=True))


def as_answer(totals: np.ndarray, counts: CountArrays, scores: Scores) -> Answer:
    views = (count.reshape(len(count), *part.shape) for count, part in zip(counts, scores.parts, strict=True))
    return Answer(torch.from_numpy(totals), Counts._make(map(torch.from_numpy, views)))


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
