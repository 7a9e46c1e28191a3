"""The pruned chart's log Z in torch operations, for its higher derivatives. It is also the plain twin of `assembly`."""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from itgtorch.chart.pruning.assembly import Pieces
from itgtorch.chart.pruning.pieces import list_words
from itgtorch.chart.scores import Scores

SIZE_STEP = 8  # pieces within so many words of each other are padded together


def log_partition(scores: Scores, pieces: Pieces, whole: Callable[[Scores], Tensor]) -> Float[Tensor, " batch"]:
    """Of float64 `scores` on the CPU. `whole` gives the differentiable log Z of a batch of pieces."""
    linked = unlinked = scores.straight.new_zeros(len(pieces.table))
    keys = np.column_stack([pieces.table["height"], pieces.table["size"] // SIZE_STEP])
    for key in np.unique(keys, axis=0):
        chosen = np.flatnonzero((keys == key).all(1))
        part, rows = _scores_of(scores, pieces, chosen, linked, unlinked), (torch.from_numpy(chosen),)
        linked = linked.index_put(rows, whole(part))
        unlinked = unlinked.index_put(rows, part.source_null.sum(1) + part.target_null.sum(1))
    return linked[torch.from_numpy(pieces.starts[:-1])]


def _scores_of(scores: Scores, pieces: Pieces, chosen: np.ndarray, linked: Tensor, unlinked: Tensor) -> Scores:
    """An inner piece is one word a side: a link that scores `linked`, or nulls that together score `unlinked`."""
    pair, lengths = torch.from_numpy(pieces.pair[chosen]), torch.from_numpy(pieces.table["size"][chosen])
    source, target = (_words(pieces, chosen, side) for side in range(2))
    rows, columns = (
        (words >= 0) & (torch.arange(words.shape[1]) < length[:, None])
        for words, length in zip((source, target), lengths.T, strict=True)
    )
    i, j, inner = source.relu(), target.relu(), (~source).relu()
    heights, widths = zip(*scores.shapes, strict=True)
    terminals = scores.terminals[pair[:, None, None], :, i[:, :, None], j[:, None]].movedim(-1, 1)
    terminals = terminals.masked_fill(~(_runs(rows, heights)[..., None] & _runs(columns, widths)[:, :, None]), -inf)
    boxes = (source < 0)[:, :, None] & (source[:, :, None] == target[:, None])
    terminals[:, 0] = torch.where(boxes, linked[inner][:, :, None], terminals[:, 0])
    source_null = torch.where(rows, scores.source_null[pair[:, None], i], torch.where(source < 0, unlinked[inner], 0))
    target_null = torch.where(columns, scores.target_null[pair[:, None], j], 0)
    rules = scores.straight[pair], scores.inverted[pair]
    no_link = scores.unlinked[pair].masked_fill(torch.from_numpy(pieces.table["parent"][chosen] >= 0), -inf)
    return Scores._make((terminals, source_null, target_null, *rules, no_link, *lengths.T, scores.shapes))


def _words(pieces: Pieces, chosen: np.ndarray, side: int) -> Int[Tensor, "piece word"]:
    """Positions in the pair, or ~row for an inner piece. Padded with 0, to at least one word."""
    lists = []
    for piece in chosen:
        first, stop = pieces.starts[pieces.pair[piece] :][:2]
        words = list_words(pieces.table[first:stop].view(np.recarray), piece - first, side)
        lists.append(torch.from_numpy(np.where(words < 0, words - first, words)))
    return pad_sequence([*lists, torch.zeros(1, dtype=torch.long)], batch_first=True)[:-1]


def _runs(plain: Bool[Tensor, "piece word"], lengths: Sequence[int]) -> Bool[Tensor, "piece shape word"]:
    """Whether so many words from each are all plain."""
    padded = (torch.nn.functional.pad(plain, (0, length - 1)).unfold(1, length, 1) for length in lengths)
    return torch.stack([windows.all(-1) for windows in padded], 1)
