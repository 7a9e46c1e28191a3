"""Parsing a batch in buckets: pairs of about one size, and as many of them as fit the memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.interface import Backend, PairBytes
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import upload

# Each pair may bring padding of this share of its own work, and of this share of the mean pair's work. Together they
# hold a batch's padded work under 1.4 times its useful work.
PADDING = 0.2
FREE_SHARE = 0.8  # of the free memory, since an allocator cannot hand out all of it in large blocks
CPU_BYTES = 2 << 30  # a CPU gains nothing from larger buckets
REMEDY = "prune a long pair with beam= (under LGFN, and not for count or evaluate), or split it"


def in_buckets(backend: Backend, question: Question, scores: Scores) -> Answer:
    """The back end's answer, a bucket at a time. A bucket that runs out of memory is halved and tried again."""
    pairs, _, n, m = scores.terminals.shape
    pair_bytes, whole = backend.pair_bytes(question, scores), None
    lengths = np.stack([side.numpy() for side in scores.lengths], 1)
    lengths = np.minimum(np.maximum(lengths, 1), (n, m))  # a bucket keeps room for a link, where there is any
    if not backend.pads and pairs * pair_bytes(n, m) <= memory.ALWAYS_FITS:
        waiting = [np.arange(pairs)]
    else:
        groups = similar_sizes(lengths) if backend.pads else [np.arange(pairs)]
        waiting = [each for group in groups for each in _fitting(group, lengths, pair_bytes, backend.pads, scores)]
    while waiting:
        bucket = waiting.pop(0)
        size = lengths[bucket].max(0).tolist()
        is_everything = len(bucket) == pairs and (size == [n, m] or not backend.pads)
        answer = _unless_out_of_memory(backend, question, scores, None if is_everything else bucket, size)
        if answer is None and len(bucket) == 1:
            raise memory.too_large(pair_bytes(*size), (1, *size), scores.terminals.device, f"it ran out; {REMEDY}")
        if answer is None:
            waiting[:0] = np.array_split(bucket, 2)
        elif is_everything:
            return answer
        else:
            if whole is None:
                whole = question.blank(scores)._replace(error=None if answer.error is None else scores.totals())
            place(answer, whole, bucket)
    assert whole is not None
    return whole


def work(lengths: np.ndarray) -> np.ndarray:
    """The number of splits in a chart of [..., 2] words, up to a constant."""
    words = lengths.astype(float)
    return (words * (words + 1) * (words + 2)).prod(-1)


def similar_sizes(lengths: np.ndarray) -> list[np.ndarray]:
    """Groups of pairs to pad together. From the largest down, a pair joins the group where it wastes least."""
    if not len(lengths):
        return []
    sizes, size_of_pair, repeats = np.unique(lengths, axis=0, return_inverse=True, return_counts=True)
    useful = work(sizes) * repeats
    allowed = useful + PADDING * (useful + useful.sum() / len(lengths) * repeats)
    # For each group: its padded lengths, its number of pairs, and the padded work that its pairs allow.
    padded, members, budgets = np.zeros_like(sizes), np.zeros(len(sizes)), np.zeros(len(sizes))
    group_of_size, groups = np.zeros(len(sizes), int), 0
    for size in np.argsort(-work(sizes)):
        grown = work(np.maximum(padded[:groups], sizes[size])) * (members[:groups] + repeats[size])
        added = np.where(
            grown <= budgets[:groups] + allowed[size], grown - work(padded[:groups]) * members[:groups], np.inf
        )
        group = group_of_size[size] = int(added.argmin()) if np.isfinite(added).any() else groups
        padded[group] = np.maximum(padded[group], sizes[size])
        members[group] += repeats[size]
        budgets[group] += allowed[size]
        groups = max(groups, group + 1)
    return [np.flatnonzero(group_of_size[size_of_pair.ravel()] == group) for group in range(groups)]


def selected(
    question: Question, scores: Scores, pairs: np.ndarray, size: Sequence[int] | None = None
) -> tuple[Question, Scores]:
    """The question for some of the pairs, and their scores, with only the padding up to `size` if that is given."""
    rows = {device: upload(pairs, device) for device in {tensor.device for tensor in scores.tensors}}
    chosen, *direction = (
        (each.cropped(*size) if size else each).mapped(lambda field: field[rows[field.device]])
        for each in question.operands(scores)
    )
    return question._replace(
        direction=Counts(*direction[0].parts) if direction else None,
        safe_totals=None if question.safe_totals is None else question.safe_totals[pairs],
    ), chosen


def place(part: Answer, whole: Answer, pairs: np.ndarray) -> None:
    """Copy the answer for some `pairs`, which may have less padding, into the answer for the whole batch."""
    rows = upload(pairs, whole.totals.device)
    for ours, theirs in zip((part.totals, *part.counts), (whole.totals, *whole.counts), strict=True):
        region: tuple[slice | Tensor, ...] = (slice(None), rows, *map(slice, ours.shape[2:]))
        theirs[region] = ours.to(theirs.dtype)
    if part.error is not None and whole.error is not None:
        whole.error[rows] = part.error.to(whole.error.dtype)


def _fitting(
    group: np.ndarray, lengths: np.ndarray, pair_bytes: PairBytes, pads: bool, scores: Scores
) -> Iterator[np.ndarray]:
    """The group in buckets that fit the free memory. Only a single pair that does not fit is refused."""
    own = np.broadcast_to(lengths[group].max(0), (len(group), 2)) if pads else lengths[group]
    sizes, device = pair_bytes(*own.T.astype(float)), scores.terminals.device
    if sizes.sum() <= memory.ALWAYS_FITS:
        yield group
        return
    free = memory.free_bytes(device)
    alone = pair_bytes(*lengths[group].T.astype(float))
    if alone.max() > max(free, memory.ALWAYS_FITS):
        raise memory.too_large(alone.max(), (1, *lengths[group[alone.argmax()]]), device, REMEDY)
    budget = min(FREE_SHARE * free, CPU_BYTES if device.type == "cpu" else free)
    start, taken = 0, 0.0
    for end, size in enumerate(sizes.tolist()):
        if end > start and taken + size > budget:
            yield group[start:end]
            start, taken = end, 0.0
        taken += size
    yield group[start:]


def _unless_out_of_memory(
    backend: Backend, question: Question, scores: Scores, pairs: np.ndarray | None, size: Sequence[int]
) -> Answer | None:
    """Returning, not retrying here, lets go of the traceback and so of the tensors that the attempt held."""
    try:
        return backend.answer(*((question, scores) if pairs is None else selected(question, scores, pairs, size)))
    except (torch.OutOfMemoryError, MemoryError):
        return None
    except RuntimeError as error:  # the CPU's allocator and cuBLAS have no error class of their own
        if any(sign in str(error) for sign in ("can't allocate memory", "out of memory", "ALLOC_FAILED")):
            return None
        raise
