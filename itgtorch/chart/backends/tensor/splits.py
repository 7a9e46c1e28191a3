"""The sum over a wide join's source splits, as one matrix product: Σ_S first(S) @ second(S).

The split S and the target boundary between the children, `middle`, together are the product's inner dimension.
`StackedSplits` copies the children side by side for each product. `InPlaceSplits` stores them so that they already lie
that way.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.tensor.probability import Probability
from itgtorch.chart.backends.tensor.products import Row, matmul
from itgtorch.chart.schedule.normal_form import Join
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.semirings import Semiring

Factor = Float[Tensor, "component start batch split_and_middle boundary"]

SMALLEST_HALVED = 16  # boundaries; a smaller matrix is multiplied whole sooner than in two halves
HUGE_PAGE_BYTES = 4 << 20


def _left_widths(schedule: Schedule, join: Join, width: int) -> range:
    """Those at which both children have a source word."""
    left, right = (max(int(schedule.form.operands[child].fewest), 1) for child in (join.left, join.right))
    return range(left, width - right + 1)


class StackedSplits:
    """The plain twin. Autograd keeps each product's copies, which take O(N³M²) memory in all."""

    def __init__(self, semiring: Semiring, schedule: Schedule, n: int) -> None:
        self.semiring, self.schedule, self.form, self.n = semiring, schedule, schedule.form, n
        self.rows: dict[tuple[int, int], Row] = {}

    def store(self, operand: int, width: int, row: Row) -> None:
        self.rows[operand, width] = row

    def product(self, join: Join, width: int) -> Row | None:
        starts, splits = (
            self.schedule.join_starts(join, self.n, width),
            _left_widths(self.schedule, join, width),
        )
        if not splits or not starts:
            return None

        def spans(operand: int, size: int, start: int) -> Row:
            first = self.schedule.starts(operand, self.n, size).start
            return self.rows[operand, size].narrow(1, start - first, len(starts))

        left = [spans(join.left, split, starts.start) for split in splits]
        right = [spans(join.right, width - split, starts.start + split) for split in splits]
        first, second = (right, left) if join.inverted else (left, right)
        return self.semiring._settled(matmul(self.semiring, torch.cat(first, -1), torch.cat(second, -2)))


class Role(NamedTuple):
    """An operand in one place of a product."""

    operand: int
    is_left: bool  # in the source
    is_first: bool  # in the target, and so in the product


class _Lines:
    """Memory for matrices in lines, [component, line, batch, place, middle, outer], and for their gradients.

    A matrix is held with `middle` as its rows, so a first factor is transposed. It is held in two halves of `middle`,
    each with only the columns that are not zero, which saves half the work and a quarter of the memory.
    """

    def __init__(self, lines: range, places: int, is_first: bool, like: Row) -> None:
        self.lines, self.places, self.is_first = lines, places, is_first
        components, _, pairs, size, _ = like.shape
        middles = [range(size // 2), range(size // 2, size)] if size >= SMALLEST_HALVED else [range(size)]
        self.halves = [(middle, range(middle.stop) if is_first else range(middle.start, size)) for middle in middles]
        self.values = [_allocate(like, components, len(lines), pairs, places, *map(len, half)) for half in self.halves]
        self.gradients: list[Tensor] = []

    def parts(self, row: Row) -> list[Factor]:
        """The parts of a row that the halves hold, as they hold them."""
        row = row.mT if self.is_first else row
        return [row[..., middle.start : middle.stop, outer.start : outer.stop] for middle, outer in self.halves]

    def totals(self) -> list[Tensor]:
        """The gradients that the parents have sent so far, laid out as `values`."""
        self.gradients = self.gradients or [_allocate(half, *half.shape, zeroed=True) for half in self.values]
        return self.gradients


class _Stack(NamedTuple):
    """One operand's matrices in one role, so that the children of a whole row are a view.

    Left children fill line r from its front with the spans that start at r. Right children fill it from its back with
    those that end at r. So one stack of each kind can share their lines. For a source of four words:

        line 0    left (0,1)  left (0,2)  left (0,3)  left (0,4)
        line 1    left (1,2)  left (1,3)  left (1,4)  right (0,1)       Span (1,4) has the first two of line 1
        line 2    left (2,3)  left (2,4)  right (0,2) right (1,2)       as its left children, and the last two of
        line 3    left (3,4)  right (0,3) right (1,3) right (2,3)       line 4 as their siblings, in the same order.
        line 4    right (0,4) right (1,4) right (2,4) right (3,4)
    """

    memory: _Lines
    is_left: bool

    def view(self, halves: list[Tensor], starts: range, width: int, sizes: range) -> list[Factor]:
        """For the spans of `width` at `starts`, the children of these `sizes`, in the order of their splits."""
        line = starts.start + (0 if self.is_left else width) - self.memory.lines.start
        place = sizes.start - 1 if self.is_left else self.memory.places + 1 - sizes.stop
        return [half.narrow(1, line, len(starts)).narrow(3, place, len(sizes)).flatten(3, 4) for half in halves]


class InPlaceSplits:
    """Takes O(N²M²) memory, with the outside pass too, and allows one backward pass.

    Autograd cannot follow writes into a stack. So `_Store` and `_Product` hand the gradients over through the stack
    itself, and autograd sees only an empty *token* that passes from one to the other, which makes it call them in
    order.
    """

    def __init__(self, semiring: Semiring, schedule: Schedule, n: int) -> None:
        self.semiring, self.schedule, self.form, self.n = semiring, schedule, schedule.form, n
        self.roles = sorted({role for join in schedule.wide_joins for role in _roles(join)})
        self.stacks: dict[Role, _Stack] = {}
        self.tokens: dict[int, Tensor] = {}  # by operand

    def store(self, operand: int, width: int, row: Row) -> None:
        roles = [role for role in self.roles if role.operand == operand]
        if roles and 0 < width < self.n:
            for role in roles:
                self.stacks[role] = self.stacks.get(role) or self._new_stack(role, row)
            stacks, starts = [self.stacks[role] for role in roles], self.schedule.starts(operand, self.n, width)
            self.tokens[operand] = _Store.apply(row, self.tokens.get(operand), stacks, starts, width)

    def product(self, join: Join, width: int) -> Row | None:
        starts, splits = self.schedule.join_starts(join, self.n, width), _left_widths(self.schedule, join, width)
        if not splits or not starts:
            return None
        sizes = {True: splits, False: range(width - splits[-1], width - splits[0] + 1)}
        factors = [(self.stacks[role], starts, width, sizes[role.is_left]) for role in _roles(join)]
        return self.semiring._settled(
            _Product.apply(self.tokens[join.left], self.tokens[join.right], self.semiring, *factors)
        )

    def _new_stack(self, role: Role, like: Row) -> _Stack:
        own = self.form.operands[role.operand]
        lines = range(1) if own.opens else range(self.n, self.n + 1) if own.closes else range(self.n + 1)
        taken = [stack.memory for stack in self.stacks.values() if stack.is_left == role.is_left]
        memories = (stack.memory for stack in self.stacks.values() if stack.memory not in taken)
        shared = next((each for each in memories if (each.lines, each.is_first) == (lines, role.is_first)), None)
        return _Stack(shared or _Lines(lines, self.n, role.is_first, like), role.is_left)


def _roles(join: Join) -> list[Role]:
    """Of the first factor and of the second."""
    left, right = Role(join.left, True, not join.inverted), Role(join.right, False, join.inverted)
    return [right, left] if join.inverted else [left, right]


class _Store(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, row: Row, _token: Tensor | None, stacks: list[_Stack], starts: range, width: int) -> Tensor:
        ctx.stacks, ctx.where, ctx.shape = stacks, (starts, width, range(width, width + 1)), row.shape
        for stack in stacks:
            for place, part in zip(stack.view(stack.memory.values, *ctx.where), stack.memory.parts(row), strict=True):
                place.copy_(part)
        return row.new_empty(0)

    @staticmethod
    def backward(ctx: Any, token: Tensor) -> tuple[Tensor | None, ...]:
        row = token.new_zeros(ctx.shape)
        for stack in ctx.stacks:
            for total, part in zip(stack.view(stack.memory.totals(), *ctx.where), stack.memory.parts(row), strict=True):
                part.add_(total)
        return row, None, None, None, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _left: Tensor, _right: Tensor, semiring: Semiring, *factors: Any) -> Row:
        ctx.semiring, ctx.factors = semiring, factors
        return _by_halves(semiring, *(stack.view(stack.memory.values, *where) for stack, *where in factors))

    @staticmethod
    def backward(ctx: Any, outside: Row) -> tuple[None, ...]:
        first, second = (stack.view(stack.memory.values, *where) for stack, *where in ctx.factors)
        first_totals, second_totals = (stack.view(stack.memory.totals(), *where) for stack, *where in ctx.factors)
        if isinstance(ctx.semiring, Probability):
            for a, b, a_total, b_total in zip(first, second, first_totals, second_totals, strict=True):
                part = outside[..., : a.shape[-1], -b.shape[-1] :]
                a_total.add_(ctx.semiring.factor_gradient(b, part.mT))
                b_total.add_(ctx.semiring.factor_gradient(a, part))
        else:
            with torch.enable_grad():
                first, second = ([half.detach().requires_grad_() for half in side] for side in (first, second))
                gradients = torch.autograd.grad(_by_halves(ctx.semiring, first, second), first + second, outside)
            for total, gradient in zip(first_totals + second_totals, gradients, strict=True):
                total.add_(gradient)
        return (None,) * 5


def _by_halves(semiring: Semiring, first: list[Factor], second: list[Factor]) -> Row:
    """The early middles reach only the upper rows, and the late ones only the right columns:

    | early  early + late |
    |  zero      late     |
    """
    *earlier, late = (matmul(semiring, a.mT, b) for a, b in zip(first, second, strict=True))
    if not earlier:
        return late
    early, cut = earlier[0], earlier[0].shape[-2]
    product = early[..., 1:2, :1].repeat(1, 1, 1, *[early.shape[-1]] * 2)  # a cell under the diagonal is zero
    product[..., :cut, :cut], product[..., cut:, cut:] = early[..., :cut], late[..., cut:, :]
    product[..., :cut, cut:] = semiring.plus(early[..., cut:], late[..., :cut, :])
    return product


def _allocate(like: Tensor, *shape: int, zeroed: bool = False) -> Tensor:
    if like.is_cpu and np.prod(shape) * like.element_size() >= HUGE_PAGE_BYTES:
        # NumPy asks for huge pages. Faulting a stack in by small ones would take longer than its products.
        return torch.from_numpy((np.zeros if zeroed else np.empty)(shape, like.new_empty(0).numpy().dtype))
    return like.new_zeros(shape) if zeroed else like.new_empty(shape)
