"""Between link matrices and the `Counts` of the parts that derive them."""

from collections.abc import Sequence
from math import inf
from typing import Any

import torch
from jaxtyping import Bool, Float, Int, Real
from torch import Tensor

from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import upload


def spread(
    terminals: Float[Tensor, "*batch shape source target"], shapes: Sequence[tuple[int, int]]
) -> Float[Tensor, "*batch source target"]:
    """Add each terminal's count to every link inside it."""
    if len(shapes) == 1:
        return terminals[..., 0, :, :].clone()
    n, m = terminals.shape[-2:]
    planes = torch.nn.functional.pad(terminals, (2, 0, 2, 0)).unbind(-3)
    cells = [(k, 2 - i, 2 - j) for k, (a, b) in enumerate(shapes) for i in range(a) for j in range(b)]
    return torch.stack([planes[k][..., i : i + n, j : j + m] for k, i, j in cells]).sum(0)


def by_terminal(
    links: Real[Tensor, "batch source target"], shapes: Sequence[tuple[int, int]]
) -> Real[Tensor, "batch shape source target"]:
    """`spread` transposed: for each terminal, the sum over the links inside it."""
    n, m = links.shape[-2:]
    padded = torch.nn.functional.pad(links, (0, 2, 0, 2))
    sums = [
        torch.stack([padded[:, i : i + n, j : j + m] for i in range(a) for j in range(b)]).sum(0) for a, b in shapes
    ]
    return torch.stack(sums, 1)


def constrained(
    scores: Scores, required: Bool[Tensor, "batch source target"], forbidden: Bool[Tensor, "batch source target"]
) -> Scores:
    """Without the parts that no derivation can have if it has all `required` links and no `forbidden` one.

    A terminal must hold every required link of its words, and such a word cannot be null.
    """
    inside = by_terminal(required.long(), scores.shapes)
    in_rows, in_columns = (
        by_terminal(required.sum(dim, keepdim=True).expand_as(required), shapes)
        for dim, shapes in ((2, [(a, 1) for a, _ in scores.shapes]), (1, [(1, b) for _, b in scores.shapes]))
    )
    barred = (by_terminal(forbidden.long(), scores.shapes) > 0) | (in_rows > inside) | (in_columns > inside)
    return scores._replace(
        terminals=scores.terminals.masked_fill(barred, -inf),
        source_null=scores.source_null.masked_fill(required.any(2), -inf),
        target_null=scores.target_null.masked_fill(required.any(1), -inf),
    )


def word_masks(scores: Scores) -> tuple[Bool[Tensor, "batch source"], Bool[Tensor, "batch target"]]:
    """True at the words, false in the padding."""
    n, m = scores.terminals.shape[-2:]
    positions = torch.arange(max(n, m), device=scores.source_lengths.device)
    masks = upload(positions < torch.stack(scores.lengths)[..., None], scores.terminals.device)
    return masks[0, :, :n], masks[1, :, :m]


def total_score(counts: Sequence[Tensor], parts: Sequence[Tensor]) -> Float[Tensor, "*draw batch"]:
    """Σ count · score over the kinds of part. A part that is not used adds nothing, even if it is -inf."""
    terms = []
    for count, part in zip(counts, parts, strict=True):
        products = count * torch.where(count != 0, part, 0)
        terms.append(products.flatten(1 - part.dim()).sum(-1) if part.dim() > 1 else products)
    return sum(terms[1:], terms[0])


def restricted_to(counts: Counts, scores: Scores) -> Scores:
    """One pair for each draw of each pair, in which only the terminals and nulls that `counts` uses are allowed."""
    draws = counts.straight.shape[:-1].numel()
    repeated = scores.mapped(lambda field: field.expand(counts.straight.shape[-1], *field.shape[1:]))
    repeated = repeated.mapped(lambda field: field.repeat(draws, *[1] * (field.dim() - 1)))

    def used(name: str) -> Tensor:
        part = getattr(repeated, name)
        return torch.where(getattr(counts, name).reshape(part.shape) > 0, part, -inf)

    source_words, target_words = word_masks(repeated)
    return repeated._replace(
        terminals=used("terminals"),
        source_null=torch.where(source_words, used("source_null"), 0),
        target_null=torch.where(target_words, used("target_null"), 0),
    )


def over_terminals(first: Any, lengths: Sequence[int], later: Any, xp: Any = torch) -> Any:
    """[batch, shape, start]: for a terminal with so many words on this side, the sum of its `first` word's value and
    of its `later` words' values. It is arbitrary for one that reaches past the end. `xp` is the array library."""
    sums = [first]
    for _ in range(max(lengths) - 1):
        later = xp.cat([later[:, 1:], later[:, :1]], 1)
        sums.append(sums[-1] + later)
    return xp.stack([sums[length - 1] for length in lengths], 1) if sums[1:] else first[:, None]


def coverage(
    terminals: Float[Tensor, "*batch shape source target"], shapes: Sequence[tuple[int, int]]
) -> tuple[Float[Tensor, "*batch source"], Float[Tensor, "*batch target"]]:
    """The total count of the terminals over each source word, and over each target word."""

    def side(by_start: Tensor, lengths: list[int]) -> Tensor:
        if len(lengths) == 1:
            return by_start[..., 0, :]
        padded, words = torch.nn.functional.pad(by_start, (2, 0)), by_start.shape[-1]
        shifted = [padded[..., k, 2 - i : 2 - i + words] for k, length in enumerate(lengths) for i in range(length)]
        return torch.stack(shifted).sum(0)

    return side(terminals.sum(-1), [a for a, _ in shapes]), side(terminals.sum(-2), [b for _, b in shapes])


def nulls_of_terminals(
    terminals: Float[Tensor, "*draw batch shape source target"], exists: Bool[Tensor, "*#draw batch"], scores: Scores
) -> tuple[Tensor, Tensor]:
    """The counts of the source nulls and the target nulls. Where no derivation `exists`, the terminals must be zero."""
    sides = zip(coverage(terminals, scores.shapes), word_masks(scores), strict=True)
    source, target = ((1 - covered) * (words & exists[..., None]) for covered, words in sides)
    return source, target


def counts_of_terminals(
    terminals: Float[Tensor, "*draw batch shape source target"], exists: Bool[Tensor, "*draw batch"], scores: Scores
) -> Counts:
    """The counts of any derivation that has these terminals, with one count a pair for each rule."""
    # Two terminals that are neighbours in the source meet at one join, which is straight if they rise in the target.
    place = _places(terminals)
    joined, rising = place[..., 1:] >= 0, place[..., 1:] > place[..., :-1]
    joins = ((joined & rising).sum(-1), (joined & ~rising).sum(-1))
    return Counts(terminals, *nulls_of_terminals(terminals, exists, scores), *(j.to(terminals.dtype) for j in joins))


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
