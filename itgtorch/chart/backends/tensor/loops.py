"""Operands that need each other at the same source span, such as X = R + E @ X + X @ E, where E is target nulls.

Every E has a target word, so a cell of X needs only the cells of X that have fewer. They are filled one target width at
a time, which takes O(M³) for each source span.

All the matrices lie in one table of cells, the unknown ones first, so that a step is the same few gathers for any loop:

    cells[component, (matrix · size + u) · size + v, start, batch]
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from itgtorch.chart.backends.tensor.products import Row, recomputed
from itgtorch.chart.transfer import upload
from itgtorch.semirings import Semiring

MOST_KEPT = 1 << 21  # numbers; past this, solving again in backward is worth its time


class Term(NamedTuple):
    """`parent` has `first @ second` among its members. A factor is a finished row, or an unknown operand's number."""

    parent: int
    product: Hashable  # the same for the terms that have the same factors
    first: Row | int
    second: Row | int


class _Step(NamedTuple):
    """Where the cells of one target width are."""

    factors: Int[Tensor, "2 middle product u"]
    members: Int[Tensor, "member unknown"]  # among the products, then a zero, then the unknowns' other terms
    cells: Int[Tensor, "unknown u"]


def solve_loop(semiring: Semiring, rows: dict[int, Row], terms: list[Term], zero: Row) -> dict[int, Row]:
    """The operands' whole rows, given the `rows` of their other terms."""
    matrices: list[Row] = list(rows.values())

    def number(factor: Row | int) -> int:
        if isinstance(factor, int):
            return list(rows).index(factor)
        known = [place for place in range(len(rows), len(matrices)) if matrices[place] is factor]
        if not known:
            matrices.append(factor)
        return known[0] if known else len(matrices) - 1

    products = {term.product: (number(term.first), number(term.second)) for term in terms}
    members = tuple(tuple(list(products).index(t.product) for t in terms if t.parent == operand) for operand in rows)
    size = zero.shape[-1]
    steps = _steps(tuple(products.values()), members, size, zero.device)

    def solve(*given: Row) -> Tensor:
        table = torch.stack(torch.broadcast_tensors(*given), 1)  # [component, matrix, start, batch, u, v]
        cells = (
            table.permute(0, 1, 4, 5, 2, 3).flatten(1, 3)[..., None, None].clone(memory_format=torch.contiguous_format)
        )
        places = [step.cells for step in steps]
        others = _take(cells, torch.cat(places, 1)).split([each.shape[1] for each in places], 2) if steps else ()
        for step, known in zip(steps, others, strict=True):
            first, second = _take(cells, step.factors).unbind(1)
            sums = semiring._settled(semiring.sum(semiring.times(first, second).movedim(1, -1)))
            nothing = zero[:, None, None, ..., :1, :1].expand_as(sums[:, :1])
            options = _take(torch.cat([sums, nothing, known], 1), step.members)
            cells.index_copy_(1, step.cells.flatten(), semiring.sum(options.movedim(1, -1)).flatten(1, 2))
        return cells[..., 0, 0].unflatten(1, (-1, size, size))[:, : len(rows)].permute(1, 0, 4, 5, 2, 3).contiguous()

    terms_kept = matrices[0].numel() * len(products) * size // 3  # by autograd: O(M³) for each span
    solved = recomputed(solve, *matrices) if terms_kept > MOST_KEPT else solve(*matrices)
    return dict(zip(rows, solved.unbind(), strict=True))


def _take(values: Tensor, places: Tensor) -> Tensor:
    return values.index_select(1, places.flatten()).unflatten(1, places.shape)


@lru_cache(maxsize=256)
@torch.inference_mode(False)  # autograd may come to save these
def _steps(
    products: tuple[tuple[int, int], ...], members: tuple[tuple[int, ...], ...], size: int, device: torch.device
) -> list[_Step]:
    most, nothing = max(map(len, members)), len(products)
    padded = [[*own, *[nothing] * (most - len(own)), nothing + 1 + number] for number, own in enumerate(members)]
    table, (first, second) = upload(np.array(padded).T.copy(), device), upload(np.array(products), device).T
    unknowns, steps = torch.arange(len(members), device=device), []
    for width in range(1, size):
        u = torch.arange(size - width, device=device)
        middle = u + torch.arange(width + 1, device=device)[:, None, None]
        factors = (first[:, None] * size + u) * size + middle, (second[:, None] * size + middle) * size + u + width
        steps.append(_Step(torch.stack(factors), table, (unknowns[:, None] * size + u) * size + u + width))
    return steps
