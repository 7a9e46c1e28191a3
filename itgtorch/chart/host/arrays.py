"""Between `Scores` and `Counts`, which are tensors, and `Batch` and `Tally`, which the host's kernels read."""

import numpy as np
import torch

from itgtorch.chart.host.pair import MAX_LENGTH, Batch, Tally
from itgtorch.chart.scores import Counts, Scores, scores_from
from itgtorch.errors import InputError


def as_batch(scores: Scores) -> Batch:
    *parts, unlinked, n, m = (np.ascontiguousarray(tensor.numpy(force=True)) for tensor in scores.tensors)
    longest = max(n.max(initial=0), m.max(initial=0))
    if longest > MAX_LENGTH:
        raise InputError(f"a side has {longest:,} words; the CPU kernels take up to {MAX_LENGTH:,}")
    return Batch._make((*parts, unlinked, n, m, np.array(scores.shapes, np.int64)))


def as_scores(batch: Batch, device: torch.device) -> Scores:
    arrays = (array for array in batch if array is not batch.shapes)
    shapes = tuple((a, b) for a, b in batch.shapes.tolist())
    return scores_from([torch.from_numpy(array).to(device) for array in arrays], shapes)


def select(batch: Batch, chosen: np.ndarray) -> Batch:
    return Batch._make(part if part is batch.shapes else part[chosen] for part in batch)


def zero_tally(batch: Batch, draws: int) -> Tally:
    shapes = (batch.terminals.shape, batch.source_null.shape, batch.target_null.shape, (len(batch.straight), 2))
    return Tally(*(np.zeros((draws, *shape), batch.terminals.dtype) for shape in shapes))


def as_tally(counts: Counts) -> Tally:
    rules = torch.stack([counts.straight, counts.inverted], -1)
    parts = counts.terminals, counts.source_null, counts.target_null, rules
    return Tally(*(np.ascontiguousarray(part.numpy(force=True)) for part in parts))


def as_counts(tally: Tally, device: torch.device) -> Counts:
    parts = (
        tally.terminals,
        tally.source_null,
        tally.target_null,
        tally.rules[..., 0].copy(),
        tally.rules[..., 1].copy(),
    )
    return Counts(*(torch.from_numpy(part).to(device) for part in parts))
