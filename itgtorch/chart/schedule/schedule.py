"""The schedule of a grammar: its operands and joins, and the order in which a chart fills them.

It is the same whatever the order of the grammar's rules or the names of its symbols. A child with no source word, such
as a target null, has a sibling with the parent's whole source span. So within one source width, an operand can need
another, or itself.
"""

from functools import lru_cache, partial
from typing import NamedTuple

from itgtorch.chart.grammar import Grammar
from itgtorch.chart.schedule.merging import merged_numbers, reachable
from itgtorch.chart.schedule.normal_form import (
    ROOTS,
    Join,
    NormalForm,
    Operand,
    normal_form,
    source_starts,
    with_widths,
)


class Schedule(NamedTuple):
    form: NormalForm  # anchored
    groups: tuple[tuple[int, ...], ...]  # operands that need each other, each group after those that it needs
    wide_joins: frozenset[Join]  # those that have a split at every source position, and so nearly all the work

    def starts(self, operand: int, n: int, width: int) -> range:
        """Where the operand's spans of `width` can start, among n source words with the sentinels."""
        own = self.form.operands[operand]
        return source_starts(self.form, n, width, own.opens, own.closes)

    def join_starts(self, join: Join, n: int, width: int) -> range:
        left, right = self.form.operands[join.left], self.form.operands[join.right]
        return source_starts(self.form, n, width, left.opens or right.opens, left.closes or right.closes)


@lru_cache(maxsize=64)
def schedule_of(grammar: Grammar) -> Schedule:
    form = _canonical(_with_runs(_canonical(normal_form(grammar, anchored=True))))
    sides = ((join, form.operands[join.left], form.operands[join.right]) for join in form.joins)
    wide = (join for join, left, right in sides if left.is_wide and right.is_wide and not (left.closes or right.opens))
    return Schedule(form, in_order(form, same_span=True), frozenset(wide))


def in_order(form: NormalForm, same_span: bool = False) -> tuple[tuple[int, ...], ...]:
    """Groups of operands that need each other, each after those that it needs: anywhere, or at its own source span."""
    operands = range(len(form.operands))
    below = [reachable([operand], partial(_children, form, same_span=same_span)) for operand in operands]
    groups = {tuple(sorted(other for other in below[own] if own in below[other])) for own in operands}
    return tuple(sorted(groups, key=lambda group: (len(below[group[0]]), group)))


def _same_span_children(form: NormalForm, join: Join) -> list[int]:
    sides = (join.left, join.right), (join.right, join.left)
    return [child for child, sibling in sides if form.operands[sibling].fewest == 0]


def _children(form: NormalForm, operand: int, same_span: bool = False) -> list[int]:
    joins = (form.joins[number] for number in form.operands[operand].joins)
    return [child for join in joins for child in (_same_span_children(form, join) if same_span else join[:2])]


def _canonical(form: NormalForm) -> NormalForm:
    """Without the operands that no derivation has or that repeat another, and in an order of their own."""
    used = {number: form.operands[number] for number in reachable(ROOTS, partial(_children, form))}
    labels = {
        number: (min(number, len(ROOTS)), own.linked, own.opens, own.closes, tuple(sorted(own.leaves)))
        for number, own in used.items()
    }
    joins = {number: [form.joins[join] for join in own.joins] for number, own in used.items()}
    new = merged_numbers(labels, {number: [(*join[:2], join[2:]) for join in own] for number, own in joins.items()})
    members = {
        new[number]: [join._replace(left=new[join.left], right=new[join.right]) for join in own]
        for number, own in joins.items()
    }
    table = sorted({join for own in members.values() for join in own})
    operands = {
        new[number]: own._replace(
            leaves=tuple(sorted(own.leaves)), joins=tuple(sorted(map(table.index, members[new[number]])))
        )
        for number, own in used.items()
    }
    return form._replace(operands=tuple(operands[number] for number in sorted(operands)), joins=tuple(table))


def _with_runs(form: NormalForm) -> NormalForm:
    """Rewrite Y → R | [E Y], where E has no source word, as Y → R | [E⁺ R] with E⁺ → E | [E E⁺].

    The derivations stay one for one. The loop moves to E⁺, which is the same at every source span and is solved once.
    """
    operands, joins = list(form.operands), list(form.joins)
    for number, own in enumerate(form.operands):
        loops = [join for join in own.joins if _same_span_children(form, form.joins[join])]
        if len(loops) != 1 or own.most == 0:
            continue
        join, run, rest = form.joins[loops[0]], len(operands), len(operands) + 1
        on_the_left = join.right == number
        nulls = join.left if on_the_left else join.right
        if number not in (join.left, join.right) or form.operands[nulls].most > 0:
            continue
        operands.append(Operand(form.operands[nulls].leaves, (*form.operands[nulls].joins, len(joins))))
        operands.append(own._replace(joins=tuple(other for other in own.joins if other != loops[0])))
        joins.append(Join(nulls, run, inverted=False, scored=False))
        joins[loops[0]] = join._replace(left=run, right=rest) if on_the_left else join._replace(left=rest, right=run)
    return with_widths(form._replace(operands=tuple(operands), joins=tuple(joins)))
