"""LGFN's inside and outside passes, one step for each source width.

A source span (s, t) is an upper-triangular matrix over target boundaries (u, v), and X = A + B + C:

    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S (A + C)(S,t) @ X(s,S)
    C(s,t) = null(s) · C(s+1,t) + word(s,t)

Nothing here reads a value back from the device.
"""

from collections.abc import Iterator
from math import ceil, inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.tensor.algebra import Log

Row = Float[Tensor, "component start batch u v"]  # all the spans of one width

# Matrix products run fastest on multiples of these.
ALIGNMENT = 8
TILE = 16
MOST_TILES = 4


def padded_size(target_words: int) -> int:
    return ALIGNMENT * ceil((target_words + 1) / ALIGNMENT)


class Stack:
    """Spans laid out as one factor of a product, so that all the splits of all the spans of a width are a view.

    Line r holds the spans that start at r, shortest first, and then the spans that end at r, longest first: n in all.
    The target splits are cut into tiles, and each tile keeps only the rows or columns that reach it in the triangle.
    """

    def __init__(self, zero: Tensor, n: int, batch: int, size: int, tiles: list[slice], first: bool) -> None:
        self.n, self.first = n, first
        self.cells = [(slice(tile.stop), tile) if first else (tile, slice(tile.start, size)) for tile in tiles]
        self.tiles = []
        for rows, columns in self.cells:
            height, width = rows.stop - (rows.start or 0), columns.stop - columns.start
            matrices = (height, n, width) if first else (n, height, width)
            self.tiles.append(zero.new_empty(len(zero), n + 1, batch, *matrices))

    def spans(self, width: int, by_end: bool) -> Iterator[tuple[tuple, Row]]:
        """Each tile's cells within a matrix, and its part of the spans of `width`."""
        for cells, tile in zip(self.cells, self.tiles, strict=True):
            lines = tile[:, width:] if by_end else tile[:, : self.n - width + 1]
            yield (..., *cells), lines.select(4 if self.first else 3, self.n - width if by_end else width - 1)

    def children(self, width: int, by_end: bool) -> Iterator[Tensor]:
        """Each tile's part of the right (`by_end`) or left children of the spans of `width`, in order of the split."""
        for tile in self.tiles:
            lines = tile[:, width:] if by_end else tile[:, : self.n - width + 1]
            yield lines.narrow(4 if self.first else 3, self.n - width + 1 if by_end else 0, width - 1).flatten(1, 2)

    def store(self, width: int, by_end: bool, row: Row) -> None:
        for cells, spans in self.spans(width, by_end):
            spans.copy_(row[cells])


class Sweep:
    """One chart. Its arguments are in log space, and the values that it gives are in the semiring, times its unit."""

    def __init__(
        self,
        semiring: Log,
        words: list[Row],
        source_null: Float[Tensor, "component source batch"],
        rules: Float[Tensor, "component 2 batch"],
        target_words: int,
    ) -> None:
        """`words[a - 1]` is a terminal of `a` source words with the target nulls before it."""
        self.semiring = semiring
        _, self.n, self.batch, self.size, _ = words[0].shape
        unit, zero = words[0].new_zeros(2, semiring.components, 1, 1, 1, 1)
        unit[0].fill_(semiring.log_unit)
        zero[0].fill_(-inf)
        self.unit, self.zero = unit, semiring.lift(zero)
        self.words = [semiring.lift(word + unit) for word in words]
        self.source_null = semiring.lift(source_null)[..., None, None]
        # A product holds two units, and outside values arise below the diagonal too: the rule's factor removes both.
        upper = torch.ones(self.size, self.size, dtype=torch.bool, device=unit.device).triu(1)
        self.rules = semiring.lift(torch.where(upper, rules[..., None, None] - unit, zero)).split(1, 1)

        step = self.size if semiring.skips_triangle else TILE * ceil(self.size / TILE / MOST_TILES)
        self.tiles = [slice(start, min(start + step, self.size)) for start in range(0, target_words, step)]
        # By start, both hold X. By end, the first holds A + C and the second B + C.
        self.first, self.second = self._stacks()

    def inside(self) -> Iterator[tuple[Row, Row, Row]]:
        """Yields X, B + C and A + C for each source width from 1."""
        semiring, c = self.semiring, self.words[0]
        x = not_a = not_b = c
        for width in range(1, self.n + 1):
            if width > 1:
                c = semiring.flushed(semiring.times(c[:, 1:], self.source_null[:, : self.n - width + 1]))
                if width <= len(self.words):
                    semiring.add_to(c, self.words[width - 1])
                a, b = self._joined(width, inverted=False), self._joined(width, inverted=True)
                not_a, not_b = semiring.plus(b, c), semiring.plus(a, c)
                x = semiring.plus(a, not_a)
            self.first.store(width, False, x)
            self.second.store(width, False, x)
            self.first.store(width, True, not_b)
            self.second.store(width, True, not_a)
            yield x, not_a, not_b

    def outside(self, prefixes: Float[Tensor, "component source batch v"]) -> tuple[list[Row], Tensor]:
        """Given log outside values of X(0,t)[0,v]: those of `words`, and Z times each rule's count, in units²."""
        semiring, prefixes = self.semiring, self.semiring.lift(prefixes + self.unit[..., 0])
        first, second = self._stacks()
        for tile in (*first.tiles, *second.tiles):
            tile.copy_(self.zero[..., None])
        words, uses = [], self.zero[..., 0, 0].repeat(1, 2, self.batch)
        parent: Tensor | None = None
        for width in range(self.n, 0, -1):
            b = self._zeros(width)
            b[:, 0, :, 0] = prefixes[:, width - 1]
            self._collect(b, first, width, by_end=False)
            self._collect(b, second, width, by_end=False)
            a = b.clone()
            self._collect(a, first, width, by_end=True)
            self._collect(b, second, width, by_end=True)
            c = a.clone()
            self._collect(c, second, width, by_end=True)
            if parent is not None:
                semiring.add_to(c[:, 1:], semiring.times(parent, self.source_null[:, : self.n - width]))
            parent = semiring.flushed(c)
            if width <= len(self.words):
                words.insert(0, parent)
            # Every rule has one right child.
            for rule, inside, outside in ((0, self.second, second), (1, self.first, first)):
                for (_, values), (_, weights) in zip(
                    inside.spans(width, True), outside.spans(width, True), strict=True
                ):
                    spans = semiring.sum(semiring.times(values, weights).flatten(3), 3)
                    semiring.add_to(uses[:, rule], semiring.sum(spans, 1))
            if width > 1:
                self._push(a, width, first, second, inverted=False)
                self._push(b, width, first, second, inverted=True)
        return words, uses

    def _stacks(self) -> tuple[Stack, Stack]:
        layout = (self.zero, self.n, self.batch, self.size, self.tiles)
        return Stack(*layout, first=True), Stack(*layout, first=False)

    def _zeros(self, width: int) -> Row:
        return self.zero.expand(-1, self.n - width + 1, self.batch, self.size, self.size).contiguous()

    def _factors(self, first: Stack, second: Stack, width: int, inverted: bool) -> Iterator[tuple[Tensor, Tensor]]:
        return zip(first.children(width, by_end=inverted), second.children(width, by_end=not inverted), strict=True)

    def _joined(self, width: int, inverted: bool) -> Row:
        semiring, total = self.semiring, self._zeros(width)
        for tile, factors in zip(self.tiles, self._factors(self.first, self.second, width, inverted), strict=True):
            semiring.add_to(total.flatten(1, 2)[..., : tile.stop, tile.start :], semiring.product(*factors))
        return semiring.flushed(semiring.times(total, self.rules[inverted]))

    def _collect(self, total: Row, stack: Stack, width: int, by_end: bool) -> None:
        for cells, spans in stack.spans(width, by_end):
            self.semiring.add_to(total[cells], spans)

    def _push(self, outside: Row, width: int, first: Stack, second: Stack, inverted: bool) -> None:
        """Pass the outside values of the A or B spans of `width` down to their children."""
        semiring = self.semiring
        outside = semiring.flushed(semiring.times(outside, self.rules[inverted])).flatten(1, 2)
        insides = self._factors(self.first, self.second, width, inverted)
        for tile, factors, totals in zip(
            self.tiles, insides, self._factors(first, second, width, inverted), strict=True
        ):
            terms = semiring.product_backward(*factors, outside[..., : tile.stop, tile.start :])
            for total, term in zip(totals, terms, strict=True):
                semiring.add_to(total, term)
