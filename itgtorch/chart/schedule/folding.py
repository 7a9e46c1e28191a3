"""A schedule with its nulls and sentinels folded away, so that every operand has words on both sides and a link.

That is possible if the grammar attaches nulls only to terminals. A *leaf* is then a terminal with the nulls around it,
and `nulls` counts the ways in which it takes them in. A sentinel with its nulls is a leaf too, which only the root has:

    operand(s,t) = its leaf(s,t) + Σ its joins(s,t)
    Z            = unlinked + Σ roots  opening(s,u) · operand(s,t)[u,v] · closing(t,v)

A phrase that holds a sentinel becomes the same phrase without it. Mostly that is an operand which is there already.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

from itgtorch.chart.schedule.merging import Branch, merged_numbers, reachable
from itgtorch.chart.schedule.normal_form import LINKED_ROOT, OPENING, Join, NormalForm, Operand
from itgtorch.chart.schedule.schedule import Schedule

NO_SENTINEL = -1


class PhraseJoin(NamedTuple):
    """A scored rule. One that `opens` or `closes` held a sentinel, so its score is that of a span to that end."""

    left: int
    right: int
    inverted: bool
    opens: bool
    closes: bool


class Root(NamedTuple):
    """An operand between two leaves that hold no link."""

    opening: int
    operand: int
    closing: int


class Folded(NamedTuple):
    """The *parts* are the joins, and after them the leaves that hold a link."""

    form: NormalForm
    joins: tuple[PhraseJoin, ...]
    leaves: tuple[Operand, ...]  # as sums of the form's leaves and joins; those that hold a link come first
    operands: tuple[tuple[int, ...], ...]  # the parts that each adds up, which may repeat
    roots: tuple[Root, ...]


class _Stripped(NamedTuple):
    """The derivations of one of the form's operands that have these two at their ends, without those two."""

    operand: int
    opening: int = NO_SENTINEL
    closing: int = NO_SENTINEL


_Members = tuple[list[int], list[int], list[Branch]]  # terminals, joins that attach nulls, and joins of two phrases


def attaches_nulls(form: NormalForm, join: Join) -> bool:
    return form.operands[join.left].is_nulls or form.operands[join.right].is_nulls


@lru_cache(maxsize=64)
def folded(schedule: Schedule, by_span: bool) -> Folded | None:
    """None for a grammar that attaches nulls to a phrase. Scores `by_span` tell more joins apart."""
    form = schedule.form
    phrases = [any(not attaches_nulls(form, form.joins[join]) for join in own.joins) for own in form.operands]
    if any(attaches_nulls(form, join) and (phrases[join.left] or phrases[join.right]) for join in form.joins):
        return None
    ends = itertools.product(_sentinels(form, True, False), _sentinels(form, False, True))
    tops = [_Stripped(LINKED_ROOT, *pair) for pair in ends]
    members = _derivable(form, tops, by_span)
    labels = {key: (tuple(sorted(links)), tuple(sorted(nulls))) for key, (links, nulls, _) in members.items()}
    new = merged_numbers(labels, {key: own[2] for key, own in members.items()})
    branches = {
        new[key]: [PhraseJoin(new[left], new[right], *kind) for left, right, kind in own[2]]
        for key, own in members.items()
    }
    joins = sorted({join for own in branches.values() for join in own})
    linked = sorted(set(labels.values()) - {((), ())})
    operands = {
        new[key]: (
            *sorted(map(joins.index, branches[new[key]])),
            *([len(joins) + linked.index(leaf)] if any(leaf) else []),
        )
        for key, leaf in labels.items()
    }
    tops = [top for top in tops if top in members]
    sentinels = sorted({end for top in tops for end in top[1:]})
    bare = Operand((OPENING,), (), opens=True)  # it takes in no null, and nor does an end without a sentinel
    leaves = [Operand(*leaf, linked=True) for leaf in linked]
    leaves += [bare if end == NO_SENTINEL else form.operands[end] for end in sentinels]
    roots = sorted(
        Root(len(linked) + sentinels.index(top.opening), new[top], len(linked) + sentinels.index(top.closing))
        for top in tops
    )
    return Folded(form, tuple(joins), tuple(leaves), tuple(operands[key] for key in sorted(operands)), tuple(roots))


def _sentinels(form: NormalForm, opens: bool, closes: bool) -> list[int]:
    """The operands that hold one sentinel and its nulls."""
    found = [n for n, own in enumerate(form.operands) if (own.linked, own.opens, own.closes) == (False, opens, closes)]
    return found if (form.before if opens else form.after) else [NO_SENTINEL]


def _derivable(form: NormalForm, tops: list[_Stripped], by_span: bool) -> dict[_Stripped, _Members]:
    """The members of all that lies in a whole derivation below the `tops`."""

    def children(branches: list[Branch]) -> list[_Stripped]:
        return [child for branch in branches for child in branch[:2]]

    keys = reachable(tops, lambda key: children(_members(form, key, by_span)[2]))
    members = {key: _members(form, key, by_span) for key in keys}
    alive: set[_Stripped] = set()
    for _ in members:
        for key, (links, nulls, branches) in members.items():
            if links or nulls or any(alive.issuperset(branch[:2]) for branch in branches):
                alive.add(key)
    branches_of = {key: [branch for branch in members[key][2] if alive.issuperset(branch[:2])] for key in alive}
    kept = reachable([top for top in tops if top in alive], lambda key: children(branches_of[key]))
    return {key: (*members[key][:2], branches_of[key]) for key in kept}


def _members(form: NormalForm, key: _Stripped, by_span: bool) -> _Members:
    own = form.operands[key.operand]
    found: _Members = list(own.leaves), [], []
    for number in own.joins:
        join = form.joins[number]
        left, right = _Stripped(join.left, opening=key.opening), _Stripped(join.right, closing=key.closing)
        if attaches_nulls(form, join):
            found[1].append(number)
        elif join.scored:
            found[2].append((left, right, (join.inverted, by_span and own.opens, by_span and own.closes)))
        elif join.left == key.opening or join.right == key.closing:  # the join only adds the sentinel
            rest = right if join.left == key.opening else left
            for ours, theirs in zip(found, _members(form, rest, by_span), strict=True):
                ours.extend(theirs)  # type: ignore[attr-defined]
    return found
