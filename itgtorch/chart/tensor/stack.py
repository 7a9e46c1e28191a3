"""The chart's layout: spans stored so that the factors of a whole step's products are views."""

from math import ceil, prod
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

Row = Float[Tensor, "component start batch u v"]  # all the spans of one source width
Factor = Float[Tensor, "component span split_and_middle boundary"]

ALIGNMENT = 8  # matrix products run fastest on rows of a multiple of this


class Tile(NamedTuple):
    """A range of target splits, with the rows and columns of a product that they can reach: u < middle < v."""

    u: slice
    middle: slice
    v: slice


def padded_size(target_words: int) -> int:
    return ALIGNMENT * ceil((target_words + 1) / ALIGNMENT)


def halves(target_words: int) -> list[Tile]:
    """Two tiles, which skip half the work of a dense product. More would skip more, in slower, thinner products."""
    size = padded_size(target_words)
    cut = ALIGNMENT * round(target_words / 2 / ALIGNMENT) or target_words // 2
    ranges = [(start, stop) for start, stop in ((1, cut + 1), (cut + 1, target_words)) if start < stop]
    return [
        Tile(slice(0, padded_size(stop - 2)), slice(start, stop), slice(start // ALIGNMENT * ALIGNMENT, size))
        for start, stop in ranges
    ]


class Stack:
    """One tile of every span, as the first factor of a product or as the second.

    Line r holds the spans that start at r, shortest first, and then the spans that end at r, longest first: n in all.
    Each is a matrix whose rows are the tile's target splits, so a first factor is held transposed.
    """

    def __init__(
        self, values: Float[Tensor, "component line batch span middle outer"], tile: Tile, first: bool
    ) -> None:
        self.values, self.strides, self.offset, self.first = values, values.stride(), values.storage_offset(), first
        self.middle, self.outer = tile.middle, tile.u if first else tile.v
        self.components, _, self.batch, self.n, self.height, self.width = values.shape

    def cells(self, row: Row) -> Row:
        """The part of `row` that this stack holds, as it holds it."""
        return (row.mT if self.first else row)[..., self.middle, self.outer]

    def spans(self, width: int, by_end: bool) -> Row:
        component, line, pair, slot, *matrix = self.strides
        shape = (self.components, self.n - width + 1, self.batch, self.height, self.width)
        offset = width * line + (self.n - width) * slot if by_end else (width - 1) * slot
        return self.values.as_strided(shape, (component, line, pair, *matrix), self.offset + offset)

    def children(self, width: int, by_end: bool) -> Factor:
        """The right (`by_end`) or left children of the spans of `width`, in the order of their source splits."""
        component, line, pair, slot, *matrix = self.strides
        shape = (self.components, (self.n - width + 1) * self.batch, (width - 1) * self.height, self.width)
        offset = width * line + (self.n - width + 1) * slot if by_end else 0
        return self.values.as_strided(shape, (component, pair, *matrix), self.offset + offset)


Stacks = tuple[list[Stack], list[Stack]]  # of first factors and of second factors, one for each tile


def allocate(like: Tensor, n: int, batch: int, tiles: list[Tile]) -> Stacks:
    """Uninitialised stacks in one block of memory, with the components, dtype and device of `like`."""
    kinds = [(tile, first) for first in (True, False) for tile in tiles]
    matrices = [
        [side.stop - side.start for side in (tile.middle, tile.u if first else tile.v)] for tile, first in kinds
    ]
    shapes = [(len(like), n + 1, batch, n, *matrix) for matrix in matrices]
    sizes = [prod(shape) for shape in shapes]
    parts = _uninitialised(like, sum(sizes)).split(sizes) if sizes else ()
    stacks = [Stack(part.view(shape), *kind) for part, shape, kind in zip(parts, shapes, kinds, strict=True)]
    return stacks[: len(tiles)], stacks[len(tiles) :]


def _uninitialised(like: Tensor, size: int) -> Tensor:
    if like.device.type != "cpu":
        return like.new_empty(size)
    # NumPy asks for huge pages. Faulting a chart in by small ones would take a fifth of the time.
    return torch.from_numpy(np.empty(size, f"float{8 * like.element_size()}"))
