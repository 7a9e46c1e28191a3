"""Parsing a batch in buckets: pairs of about one size, and as many of them as fit the memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.scores import Scores

Result = TypeVar("Result")

# Each pair may bring padding of this share of its own work, and of this share of the mean pair's work. Together they
# hold a batch's padded work under 1.4 times its useful work.
PADDING = 0.2
FREE_SHARE = 0.8  # of the free memory, since an allocator cannot hand out all of it in large blocks
CPU_BYTES = 2 << 30  # a CPU gains nothing from larger buckets
REMEDY = "prune a long pair with beam= (under LGFN, and not for count or evaluate), or split it"


class Cost(NamedTuple):
    """What a back end spends on a pair of n × m words."""

    pair_bytes: Callable[[Any, Any], Any]  # of n and m, which may be arrays
    pays_for_padding: bool = True  # if not, each pair's chart has the pair's own size


def in_buckets(
    parse: Callable[..., Result], blank: Callable[[], Result], cost: Cost, *scores: Scores, batch_dim: int = 0
) -> Result:
    """`parse(*scores)`, a bucket at a time. A bucket that runs out of memory is halved and tried again.

    A result is a tensor, or tuples of them, with the pairs along `batch_dim`. `blank` makes one for the whole batch.
    """
    first = scores[0]
    pairs, _, n, m = first.terminals.shape
    if first.terminals.is_meta:
        return parse(*scores)
    lengths = np.array(torch.stack(first.lengths, 1).tolist(), np.int64).reshape(-1, 2)
    lengths = np.minimum(np.maximum(lengths, 1), (n, m))  # a bucket keeps room for a link, where there is any
    groups = similar_sizes(lengths) if cost.pays_for_padding else [np.arange(pairs)] * (pairs > 0)
    waiting = [bucket for group in groups for bucket in _fitting(group, lengths, cost, first)][::-1]
    whole = None
    while waiting:
        bucket = waiting.pop()
        size = lengths[bucket].max(0).tolist()
        everything = len(bucket) == pairs and size == [n, m]
        chosen = None if everything else torch.from_numpy(bucket).to(first.terminals.device)
        result = _unless_out_of_memory(parse, scores, chosen, size)
        if result is None and len(bucket) == 1:
            raise memory.too_large(cost.pair_bytes(*size), _chosen(first, chosen, size), f"it ran out; {REMEDY}")
        if result is None:
            waiting += np.array_split(bucket, 2)[::-1]
        elif chosen is None:
            return result
        else:
            whole = blank() if whole is None else whole
            place(result, whole, chosen, batch_dim)
    return blank() if whole is None else whole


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


def place(part: Any, whole: Any, pairs: Tensor, batch_dim: int) -> None:
    """Copy the result for some `pairs`, which may have less padding, into the result for the whole batch."""
    if isinstance(part, Tensor):
        crop = tuple(slice(size) for size in part.shape[batch_dim + 1 :])
        whole[(*[slice(None)] * batch_dim, pairs, *crop)] = part.to(whole.dtype)
    elif part is not None and whole is not None:
        for field, place_of_field in zip(part, whole, strict=True):
            place(field, place_of_field, pairs, batch_dim)


def _fitting(group: np.ndarray, lengths: np.ndarray, cost: Cost, scores: Scores) -> Iterator[np.ndarray]:
    """The group in buckets that fit the free memory. Only a single pair that does not fit is refused."""
    own = np.broadcast_to(lengths[group].max(0), (len(group), 2)) if cost.pays_for_padding else lengths[group]
    sizes, device = cost.pair_bytes(*own.T.astype(float)), scores.terminals.device
    if sizes.sum() <= memory.ALWAYS_FITS:
        yield group
        return
    free = memory.free_bytes(device)
    alone = cost.pair_bytes(*lengths[group].T.astype(float))
    if alone.max() > max(free, memory.ALWAYS_FITS):
        largest = int(group[alone.argmax()])
        pair = scores.mapped(lambda field: field[largest : largest + 1]).cropped(*lengths[largest].tolist())
        raise memory.too_large(alone.max(), pair, REMEDY)
    budget = min(FREE_SHARE * free, CPU_BYTES if device.type == "cpu" else free)
    start, taken = 0, 0.0
    for end, size in enumerate(sizes.tolist()):
        if end > start and taken + size > budget:
            yield group[start:end]
            start, taken = end, 0.0
        taken += size
    yield group[start:]


def _chosen(scores: Scores, pairs: Tensor | None, size: Sequence[int]) -> Scores:
    return scores if pairs is None else scores.cropped(*size).mapped(lambda field: field[pairs])


def _unless_out_of_memory(
    parse: Callable[..., Result], scores: Sequence[Scores], pairs: Tensor | None, size: Sequence[int]
) -> Result | None:
    """Returning, not retrying here, lets go of the traceback and so of the tensors that the attempt held."""
    try:
        return parse(*(_chosen(each, pairs, size) for each in scores))
    except (torch.OutOfMemoryError, MemoryError):
        return None
    except RuntimeError as error:  # the CPU's allocator and cuBLAS have no error class of their own
        if any(sign in str(error) for sign in ("can't allocate memory", "out of memory", "ALLOC_FAILED")):
            return None
        raise
