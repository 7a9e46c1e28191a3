"""The inside pass of any grammar in any semiring: CKY over the source, with the target inside the matrices.

A source span (s, t) is an upper-triangular matrix over target boundaries (u, v). With S running from s to t:

    operand(s,t)       = Σ its leaves(s,t) + Σ its joins(s,t)
    straight join(s,t) = rule(s,t) · Σ_S left(s,S) @ right(S,t)
    inverted join(s,t) = rule(s,t) · Σ_S right(S,t) @ left(s,S)

A *row* holds all the spans of one source width, so there is one step for each width. Autograd is the outside pass.
Nothing here reads a value back from the device.
"""

from collections.abc import Iterator
from functools import reduce
from math import inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.leaves import chart_words, leaf_rows, root_ends, rule_rows
from itgtorch.chart.backends.tensor.loops import Term, solve_loop
from itgtorch.chart.backends.tensor.products import Row, matmul
from itgtorch.chart.backends.tensor.splits import InPlaceSplits, StackedSplits
from itgtorch.chart.schedule.normal_form import LONGEST_BLOCK, ROOTS, SOURCE_NULL, Join
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.chart.scores import Scores
from itgtorch.semirings import Semiring


class Sweep:
    """The chart of a batch. Several `scores` go to the semiring's `convert` side by side.

    `keep` keeps every row, to read derivations from. A sweep allows one backward pass, unless it is `plain`.
    """

    def __init__(
        self, semiring: Semiring, schedule: Schedule, *scores: Scores, keep: bool = False, plain: bool = False
    ) -> None:
        self.semiring, self.schedule, self.form, self.scores, self.keep = (
            semiring,
            schedule,
            schedule.form,
            scores,
            keep,
        )
        self.n, self.m = chart_words(scores[0], self.form)
        self.leaves = [
            {width: semiring.convert(*(rows[width] for rows in kind)) for width in kind[0]}
            for kind in zip(*(leaf_rows(each, self.form) for each in scores), strict=True)
        ]
        self.rules = [[rule_rows(each.rules[inverted], each, self.form) for each in scores] for inverted in range(2)]
        self.zero = self._constant(-inf).detach().expand(-1, -1, -1, self.m + 1, self.m + 1)
        self.rows: list[dict[int, Row]] = [{} for _ in self.form.operands]  # by operand, then by width
        self.splits = (StackedSplits if plain else InPlaceSplits)(semiring, schedule, self.n)
        self.done: dict[tuple[Join, int | None], Row | None] = {}  # this width's products, which operands share

    def inside(self) -> Float[Tensor, "component batch"]:
        """Fill the chart, and give the sum over each pair's derivations."""
        for width in range(self.n + 1):
            self.done.clear()
            for group in self.schedule.groups:
                operands = [operand for operand in group if self._starts(operand, width)]
                rows, loop = {}, []
                for operand in operands:
                    own = self.form.operands[operand]
                    terms = [self.leaves[kind].get(width) for kind in own.leaves]
                    for join in (self.form.joins[number] for number in own.joins):
                        terms.append(self._inner_splits(join, width))
                        for split, children in self._edge_splits(join, width, operands):
                            if any(isinstance(child, int) for child in children):
                                loop.append(Term(operand, (join, split), *children))
                            else:
                                terms.append(self._one_split(join, width, split))
                    rows[operand] = self._sum(terms, len(self._starts(operand, width)))
                if loop:
                    rows = solve_loop(self.semiring, rows, loop, self.zero)
                for operand, row in rows.items():
                    self._store(operand, width, row)
        return self._total()

    def _inner_splits(self, join: Join, width: int) -> Row | None:
        """The join's sum over s < S < t, where both children are narrower than the parent, times its rule."""
        if (join, None) not in self.done:
            if join in self.schedule.wide_joins:
                row = self.splits.product(join, width)
            else:  # one child has at most a few words
                splits = (k for k in self.rows[join.left] if 0 < k < width and width - k in self.rows[join.right])
                terms = [self._one_split(join, width, split) for split in splits]
                row = self._sum(terms) if any(term is not None for term in terms) else None
            if row is not None and join.scored:
                starts = self.schedule.join_starts(join, self.n, width)
                rules = (rows[width] for rows in self.rules[join.inverted])
                rule = self.semiring.convert(*(r if len(r) == 1 else r[starts.start : starts.stop] for r in rules))
                row = self.semiring._settled(self.semiring.times(row, rule))
            self.done[join, None] = row
        return self.done[join, None]

    def _one_split(self, join: Join, width: int, split: int) -> Row | None:
        """The join's product where the left child has `split` source words."""
        if (join, split) not in self.done:
            starts = self.schedule.join_starts(join, self.n, width)
            left = self._spans(join.left, split, starts)
            right = self._spans(join.right, width - split, range(starts.start + split, starts.stop + split))
            if left is None or right is None:
                return None
            if self._is_source_null(join.left):  # its matrix is a multiple of the identity
                product = self.semiring.times(left[..., :1, :1], right)
            elif self._is_source_null(join.right):
                product = self.semiring.times(left, right[..., :1, :1])
            else:
                product = matmul(self.semiring, *((right, left) if join.inverted else (left, right)))
            self.done[join, split] = self.semiring._settled(product)
        return self.done[join, split]

    def _edge_splits(self, join: Join, width: int, unknown: list[int]) -> Iterator[tuple[int, list[Row | int]]]:
        """The splits S = s and S = t, where one child has no source word, with the children in target order.

        A child is given by its row, or by its number if it is one of the `unknown` operands of this very width.
        """
        for split in {0, width}:
            sides = (join.left, split), (join.right, width - split)
            found = [
                child if size == width and child in unknown else self.rows[child].get(size) for child, size in sides
            ]
            children = [child for child in found if child is not None]
            if len(children) == 2:
                yield split, children[::-1] if join.inverted else children

    def _is_source_null(self, operand: int) -> bool:
        own = self.form.operands[operand]
        return own.leaves == (SOURCE_NULL,) and not own.joins

    def _starts(self, operand: int, width: int) -> range:
        own, starts = self.form.operands[operand], self.schedule.starts(operand, self.n, width)
        if not own.fewest <= width <= own.most:
            return range(0)
        return range(starts.start, min(starts.stop, 1)) if operand in ROOTS else starts

    def _spans(self, operand: int, width: int, starts: range) -> Row | None:
        """The part of a finished row that has these starts."""
        row, own = self.rows[operand].get(width), self.schedule.starts(operand, self.n, width)
        if row is None or width == 0 or starts == own:
            return row
        return row.narrow(1, starts.start - own.start, len(starts)) if starts.start in own else None

    def _sum(self, terms: list[Row | None], starts: int | None = None) -> Row:
        """Of the first so many starts of the terms that exist."""
        rows = [row if starts in (None, row.shape[1]) else row[:, :starts] for row in terms if row is not None]
        return reduce(self.semiring.plus, rows) if rows else self.zero.expand(-1, starts or 1, -1, -1, -1)

    def _store(self, operand: int, width: int, row: Row) -> None:
        self.rows[operand][width] = row
        self.splits.store(operand, width, row)
        if not self.keep and operand not in ROOTS and width > LONGEST_BLOCK + 1:  # from here on only `splits` needs it
            self.rows[operand].pop(width - LONGEST_BLOCK - 1, None)

    def _total(self) -> Float[Tensor, "component batch"]:
        source_end, target_end = root_ends(self.scores[0], self.form)
        pairs = torch.arange(len(source_end), device=source_end.device)
        prefixes = (
            torch.stack([self.rows[root].get(width, self.zero)[:, 0, :, 0] for width in range(self.n + 1)], 1)
            for root in ROOTS
        )
        linked, unlinked = (each[:, source_end, pairs, target_end][:, None, :, None, None] for each in prefixes)
        unlinked = torch.where((source_end + target_end == 0)[:, None, None], self._constant(0), unlinked)
        extra = self.semiring.convert(*(each.unlinked[None, :, None, None] for each in self.scores))
        return self.semiring.plus(linked, self.semiring.times(unlinked, extra)).flatten(1)

    def _constant(self, score: float) -> Row:
        return self.semiring.convert(
            *(each.unlinked.new_full((1, len(each.unlinked), 1, 1), score) for each in self.scores)
        )
