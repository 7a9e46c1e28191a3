"""LGFN's inside and outside passes, one step for each source width.

A source span (s, t) is an upper-triangular matrix over target boundaries (u, v), and X = A + B + C:

    A(s,t) = straight · Σ_S X(s,S) @ (B + C)(S,t)
    B(s,t) = inverted · Σ_S X(S,t) @ (A + C)(s,S)
    C(s,t) = null(s) · C(s+1,t) + word(s,t)

B is A with the source read backwards. So each pair goes into the batch twice, as it is and mirrored, and one product
gives A for the first half of the batch and B for the second.

A pass is planned as operations in place on views of the sweep's own memory, so the plan can run again on other scores
of that size. Nothing here reads a value back from the device.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from math import inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.tensor.algebra import Log, Operation
from itgtorch.chart.backends.tensor.stack import Row, Tile, allocate, padded_size, tiles, uninitialised, window
from itgtorch.chart.backends.tensor.totals import Totals


class Sweep:
    """The chart of `batch` pairs of n × m words, with terminals of up to `tallest` source words.

    It takes values in log space, with the dtype and device of `like`, and gives them in the semiring, times its unit.
    """

    def __init__(self, semiring: Log, batch: int, n: int, m: int, tallest: int, like: Tensor) -> None:
        self.semiring, self.batch, self.n = semiring, batch, n
        size, device = padded_size(m), like.device
        unit, zero = like.new_zeros(2, semiring.components, 1, 1, 1, 1)
        unit[0].fill_(semiring.log_unit)
        zero[0].fill_(-inf)
        self.log_unit, self.log_zero = unit, zero
        self.tiles = [Tile(*[range(m + 1)] * 3)] if semiring.skips_triangle else tiles(m, semiring.gemm)
        new = partial(uninitialised, unit.to(semiring.dtype))
        self.words = [new(n - extra, batch, size, size) for extra in range(tallest)]
        self.source_null, self.rules = new(n, batch, 1, 1), new(1, 2 * batch, size, size)
        self.prefixes, self.c = new(n, batch, size), new(n, batch, size, size)  # C is held by its end
        self.x, self.right, self.spare = (new(n, 2 * batch, size, size) for _ in range(3))
        self.stacks = allocate(self.x, n, 2 * batch, self.tiles)
        self.backwards = torch.arange(2 * n - 1, -1, -1, device=device)
        self.keeps_plans = False  # which pays only if it runs again
        self.plans: dict[int | str, list[Operation]] = {}

    def lifted(self, logs: Row) -> Row:
        return self.semiring.lift(logs + self.log_unit)

    def load(
        self,
        words: Iterable[Row],
        source_null: Float[Tensor, "component source batch"],
        rules: Float[Tensor, "component 2 batch"],
    ) -> None:
        """`words` are the terminals of each shape with the target nulls before them, already `lifted`."""
        semiring = self.semiring
        for own in self.words:
            semiring.clear(own)()
        for word in words:
            semiring.add_to(self.words[self.n - word.shape[1]], word)
        self.source_null.copy_(semiring.lift(source_null)[..., None, None])
        # A product holds two units, and outside values arise below the diagonal too: the rule's factor removes both.
        upper = torch.ones(self.rules.shape[-2:], dtype=torch.bool, device=rules.device).triu(1)
        rules = rules.flatten(1)[:, None, :, None, None] - self.log_unit
        self.rules.copy_(semiring.lift(torch.where(upper, rules, self.log_zero)))

    def inside(self) -> Iterator[int]:
        """Yields each source width from 1 when its spans are done. `prefixes` gathers X(0,t)[0,v]."""
        for width in range(1, self.n + 1):
            self._run(width, self._inside_step(width))
            yield width

    def spans(self, width: int) -> tuple[Row, Row, Row]:
        """X, B + C and A + C of the width just done, until the next overwrites them."""
        x, right, _ = self._rows(width)
        return x[:, :, : self.batch], right[:, :, : self.batch], right[:, :, self.batch :].flip(1)

    def outside(self, prefixes: Float[Tensor, "component source batch v"]) -> tuple[list[Row], Tensor]:
        """Given log outside values of X(0,t)[0,v]: those of the words, and Z times each rule's count, in units².

        The outside values take the place of `words` and `prefixes`.
        """
        semiring = self.semiring
        self.prefixes.copy_(self.lifted(prefixes[..., None])[..., 0])
        self._run("outside", self._outside_pass())
        by_start = semiring.sum(self.totals.uses, 2).unflatten(1, (self.n, 2, self.batch))
        return self.words, semiring.sum(by_start, 1)

    def _run(self, name: int | str, operations: Iterable[Operation]) -> None:
        if self.keeps_plans and name not in self.plans:
            self.plans[name] = list(operations)
        for operation in self.plans.get(name, operations):
            operation()

    def _rows(self, width: int) -> tuple[Row, Row, Row]:
        starts = self.n - width + 1
        return self.x[:, :starts], self.right[:, :starts], self.spare[:, :starts]

    def _inside_step(self, width: int) -> Iterator[Operation]:
        semiring, (x, right, _), c = self.semiring, self._rows(width), self.c[:, width - 1 :]
        yield semiring.clear(x)
        if width == 1:
            yield partial(c.copy_, self.words[0])
        else:
            yield partial(semiring.multiply, c, self.source_null[:, : self.n - width + 1])
            if width <= len(self.words):
                yield partial(semiring.add_to, c, self.words[width - 1])
            for tile, (first, second) in zip(self.tiles, self.stacks, strict=True):
                total = window(x, tile.u, tile.v)
                product = semiring.laid_out(self.spare, *total.shape[1:])
                yield from semiring.product(first.children(width), second.children(width), product)
                yield partial(semiring.add_to, total, product)
            yield partial(semiring.multiply, x, self.rules)
        # From x = (A, B), by way of x = (A + C, B) and right = (B, A + C), to x = (X, X) and right = (B + C, A + C).
        yield partial(semiring.add_to, x[:, :, : self.batch], c)
        yield from self._mirror(x, right)
        yield partial(semiring.add_to, x, right)
        yield partial(semiring.add_to, right[:, :, : self.batch], c)
        yield partial(self.prefixes[:, width - 1].copy_, x[:, 0, : self.batch, 0])
        for first, second in self.stacks:
            yield partial(first.spans(width).copy_, first.cells(x))
            yield partial(second.spans(width).copy_, second.cells(right))

    @cached_property
    def totals(self) -> Totals:
        return Totals(self.semiring, self.stacks, self.x)

    def _outside_pass(self) -> Iterator[Operation]:
        yield self.semiring.clear(self.c)
        yield from self.totals.clear()
        for width in range(self.n, 0, -1):
            yield from self._outside_step(width)

    def _outside_step(self, width: int) -> Iterator[Operation]:
        semiring, (x, right, mirrored), c = self.semiring, self._rows(width), self.c[:, width - 1 :]
        yield semiring.clear(x)
        yield partial(x[:, 0, : self.batch, 0].copy_, self.prefixes[:, width - 1])
        if width < self.n:
            yield from self.totals.collect(x, width, first=True)
        yield partial(right.copy_, x)
        if width < self.n:
            yield from self.totals.collect(right, width, first=False)
            yield partial(semiring.multiply, c[:, 1:], self.source_null[:, : self.n - width])
        yield from self._mirror(right, mirrored)
        yield partial(semiring.add_to, c, right[:, :, : self.batch])
        yield partial(semiring.add_to, c, mirrored[:, :, : self.batch])
        if width <= len(self.words):
            yield partial(self.words[width - 1].copy_, c)
        if width > 1:
            yield partial(semiring.add_to, x, mirrored)
            yield partial(semiring.multiply, x, self.rules)
            yield from self.totals.push(x, width)

    def _mirror(self, row: Row, out: Row) -> Iterator[Operation]:
        """Swap the halves of the batch and reverse the starts, which takes each span to its mirror image."""
        halves = 2 * row.shape[1]
        order = self.backwards[-halves:]
        for own, other in zip(row.unbind(), out.unbind(), strict=True):
            yield partial(torch.index_select, own.view(halves, -1), 0, order, out=other.view(halves, -1))
