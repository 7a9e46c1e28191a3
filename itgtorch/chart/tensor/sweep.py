"""LGFN's inside and outside passes, one step for each source width.

A source span (s, t) is an upper-triangular matrix over target boundaries (u, v), and X = A + B + C:

    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S (A + C)(S,t) @ X(s,S)
    C(s,t) = null(s) · C(s+1,t) + word(s,t)

Nothing here reads a value back from the device.
"""

from collections.abc import Iterator
from math import inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.tensor.algebra import Log
from itgtorch.chart.tensor.stack import Row, Stack, Stacks, Tile, allocate, halves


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
        self.tiles = [Tile(*[slice(0, target_words + 1)] * 3)] if semiring.skips_triangle else halves(target_words)
        # By start, both hold X. By end, the first factors are A + C and the second B + C.
        self.insides = allocate(self.zero, self.n, self.batch, self.tiles)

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
            for stacks, right_child in zip(self.insides, (not_b, not_a), strict=True):
                for stack in stacks:
                    stack.spans(width, by_end=False).copy_(stack.cells(x))
                    stack.spans(width, by_end=True).copy_(stack.cells(right_child))
            yield x, not_a, not_b

    def outside(self, prefixes: Float[Tensor, "component source batch v"]) -> tuple[list[Row], Tensor]:
        """Given log outside values of X(0,t)[0,v]: those of `words`, and Z times each rule's count, in units²."""
        semiring, prefixes = self.semiring, self.semiring.lift(prefixes + self.unit[..., 0])
        outsides = firsts, seconds = allocate(self.zero, self.n, self.batch, self.tiles)
        for stack in (*firsts, *seconds):
            stack.values.copy_(self.zero[..., None])
        words: list[Row] = []
        parent = None
        for width in range(self.n, 0, -1):
            x = self._zeros(width)
            x[:, 0, :, 0] = prefixes[:, width - 1]
            self._collect(x, firsts + seconds, width, by_end=False)
            a = self._collect(x.clone(), firsts, width, by_end=True)
            b = self._collect(x, seconds, width, by_end=True)
            c = self._collect(a.clone(), seconds, width, by_end=True)
            if parent is not None:
                semiring.add_to(c[:, 1:], semiring.times(parent, self.source_null[:, : self.n - width]))
            parent = semiring.flushed(c)
            if width <= len(self.words):
                words.insert(0, parent)
            if width > 1:
                self._push(a, width, outsides, inverted=False)
                self._push(b, width, outsides, inverted=True)
        uses = [self._right_children(self.insides[side], outsides[side]) for side in (1, 0)]
        return words, torch.stack(uses, 1)

    def _zeros(self, width: int) -> Row:
        return self.zero.expand(-1, self.n - width + 1, self.batch, self.size, self.size).contiguous()

    def _factors(self, stacks: Stacks, width: int, inverted: bool) -> list[tuple[Tensor, Tensor]]:
        """For each tile. The left child comes first in the target under a straight rule, and second otherwise."""
        return [
            (first.children(width, by_end=inverted), second.children(width, by_end=not inverted))
            for first, second in zip(*stacks, strict=True)
        ]

    def _joined(self, width: int, inverted: bool) -> Row:
        semiring, total = self.semiring, self._zeros(width)
        for tile, factors in zip(self.tiles, self._factors(self.insides, width, inverted), strict=True):
            semiring.add_to(total.flatten(1, 2)[..., tile.u, tile.v], semiring.product(*factors))
        return semiring.flushed(semiring.times(total, self.rules[inverted]))

    def _collect(self, total: Row, stacks: list[Stack], width: int, by_end: bool) -> Row:
        for stack in stacks:
            self.semiring.add_to(stack.cells(total), stack.spans(width, by_end))
        return total

    def _push(self, outside: Row, width: int, outsides: Stacks, inverted: bool) -> None:
        """Pass the outside values of the A or B spans of `width` down to their children."""
        semiring = self.semiring
        outside = semiring.flushed(semiring.times(outside, self.rules[inverted])).flatten(1, 2)
        factors, totals = (self._factors(stacks, width, inverted) for stacks in (self.insides, outsides))
        for tile, own_factors, own_totals in zip(self.tiles, factors, totals, strict=True):
            terms = semiring.product_backward(*own_factors, outside[..., tile.u, tile.v])
            for total, term in zip(own_totals, terms, strict=True):
                semiring.add_to(total, term)

    def _right_children(self, insides: list[Stack], outsides: list[Stack]) -> Float[Tensor, "component batch"]:
        """Inside times outside, summed over the spans held by end. Each use of a rule has one such child."""
        semiring, total = self.semiring, self.zero[..., 0, 0, 0].repeat(1, self.batch)
        for inside, outside in zip(insides, outsides, strict=True):
            for end in range(1, self.n + 1):
                values, weights = (stack.values[:, end, :, self.n - end :].flatten(2) for stack in (inside, outside))
                semiring.add_to(total, semiring.sum(semiring.times(values, weights), 2))
        return total
