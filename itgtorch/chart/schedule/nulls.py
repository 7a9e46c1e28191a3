"""In how many ways a grammar attaches so many nulls to a terminal.

A table of *ways* is indexed by the numbers of unaligned words on each side of the terminal:

    ways[source words before, source words after, target words before, target words after]

Where a grammar attaches no null, the table has size 1. An operand of nulls alone has a table [source, target].
Joining two operands adds their numbers of nulls, so it convolves their tables.
"""

import numpy as np

from itgtorch.chart.schedule.folding import Folded, attaches_nulls
from itgtorch.chart.schedule.normal_form import SOURCE_NULL, TARGET_NULL, UNLINKED_ROOT, Join, NormalForm, Operand
from itgtorch.chart.schedule.schedule import in_order

SOURCE_BEFORE, SOURCE_AFTER, TARGET_BEFORE, TARGET_AFTER = range(4)


def count_ways(folded: Folded, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """For up to n × m words: the ways of each leaf, and the derivations with no link by [source, target] length."""
    form, tables = folded.form, _Tables(folded.form, n, m)
    ways = np.array([tables.of(leaf) for leaf in folded.leaves] or [np.zeros((1, 1, 1, 1))])
    ways = ways[(slice(None), *(slice(used.max(initial=0) + 1) for used in ways.nonzero()[1:]))]
    root, unlinked = form.operands[UNLINKED_ROOT], np.zeros((n + 1, m + 1))
    if form.before:
        for join in (form.joins[number] for number in root.joins):
            opening = tables.known[join.left][0, :, 0, :]
            _add_convolution(unlinked, opening, tables.known[join.right][:, 0, :, 0], (0, 1))
    elif form.after:
        _add_convolution(unlinked, np.ones((1, 1)), tables.of(root)[:, 0, :, 0], (0, 1))
    else:
        unlinked += tables.of(root)
    unlinked[0, 0] = 1  # whatever the grammar makes of its sentinels alone
    return np.ascontiguousarray(ways), unlinked


class _Tables:
    """The table of every operand of nulls, and the ways of every other, as far as it is one terminal."""

    def __init__(self, form: NormalForm, n: int, m: int) -> None:
        self.form, self.words, self.sizes = form, (n + 1, m + 1), [1, 1, 1, 1]
        self.known: dict[int, np.ndarray] = {}
        self._solve(of_nulls=True)
        for join in form.joins:
            if form.operands[join.left].is_nulls != form.operands[join.right].is_nulls:
                nulls, _, axes = self._sides(join)
                for axis, words, used in zip(axes, self.words, self.known[nulls].nonzero(), strict=True):
                    self.sizes[axis] = words if used.any() else self.sizes[axis]
        self._solve(of_nulls=False)

    def of(self, operand: Operand) -> np.ndarray:
        """From what is known of its children."""
        table = np.zeros(self.words if operand.is_nulls else self.sizes)
        for leaf in operand.leaves:
            table[{SOURCE_NULL: (1, 0), TARGET_NULL: (0, 1)}.get(leaf, (0, 0, 0, 0))] += 1
        for join in (self.form.joins[number] for number in operand.joins):
            if attaches_nulls(self.form, join):
                nulls, other, axes = self._sides(join)
                if nulls in self.known and other in self.known:
                    _add_convolution(table, self.known[nulls], self.known[other], (0, 1) if table.ndim == 2 else axes)
        return table

    def _solve(self, of_nulls: bool) -> None:
        """Operands that need each other are counted again and again, and get at least one more null right each time."""
        for group in in_order(self.form):
            changed = self.form.operands[group[0]].is_nulls == of_nulls
            while changed:
                changed = False
                for number in group:
                    table = self.of(self.form.operands[number])
                    changed |= not np.array_equal(table, self.known.get(number, ()), equal_nan=True)
                    self.known[number] = table

    def _sides(self, join: Join) -> tuple[int, int, tuple[int, int]]:
        """A child of nulls, the other child, and where the first one's source and target words stand."""
        if self.form.operands[join.left].is_nulls:
            return join.left, join.right, (SOURCE_BEFORE, TARGET_AFTER if join.inverted else TARGET_BEFORE)
        return join.right, join.left, (SOURCE_AFTER, TARGET_BEFORE if join.inverted else TARGET_AFTER)


def _add_convolution(total: np.ndarray, nulls: np.ndarray, other: np.ndarray, axes: tuple[int, int]) -> None:
    """Add `other` to `total` once for each derivation of `nulls`, moved along the two `axes` by that one's words."""
    total, other = np.moveaxis(total, axes, (0, 1)), np.moveaxis(other, axes, (0, 1))
    for source, target in np.argwhere(nulls).tolist():
        place = total[source : source + other.shape[0], target : target + other.shape[1]]
        place += nulls[source, target] * other[: place.shape[0], : place.shape[1]]
