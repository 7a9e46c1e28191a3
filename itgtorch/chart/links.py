"""Between link matrices and the `Counts` of the parts that derive them."""

from collections.abc import Sequence
from math import inf

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from itgtorch.chart.scores import Counts, Scores


def spread(
    terminals: Float[Tensor, "*batch shape source target"], shapes: Sequence[tuple[int, int]]
) -> Float[Tensor, "*batch source target"]:
    """Add each terminal's count to every link inside it."""
    links = terminals[..., 0, :, :].clone()
    n, m = links.shape[-2:]
    for shape, (a, b) in enumerate(shapes[1:], 1):
        for i in range(min(a, n)):
            for j in range(min(b, m)):
                links[..., i:, j:] += terminals[..., shape, : n - i, : m - j]
    return links


def word_masks(scores: Scores) -> tuple[Bool[Tensor, "batch source"], Bool[Tensor, "batch target"]]:
    """True at the words, false in the padding."""
    n, m = scores.terminals.shape[-2:]
    positions = torch.arange(max(n, m), device=scores.terminals.device)
    return positions[:n] < scores.source_lengths[:, None], positions[:m] < scores.target_lengths[:, None]


def total(counts: Sequence[Tensor], parts: Sequence[Tensor]) -> Float[Tensor, "*draw batch"]:
    """Σ count · score over the five kinds of part. A part that is not used adds nothing, even if it is -inf."""
    terms = [count * torch.where(count != 0, part, 0) for count, part in zip(counts, parts, strict=True)]
    return terms[0].sum((-3, -2, -1)) + terms[1].sum(-1) + terms[2].sum(-1) + terms[3] + terms[4]


def only(counts: Counts, scores: Scores) -> Scores:
    """One pair for each draw of each pair, in which just the parts that `counts` uses are allowed."""
    dims = counts.straight.dim()
    parts = (torch.where(count > 0, 0, count - inf).flatten(0, dims - 1) for count in counts)
    lengths = (side.expand(counts.straight.shape).flatten() for side in scores[5:7])
    return Scores._make((*parts, *lengths, scores.shapes))


def coverage(
    terminals: Float[Tensor, "*batch shape source target"], shapes: Sequence[tuple[int, int]]
) -> tuple[Float[Tensor, "*batch source"], Float[Tensor, "*batch target"]]:
    """The total count of the terminals over each source word, and over each target word."""
    rows = spread(terminals.sum(-1, keepdim=True), [(a, 1) for a, _ in shapes])
    return rows[..., 0], spread(terminals.sum(-2, keepdim=True), [(1, b) for _, b in shapes])[..., 0, :]


def counts_of_terminals(
    terminals: Float[Tensor, "*draw batch shape source target"], exists: Bool[Tensor, "*draw batch"], scores: Scores
) -> Counts:
    """The counts of any derivation that has these terminals. Where none `exists`, the terminals are to be zero."""
    sides = zip(coverage(terminals, scores.shapes), word_masks(scores), strict=True)
    nulls = [words & (covered == 0) & exists[..., None] for covered, words in sides]
    # Two terminals that are neighbours in the source meet at one join, which is straight if they rise in the target.
    place = _places(terminals)
    joined, rising = place[..., 1:] >= 0, place[..., 1:] > place[..., :-1]
    joins = ((joined & rising).sum(-1), (joined & ~rising).sum(-1))
    return Counts(terminals, *(part.to(terminals.dtype) for part in (*nulls, *joins)))


def counts_of_links(
    links: Bool[Tensor, "*draw batch source target"], scores: Scores
) -> tuple[Counts, Bool[Tensor, "*draw batch"]]:
    """The parts that any derivation of `links` uses, and whether an ITG with these block shapes has one."""
    n, m = links.shape[-2:]
    per_row, per_column = links.sum(-1), links.sum(-2)
    corners = []
    for a, b in scores.shapes:
        member = links & (per_row == b)[..., None] & (per_column == a)[..., None, :]
        member = torch.nn.functional.pad(member, (0, b - 1, 0, a - 1))
        corners.append(torch.stack([member[..., i : i + n, j : j + m] for i in range(a) for j in range(b)]).all(0))
    terminals = torch.stack(corners, -3).to(scores.terminals.dtype)
    covered = (spread(terminals, scores.shapes) == links).flatten(-2).all(-1)
    place = _places(terminals)
    separable = ~_has_2413(place, m) & ~_has_2413(torch.where(place < 0, -1, m - 1 - place), m)
    return counts_of_terminals(terminals, torch.ones_like(covered), scores), covered & separable


def _places(terminals: Float[Tensor, "*batch shape source target"]) -> Int[Tensor, "*batch source"]:
    """The terminals' target positions in source order, then -1s."""
    positions = torch.arange(1, terminals.shape[-1] + 1, device=terminals.device)
    place = (terminals.sum(-3).long() * positions).sum(-1) - 1
    return place.gather(-1, (place < 0).byte().argsort(dim=-1, stable=True))


def _has_2413(place: Int[Tensor, "*batch position"], limit: int) -> Bool[Tensor, "*batch"]:
    """Whether positions a < b < c < d have place[c] < place[a] < place[d] < place[b], which no ITG derives."""
    here, there = place[..., :, None], place[..., None, :]
    lowest_a = torch.where(here > there, here, limit).cummin(-2).values  # [b, c]
    highest_d = torch.where(there < here, there, -1).flip(-1).cummax(-1).values.flip(-1)
    return ((lowest_a < highest_d) & (there >= 0)).triu(1).flatten(-2).any(-1)
