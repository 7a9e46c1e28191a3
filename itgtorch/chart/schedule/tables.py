"""A folded schedule as the arrays that the fused kernels read. No kernel knows more of a grammar than these."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from itgtorch.chart.grammar import LGFN
from itgtorch.chart.schedule.folding import Folded, PhraseJoin, Root, folded
from itgtorch.chart.schedule.nulls import count_ways
from itgtorch.chart.schedule.schedule import Schedule, schedule_of

LEFT, RIGHT, INVERTED, OPENS, CLOSES = range(len(PhraseJoin._fields))  # the columns of `joins`
OPENING_LEAF, OPERAND, CLOSING_LEAF = range(len(Root._fields))  # and of `roots`
NONE = -1  # fills the rest of a row of `members` or `parents`
SIZE_STEP = 16  # words; batches of about one size share their tables


class Tables(NamedTuple):
    """Parts are numbered with the joins first, and then the leaves that hold a link."""

    joins: np.ndarray  # [join, column]
    members: np.ndarray  # [operand, place]: the parts that an operand adds up
    parents: np.ndarray  # [part, place]: the same transposed, for the outside pass
    roots: np.ndarray  # [root, column]
    ways: np.ndarray  # [leaf, source nulls before, source nulls after, target nulls before, target nulls after]
    unlinked: np.ndarray  # [source length, target length]: the number of derivations with no link
    unambiguous: bool  # true only if no alignment has two derivations


def rounded_size(n: int, m: int) -> tuple[int, int]:
    """The size of the tables for a batch of up to n × m words."""
    return max(n + -n % SIZE_STEP, SIZE_STEP), max(m + -m % SIZE_STEP, SIZE_STEP)


@lru_cache(maxsize=64)
def tables_of(schedule: Folded, n: int, m: int) -> Tables:
    parts = len(schedule.joins) + sum(leaf.linked for leaf in schedule.leaves)
    parents = [[o for o, own in enumerate(schedule.operands) for part in own if part == each] for each in range(parts)]
    ways, unlinked = count_ways(schedule, n, m)
    return Tables(
        np.array(schedule.joins, np.int64).reshape(-1, len(PhraseJoin._fields)),
        padded_rows(schedule.operands),
        padded_rows(parents),
        np.array(schedule.roots, np.int64).reshape(-1, len(Root._fields)),
        ways,
        unlinked,
        _is_unambiguous(schedule, ways) and bool(unlinked.max() <= 1),
    )


def padded_rows(rows: "list[list[int]] | tuple[tuple[int, ...], ...]") -> np.ndarray:
    """Each row ends in at least one NONE."""
    width = max(map(len, rows), default=0) + 1
    return np.array([[*row, *[NONE] * (width - len(row))] for row in rows], np.int64).reshape(-1, width)


@lru_cache(maxsize=64)
def derives_as_lgfn(schedule: Schedule) -> bool:
    """Whether the grammar has LGFN's derivations, however it builds up the nulls of a leaf."""
    ours, theirs = (folded(each, by_span=True) for each in (schedule, schedule_of(LGFN)))
    if ours is None or theirs is None or (ours.joins, ours.operands) != (theirs.joins, theirs.operands):
        return False
    size = 2 * len(schedule.form.operands) + SIZE_STEP
    tables = zip(tables_of(ours, size, size), tables_of(theirs, size, size), strict=True)
    return all(np.array_equal(np.asarray(a), np.asarray(b)) for a, b in tables)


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
