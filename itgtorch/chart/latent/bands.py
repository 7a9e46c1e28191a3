"""A join of two children that hold links, which is nearly all the work, with its outside pass.

Since u < U < v, a band of rows u needs only the U and v after its first, which saves up to two thirds of the
arithmetic. Each band stores the left child's spans by start and the right child's by end. All the splits of a width are
then one strided matrix, so no span is copied twice, and the outside pass adds to its gradient in place.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from itgtorch.chart.latent.products import Row, applied, matmul
from itgtorch.semirings import Semiring

MOST_BANDS = 4  # more bands skip more zeros, but copy more and make smaller products


class _Spans:
    """One child's spans for one band, by source position and split."""

    def __init__(self, row: Row, low: int, high: int, is_first: bool, is_left: bool) -> None:
        n, batch, m, k = len(row), row.shape[1], row.shape[2] - 1, row.shape[3]
        self.n, self.is_first, self.is_left, after = n, is_first, is_left, m - low - 1
        us, vs = (slice(low, high), slice(low + 1, m)) if is_first else (slice(low + 1, m), slice(low + 2, None))
        self.part = slice(-1) if is_left else slice(1, None), slice(None), us, slice(None), vs
        shape = (high - low, k, n - 1, after) if is_first else (n - 1, after, k, after)
        self.values = row.new_empty(n - 1, batch, *shape)
        self.outside: Tensor | None = None

    def of_width(self, store: Tensor, width: int) -> tuple[Tensor, Row]:
        """Views of `store`: the matrices for the parents of this width, and their widest child, as in `row[part]`."""
        starts, split = self.n - width + 1, 4 if self.is_first else 2
        own = store[:starts] if self.is_left else store[-starts:]
        own = own.narrow(split, 0 if self.is_left else self.n - width, width - 1)
        matrices = own.view(starts * own.shape[1], own.shape[2] * own.shape[3], -1)
        return matrices, own.select(split, -1 if self.is_left else 0)


class Bands:
    """What a join keeps of its children from one width to the next."""

    def __init__(self, semiring: Semiring, zero: float, inverted: bool, row: Row) -> None:
        """`row` is a child's at width 1."""
        m, k = row.shape[2] - 1, row.shape[3]
        count = max(1, min(MOST_BANDS, m // 4, round((m * k / 20) ** 0.5)))
        self.semiring, self.zero = semiring, zero
        self.edges = list(pairwise((m - 1) * band // count for band in range(count + 1)))
        self.spans = [
            (_Spans(row, *edges, True, not inverted), _Spans(row, *edges, False, inverted)) for edges in self.edges
        ]

    def parts(self, row: Row) -> Iterator[tuple[Row, tuple[_Spans, _Spans]]]:
        """Each band's part of a parent's row, and its children."""
        return zip((row[:, :, low:high, :, low + 2 :] for low, high in self.edges), self.spans, strict=True)


def _by_category(row: Row) -> Float[Tensor, "batch category start u v"]:
    return row.permute(1, 3, 0, 2, 4)


class BandedRow(torch.autograd.Function):
    """The parents' row of a width, from the children's rows of the width before, in target order.

    The second result must be the next width's `narrower`. It makes the outside pass go from the widest spans down, so
    that a child's gradient is whole when it is handed back.
    """

    @staticmethod
    def forward(
        ctx: Any,
        bands: Bands,
        width: int,
        narrower: Tensor | None,
        rule: Float[Tensor, "batch 1 parent children"] | None,
        *children: Row,
    ) -> tuple[Row, Tensor]:
        row = children[0].new_full((len(children[0]) - 1, *children[0].shape[1:]), bands.zero)
        ctx.bands, ctx.width, ctx.rule, ctx.matrices, ctx.products = bands, width, rule, [], []
        for part, spans in bands.parts(row):
            matrices = []
            for child, own in zip(children, spans, strict=True):
                matrix, widest = own.of_width(own.values, width)
                widest.copy_(child[own.part])
                matrices.append(matrix)
            ctx.matrices.append(matrices)
            product = matmul(bands.semiring, *matrices).view(*part.shape[:3], -1, part.shape[4])
            if rule is None:
                part.copy_(product)
            else:  # One product over all the cells is much quicker than one for each u, and so worth a copy.
                ctx.products.append(_by_category(product).flatten(2))
                parents = _by_category(part)
                parents.copy_(matmul(bands.semiring, rule[:, 0], ctx.products[-1]).view_as(parents))
        return row, row.new_empty(0)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_row: Row, _: Tensor) -> Any:
        bands, width, rule = ctx.bands, ctx.width, ctx.rule
        of_children = of_row.new_zeros(2, len(of_row) + 1, *of_row.shape[1:])
        of_rule = None if rule is None else torch.zeros_like(rule)
        for part, spans in bands.parts(of_row):
            if of_rule is not None:
                of_rule += (_by_category(part).flatten(2) @ ctx.products.pop(0).mT)[:, None]
                part = applied(bands.semiring, rule.mT, part)
            first, second = ctx.matrices.pop(0)
            part = part.reshape(len(first), first.shape[1], -1)
            for of_child, own, factors in zip(of_children, spans, ((part, second.mT), (first.mT, part)), strict=True):
                if own.outside is None:
                    own.outside = torch.zeros_like(own.values)
                matrices, widest = own.of_width(own.outside, width)
                matrices.baddbmm_(*factors)
                of_child[own.part].add_(widest)
        return None, None, None, of_rule, *of_children
