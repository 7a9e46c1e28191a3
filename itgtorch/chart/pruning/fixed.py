"""A beam's cuts as a tensor, so that other scores can be parsed over the same set of derivations.

The tensor stays on the host. It is [batch, piece, field], with the outermost piece first, and rows of zeros after a
pair's last piece. The fields are those of `pieces.PIECE`: parent, height, source start and end, target start and end,
and the two sizes.
"""

from math import inf

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.scores import Scores
from itgtorch.chart.transfer import upload

FIELDS = 8


def most_pieces(scores: Scores) -> int:
    return scores.terminals.shape[-2] + scores.terminals.shape[-1] + 1


def whole(scores: Scores) -> Int[Tensor, "batch 1 field"]:
    """Each pair as one piece."""
    n, m = scores.lengths
    zero = torch.zeros_like(n)
    return torch.stack([zero - 1, zero, zero, n, zero, m, n, m], 1)[:, None]


def padded(cuts: Tensor, pieces: int) -> Tensor:
    """With at least so many rows for each pair."""
    return pad(cuts, (0, 0, 0, max(pieces - cuts.shape[1], 0)))


def is_cut(cuts: Tensor) -> Bool[Tensor, " batch"]:
    return cuts[:, 0, 1] > 0


def kept_terminals(scores: Scores, cuts: Tensor) -> Bool[Tensor, "batch shape source target"]:
    """True for a terminal whose words all belong to one piece. The pruned chart is the whole chart of those."""
    n, m = scores.terminals.shape[-2:]
    _, height, s, t, u, v, _, _ = cuts[..., None].unbind(2)
    words = torch.arange(max(n, m) + 2, device=cuts.device)
    source, target = [
        torch.where((start <= words) & (words < end), height, n + m).argmin(1) for start, end in ((s, t), (u, v))
    ]
    same = source[:, :, None] == target[:, None]
    links = [[same[:, i : i + n, j : j + m] for i in range(a) for j in range(b)] for a, b in scores.shapes]
    return upload(torch.stack([torch.stack(each).all(0) for each in links], 1), scores.terminals.device)


def without_cut_terminals(scores: Scores, cuts: Tensor) -> Scores:
    return scores._replace(terminals=torch.where(kept_terminals(scores, cuts), scores.terminals, -inf))
