"""The chart's layout: spans stored so that the factors of a whole step's products are views."""

from itertools import pairwise
from math import ceil, prod
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

Row = Float[Tensor, "component start batch u v"]  # all the spans of one source width
Matrices = Float[Tensor, "component span row column"]  # a span is a start and a pair
Factor = Float[Tensor, "component span split_and_middle boundary"]

ALIGNMENT = 8  # matrix products run fastest on rows of a multiple of this
TILES = 4  # more would skip more of the empty triangle, in products too thin to be fast
BLANKS = 1  # spans shorter than a word, which let the outside pass keep its shapes for so many more steps
CACHE_LINE = 64


class Tile(NamedTuple):
    """A range of target splits, with the rows and columns of a product that they can reach: u < middle < v."""

    u: range
    middle: range
    v: range


def padded_size(target_words: int) -> int:
    return _aligned(target_words + 1)


def tiles(target_words: int, gemm: bool) -> list[Tile]:
    """Two do half the work of a dense product, and four a third. A `gemm` is so quick that short pairs want fewer."""
    splits, few = target_words - 1, gemm and target_words < TILES * ALIGNMENT
    if not few:
        count = min(TILES, splits)
        cuts = [min(k * ceil(splits / TILES), splits - count + k) for k in range(count + 1)]
    elif target_words >= 2 * ALIGNMENT:
        cuts = [0, ALIGNMENT * round(target_words / 2 / ALIGNMENT), splits]
    else:
        cuts = [0, splits] if splits else []
    result = []
    for before, last in pairwise(cuts):
        rows, columns = last, splits - before
        if few:
            rows, columns = _aligned(rows), _aligned(columns)
        else:
            rows, columns = (_aligned(rows), columns) if rows > columns else (rows, _aligned(columns))
        left = max(target_words + 1 - columns, 0)
        result.append(Tile(range(rows), range(before + 1, last + 1), range(left, left + columns)))
    return result


def window(row: Row, rows: range, columns: range, transposed: bool = False) -> Matrices:
    """Part of each matrix of `row`, or of its transpose."""
    components, starts, batch, size, _ = row.shape
    down, across = (1, size) if transposed else (size, 1)
    shape, strides = (components, starts * batch, len(rows), len(columns)), (row.stride(0), size**2, down, across)
    return row.as_strided(shape, strides, row.storage_offset() + rows.start * down + columns.start * across)


class Stack:
    """One tile of every span, as the first factor of a product or as the second.

    Each span is a matrix whose rows are the tile's target splits, so a first factor is held transposed.
    First factors fill line r from its front with the spans that start at r, and second factors fill it from its back
    with those that end at r, both shortest first, from the BLANKS on. So one of each kind can share their lines.
    """

    def __init__(self, lines: Float[Tensor, "component line batch place"], tile: Tile, first: bool) -> None:
        self.lines, self.first = lines, first
        self.middle, self.outer = tile.middle, tile.u if first else tile.v
        self.size = len(self.middle) * len(self.outer)

    def cells(self, row: Row) -> Matrices:
        """The part of `row` that this stack holds, as it holds it."""
        return window(row, self.middle, self.outer, transposed=self.first)

    def spans(self, width: int) -> Matrices:
        return self._view(width, width, 1)

    def children(self, width: int, blanks: int = 0) -> Factor:
        """The left or the right children of the spans of `width`, in the order of their source splits."""
        return self._view(width, width - 1, width - 1 + blanks)

    def blanks(self) -> Factor:
        return self._view(1, 0, BLANKS)

    def widest_children(self, width: int) -> Matrices:
        return self._view(width, width - 1, 1)

    def _view(self, width: int, longest: int, count: int) -> Factor:
        """For each span of `width`, `count` spans of up to `longest` words that share its start, or its end."""
        components, lines, batch, places = self.lines.shape
        component, line, pair, _ = self.lines.stride()
        last = longest + BLANKS
        offset = (last - count) * self.size if self.first else width * line + places - last * self.size
        shape = components, (lines - width) * batch, count * len(self.middle), len(self.outer)
        return self.lines.as_strided(shape, (component, pair, len(self.outer), 1), self.lines.storage_offset() + offset)


def allocate(like: Tensor, n: int, batch: int, tiles: list[Tile]) -> list[tuple[Stack, Stack]]:
    """The two stacks of each tile, uninitialised, with the components, dtype and device of `like`."""
    # The first tile's first factors are about as large as the last tile's second factors.
    sizes = [
        max(len(own.middle) * len(own.u), len(other.middle) * len(other.v))
        for own, other in zip(tiles, reversed(tiles), strict=True)
    ]
    places = [(n + 1) * batch * (n + 2 * BLANKS) * size for size in sizes]
    blocks = uninitialised(like, sum(places)).split_with_sizes(places, 1)
    lines = [block.view(len(like), n + 1, batch, -1) for block in blocks]
    return [
        (Stack(own, tile, first=True), Stack(other, tile, first=False))
        for tile, own, other in zip(tiles, lines, reversed(lines), strict=True)
    ]


def uninitialised(like: Tensor, *shape: int) -> Tensor:
    """Values of `shape`, with the components, dtype and device of `like`."""
    return _block(like, len(like) * prod(shape)).view(len(like), *shape)


def _block(like: Tensor, size: int) -> Tensor:
    if like.device.type != "cpu":
        return like.new_empty(size)
    # NumPy asks for huge pages. Faulting a chart in by small ones would take a fifth of the time.
    block = np.empty(size + CACHE_LINE, f"float{8 * like.element_size()}")
    start = -block.ctypes.data % CACHE_LINE // block.itemsize
    return torch.from_numpy(block[start : start + size])


def _aligned(size: int) -> int:
    return ALIGNMENT * ceil(size / ALIGNMENT)
