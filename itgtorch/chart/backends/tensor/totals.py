"""The outside values of the spans that the outside pass has yet to reach, summed over their parents so far."""

from collections.abc import Iterator
from functools import partial
from itertools import accumulate

from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.tensor.algebra import Log, Operation
from itgtorch.chart.backends.tensor.stack import BLANKS, Factor, Row, Stack, uninitialised, window


class Totals:
    """Plans the work on them. Each stack's totals lie as its `children` of the last parents do, but without gaps.

    A CPU's batched product is fast only into contiguous memory, and every width has another shape. So every few steps
    the totals that are still open move to a place of the right size. In between, those that have closed keep their
    rows, and are multiplied by blanks.
    """

    def __init__(self, semiring: Log, stacks: list[tuple[Stack, Stack]], words: Row) -> None:
        """`words` is any row of width 1."""
        _, self.n, self.batch, _, _ = words.shape
        self.semiring, self.stacks = semiring, stacks
        self.rooms: dict[Stack, Factor] = {}  # with the starts, or the ends, of every width until the next move
        self.held: dict[Stack, Factor] = {}  # the part of a room that the last parents used

        # The places lie in a line, with one gap. Moving each in turn into the gap takes that to the other end.
        self.turns = [(stack, other) for both in stacks for stack, other in (both, both[::-1])]
        sizes = [(self.n + BLANKS) ** 2 // 4 * self.batch * stack.size for stack, _ in self.turns]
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

    def clear(self) -> Iterator[Operation]:
        return map(self.semiring.clear, [self.uses, *(stack.blanks() for stack, _ in self.turns)])

    def push(self, parents: Row, width: int) -> Iterator[Operation]:
        """Pass the outside values of the products of `width` down to their children."""
        moves, closed = divmod(self.n - width, BLANKS + 1)
        for stack, other in self.turns[::-1] if moves % 2 else self.turns:
            if not closed:
                yield from self._move(stack, width, self.places[stack][moves % 2])
            siblings = other.children(width, closed)
            totals = self.held[stack] = _end(self.rooms[stack], 1, siblings.shape[1], front=stack.first)
            outside = window(parents, other.outer, stack.outer, transposed=stack.first)
            yield from self.semiring.product_backward(siblings, outside, totals, stack.first)

    def _move(self, stack: Stack, width: int, place: Tensor) -> Iterator[Operation]:
        reached, fresh = (self.n - width) * self.batch, min(BLANKS + 1, width - 1) * self.batch
        rows = (width - 1) * len(stack.middle)
        room = self.rooms[stack] = self.semiring.laid_out(place, reached + fresh, rows, len(stack.outer))
        yield self.semiring.clear(_end(room, 1, fresh, front=not stack.first))  # these had no wider parent
        if reached:
            yield partial(_end(room, 1, reached, stack.first).copy_, _end(self.held[stack], 2, rows, stack.first))

    def collect(self, row: Row, width: int, first: bool) -> Iterator[Operation]:
        """Add the finished totals of the left (`first`) or right children of `width` to their row.

        Their inside times outside goes to `uses`.
        """
        children = row[:, :-1] if first else row[:, 1:]
        for both in self.stacks:
            stack = both[not first]
            rows = len(stack.middle)
            outside = _end(_end(self.held[stack], 2, width * rows, first), 2, rows, not first)
            yield partial(self.semiring.add_to, stack.cells(children), outside)
            if stack in self.uses_of:
                inside = stack.widest_children(width + 1)
                uses = self.uses_of[stack].narrow(1, 0, inside.shape[1]).view(inside.shape)
                yield partial(self.semiring.add_times, uses, inside, outside)


def _end(totals: Factor, dim: int, length: int, front: bool) -> Factor:
    return totals.narrow(dim, 0 if front else -length, length)
