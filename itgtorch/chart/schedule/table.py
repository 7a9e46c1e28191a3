"""A folded schedule as the one table that the `cpu` and `triton` kernels read. They know no more of a grammar."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from itgtorch.chart.grammar import LGFN
from itgtorch.chart.schedule.folding import Folded, folded
from itgtorch.chart.schedule.nulls import count_ways
from itgtorch.chart.schedule.schedule import Schedule, schedule_of

# The columns of `parts`, of which a leaf uses only the last two. ORIGIN is a part's number as a join or as a leaf.
LEFT, RIGHT, INVERTED, OPENS, CLOSES, ORIGIN, MARKED, PART_COLUMNS = range(8)
OPENING_LEAF, OPERAND, CLOSING_LEAF, MARKED_ROOT, ROOT_COLUMNS = range(5)
SIZE_STEP = 16  # words; batches of about one size share their table


class Table(NamedTuple):
    """The *parts* are the joins, and after them the leaves that hold a link. Only `with_tangents` marks any."""

    joins: int
    parts: np.ndarray  # [part, column]
    members: np.ndarray  # [operand, part]: how often the operand adds the part
    roots: np.ndarray  # [root, column]
    ways: np.ndarray  # [leaf, source nulls before, source nulls after, target nulls before, target nulls after]
    unlinked: np.ndarray  # [source length, target length]: the number of derivations with no link


def rounded_size(n: int, m: int) -> tuple[int, int]:
    """The size of the table for a batch of up to n × m words."""
    return max(n + -n % SIZE_STEP, SIZE_STEP), max(m + -m % SIZE_STEP, SIZE_STEP)


class Tables:
    """A schedule's table for each size of batch. The number of ways to attach nulls is what grows with the size."""

    def __init__(self, schedule: Folded) -> None:
        self.schedule, self._of_size = schedule, lru_cache(maxsize=16)(self._built)

    @cached_property
    def smallest(self) -> Table:
        return self.up_to(1, 1)

    @cached_property
    def unambiguous(self) -> bool:
        """True only if no alignment has two derivations. The longer size lets every loop of nulls show."""
        tables = (self.up_to(words, words) for words in (1, 2 * len(self.schedule.form.operands)))
        return all(_is_unambiguous(self.schedule, each.ways) and each.unlinked.max() <= 1 for each in tables)

    def up_to(self, n: int, m: int) -> Table:
        return self._of_size(*rounded_size(n, m))

    def _built(self, n: int, m: int) -> Table:
        schedule = self.schedule
        parts: list[tuple[int, ...]] = [(*join, number, 0) for number, join in enumerate(schedule.joins)]
        parts += [(*[0] * ORIGIN, number, 0) for number, leaf in enumerate(schedule.leaves) if leaf.linked]
        members = [[own.count(part) for part in range(len(parts))] for own in schedule.operands]
        return Table(
            len(schedule.joins),
            np.array(parts, np.int64).reshape(len(parts), PART_COLUMNS),
            np.array(members, np.int64).reshape(len(members), len(parts)),
            np.array([(*root, 0) for root in schedule.roots], np.int64).reshape(-1, ROOT_COLUMNS),
            *count_ways(schedule, n, m),
        )


def with_tangents(table: Table) -> Table:
    """The derivative of a table is a table, so that a second derivative needs no kernel of its own.

    After the operands stand their tangents. A tangent sums the derivations in which one part is *marked*: multiplied
    by the rate at which its score moves. For a join, that is a part of its left child, of its right, or its own rule.
    """
    operands, (joins, leaves) = len(table.members), np.split(table.parts, [table.joins])
    of_joins, of_leaves = np.split(table.members, [table.joins], 1)
    left, right, own, marked_leaves, marked_roots = (rows.copy() for rows in (joins, joins, joins, leaves, table.roots))
    left[:, LEFT] += operands
    right[:, RIGHT] += operands
    marked_roots[:, OPERAND] += operands
    own[:, MARKED] = marked_leaves[:, MARKED] = marked_roots[:, MARKED_ROOT] = 1
    values = [of_joins, 0 * of_joins, 0 * of_joins, 0 * of_joins, of_leaves, 0 * of_leaves]
    tangents = [0 * of_joins, of_joins, of_joins, of_joins, 0 * of_leaves, of_leaves]
    parts = np.concatenate([joins, left, right, own, leaves, marked_leaves])
    roots = np.concatenate([table.roots, marked_roots])
    return Table(4 * table.joins, parts, np.block([values, tangents]), roots, table.ways, table.unlinked)


@lru_cache(maxsize=64)
def derives_as_lgfn(schedule: Schedule) -> bool:
    """Whether the grammar has LGFN's derivations, however it builds up the nulls of a leaf."""
    ours, theirs = (folded(each, by_span=True) for each in (schedule, schedule_of(LGFN)))
    if ours is None or theirs is None or (ours.joins, ours.operands) != (theirs.joins, theirs.operands):
        return False
    size = 2 * len(schedule.form.operands) + SIZE_STEP
    fields = zip(Tables(ours).up_to(size, size), Tables(theirs).up_to(size, size), strict=True)
    return all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in fields)


def _is_unambiguous(schedule: Folded, ways: np.ndarray) -> bool:
    """A test that is enough: each null has one leaf to go to, and each run of one orientation branches one way."""
    one_sided = min(ways.shape[1:3]) == 1 and min(ways.shape[3:]) == 1
    kinds = [[schedule.joins[part].inverted for part in own if part < len(schedule.joins)] for own in schedule.operands]
    branches_one_way = all(
        any(
            all(inverted not in kinds[join[side]] for join in schedule.joins if join.inverted == inverted)
            for side in (0, 1)
        )
        for inverted in (False, True)
    )
    no_choice = len(schedule.roots) <= 1 and all(len(own) == len(set(own)) for own in kinds)
    return bool(one_sided and ways.max() <= 1 and branches_one_way and no_choice)
