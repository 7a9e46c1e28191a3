"""The outside values of the spans that the outside pass has yet to reach, summed over their parents so far."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate

from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.tensor.algebra import Log, Operation
from itgtorch.chart.tensor.stack import Factor, Row, Stack, uninitialised, window


class Totals:
    """Plans the work on them. Each stack's totals lie as its `children` of the last parents do, but without gaps.

    A CPU's batched product is fast only into contiguous memory, and every width has another shape. So before a product,
    the totals that are still open, all but those of the widest children, move to a place of the right size.
    """

    def __init__(self, semiring: Log, stacks: list[tuple[Stack, Stack]], words: Row) -> None:
        """`words` is any row of width 1."""
        _, self.n, self.batch, _, _ = words.shape
        self.semiring, self.stacks = semiring, stacks
        self.held: dict[Stack, Factor] = {}

        # The places lie in a line, with one gap. Moving each in turn into the gap takes that to the other end.
        self.turns = [(stack, other) for both in stacks for stack, other in (both, both[::-1])]
        sizes = [self.n**2 // 4 * self.batch * stack.size for stack, _ in self.turns]
        gap = max(sizes, default=0)
        memory = uninitialised(words, sum(sizes) + gap)
        self.places = {
            stack: (memory[:, start:], memory[:, start + gap :])
            for (stack, _), start in zip(self.turns, accumulate(sizes, initial=0), strict=False)
        }

        # Each use of a rule has one child of each kind. A tile counts the kind that is quicker to multiply.
        counted = [max(both, key=lambda stack: stack.size) for both in stacks]
        self.uses: Float[Tensor, "component span place"] = uninitialised(
            words, self.n * self.batch, sum(stack.size for stack in counted)
        )
        self.uses_of = dict(zip(counted, self.uses.split_with_sizes([stack.size for stack in counted], 2), strict=True))

    def push(self, parents: Row, width: int) -> Iterator[Operation]:
        """Pass the outside values of the products of `width` down to their children."""
        semiring, later = self.semiring, width % 2
        for stack, other in self.turns[::-1] if later else self.turns:
            siblings, rows = other.children(width), len(stack.middle)
            _, spans, splits, _ = siblings.shape
            totals = semiring.laid_out(self.places[stack][later], spans, splits, len(stack.outer))
            # The last start, or the first end, had no wider parent.
            yield semiring.clear(totals.narrow(1, -self.batch if stack.first else 0, self.batch))
            if width < self.n:
                continued = totals.narrow(1, 0 if stack.first else self.batch, spans - self.batch)
                yield partial(continued.copy_, self.held[stack].narrow(2, 0 if stack.first else rows, splits))
            outside = window(parents, other.outer, stack.outer, transposed=stack.first)
            yield from semiring.product_backward(siblings, outside, totals, stack.first)
            self.held[stack] = totals

    def collect(self, row: Row, width: int, first: bool) -> Iterator[Operation]:
        """Add the finished totals of the left (`first`) or right children of `width` to their row.

        Their inside times outside goes to `uses`.
        """
        children = row[:, :-1] if first else row[:, 1:]
        for both in self.stacks:
            stack = both[not first]
            rows = len(stack.middle)
            outside = self.held[stack].narrow(2, -rows if first else 0, rows)
            yield partial(self.semiring.add_to, stack.cells(children), outside)
            if stack in self.uses_of:
                inside = stack.widest_children(width + 1)
                uses = self.uses_of[stack].narrow(1, 0, inside.shape[1]).view(inside.shape)
                yield partial(self.semiring.add_times, uses, inside, outside)
