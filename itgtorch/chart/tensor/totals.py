"""The outside values of the spans that the outside pass has yet to reach, summed over their parents so far."""

from collections.abc import Iterator
from functools import partial

from torch import Tensor

from itgtorch.chart.tensor.algebra import Log, Operation
from itgtorch.chart.tensor.stack import Factor, Row, Stack, uninitialised, window


class Totals:
    """Plans the work on them. Each stack's totals lie as its `children` of the last parents do, but without gaps.

    A CPU's batched product is fast only into contiguous memory, and every width has another shape. So before a
    product, the totals that are still open, all but those of the widest children, move to a free buffer.
    """

    def __init__(self, semiring: Log, stacks: list[tuple[Stack, Stack]], n: int, batch: int, like: Tensor) -> None:
        self.semiring, self.stacks, self.batch = semiring, stacks, batch
        largest = max((stack.size for both in stacks for stack in both), default=0)
        self.free = list(uninitialised(like, 2 * len(stacks) + 1, n * n // 4 * batch * largest).unbind(1))
        self.held: dict[Stack, tuple[Tensor, Factor]] = {}
        self.sizes = [second.size for _, second in stacks]
        self.uses = uninitialised(like, n * batch, sum(self.sizes))

    def push(self, parents: Row, width: int) -> Iterator[Operation]:
        """Pass the outside values of the products of `width` down to their children."""
        semiring = self.semiring
        for first, second in self.stacks:
            outside, rows = window(parents, first.outer, second.outer), len(first.middle)
            for stack, other in ((first, second), (second, first)):
                siblings, buffer = other.children(width), self.free.pop()
                totals = semiring.laid_out(buffer, siblings.shape[1], siblings.shape[2], len(stack.outer))
                # The last start, or the first end, had no wider parent.
                yield semiring.clear(totals.narrow(1, -self.batch if stack.first else 0, self.batch))
                if stack in self.held:
                    spent, earlier = self.held[stack]
                    self.free.append(spent)
                    own = totals.narrow(1, 0 if stack.first else self.batch, earlier.shape[1])
                    yield partial(own.copy_, earlier.narrow(2, 0 if stack.first else rows, own.shape[2]))
                yield from semiring.product_backward(siblings, outside, totals, stack.first)
                self.held[stack] = buffer, totals

    def collect_left(self, row: Row) -> Iterator[Operation]:
        """Add the totals of the widest left children, which have no parents to come, to `row`."""
        for first, _ in self.stacks:
            rows = len(first.middle)
            yield partial(self.semiring.add_to, first.cells(row), self.held[first][1].narrow(2, -rows, rows))

    def collect_right(self, row: Row, width: int) -> Iterator[Operation]:
        """Likewise for the right children, whose inside times outside also goes to `uses`."""
        all_uses = self.uses[:, : row.shape[1] * self.batch].split_with_sizes(self.sizes, 2)
        for (_, second), uses in zip(self.stacks, all_uses, strict=True):
            outside = self.held[second][1].narrow(2, 0, len(second.middle))
            inside = second.spans(width)[:, self.batch :]
            yield partial(self.semiring.add_to, second.cells(row), outside)
            yield partial(self.semiring.add_times, uses.view(inside.shape), inside, outside)
