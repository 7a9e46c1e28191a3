"""What the sweep needs to know of a grammar before it starts: its anchored form, and the order of its operands.

A child with no source word, such as a target null, has a sibling with the parent's whole source span. So within one
source width, an operand can need another, or itself.
"""

from functools import lru_cache
from typing import NamedTuple

from itgtorch.chart.grammar import Grammar
from itgtorch.chart.normal_form import ROOTS, Join, NormalForm, Operand, normal_form, source_starts, with_widths


class Plan(NamedTuple):
    form: NormalForm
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
def plan_of(grammar: Grammar) -> Plan:
    form = _with_runs(normal_form(grammar, anchored=True))
    reach = [_reachable(form, [operand], same_span=True) for operand in range(len(form.operands))]
    groups = {tuple(sorted(o for o in reach[own] if own in reach[o])) for own in _reachable(form, list(ROOTS))}
    joins = {form.joins[join] for group in groups for operand in group for join in form.operands[operand].joins}
    sides = ((join, form.operands[join.left], form.operands[join.right]) for join in joins)
    wide = (join for join, left, right in sides if left.is_wide and right.is_wide and not (left.closes or right.opens))
    return Plan(form, tuple(sorted(groups, key=lambda group: (len(reach[group[0]]), group))), frozenset(wide))


def _same_span_children(form: NormalForm, join: Join) -> list[int]:
    sides = (join.left, join.right), (join.right, join.left)
    return [child for child, sibling in sides if form.operands[sibling].fewest == 0]


def _reachable(form: NormalForm, operands: list[int], same_span: bool = False) -> list[int]:
    """`operands`, and all below them."""
    for operand in operands:
        for join in (form.joins[number] for number in form.operands[operand].joins):
            for child in _same_span_children(form, join) if same_span else (join.left, join.right):
                if child not in operands:
                    operands.append(child)
    return operands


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
