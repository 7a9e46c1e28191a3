"""A grammar's masks, factored into the few matrix products that a chart has to compute.

Unary rules are folded away, rules that share their children become one join, and every symbol is split by whether
it holds a link, because only a rule that joins two linked parts is scored. Derivations are kept one for one.
"""

import itertools
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from itgtorch.chart.grammar import TERMINALS, Grammar

LEAF_KINDS = LINK, SOURCE_NULL, TARGET_NULL, OPENING, CLOSING = range(5)  # the last two are the sentinels
ROOTS = LINKED_ROOT, UNLINKED_ROOT = range(2)  # operands that are no join's child
LONGEST_BLOCK = 3


class Join(NamedTuple):
    """A binary rule over two operands."""

    left: int
    right: int
    inverted: bool
    scored: bool


class Operand(NamedTuple):
    """A sum of leaves and joins, which covers from `fewest` to `most` source words. Members may repeat.

    One that is `linked` holds a link of real words. In an anchored form, one that `opens` starts at the first source
    boundary, and one that `closes` ends at the last.
    """

    leaves: tuple[int, ...]
    joins: tuple[int, ...]
    linked: bool = False
    opens: bool = False
    closes: bool = False
    fewest: float = inf
    most: float = 0

    @property
    def is_wide(self) -> bool:
        """Whether it can cover any number of source words."""
        return self.most == inf

    @property
    def is_nulls(self) -> bool:
        """In an anchored form, whether it holds unaligned words and nothing else."""
        return not (self.linked or self.opens or self.closes)


class NormalForm(NamedTuple):
    """The derivations are those of the two `ROOTS`. `before` and `after` count the sentinels around a sentence."""

    operands: tuple[Operand, ...]
    joins: tuple[Join, ...]
    before: int
    after: int
    anchored: bool


class _Content(NamedTuple):
    """What a constituent holds: a real link, the opening sentinel, the closing sentinel."""

    linked: bool = False
    opens: bool = False
    closes: bool = False


_Group = tuple[int, ...]  # symbols that stand in one place of a rule, after unary rules
_Product = tuple[_Group, _Group, bool]
_LEAVES = {
    (LINK, _Content(linked=True)): LINK,
    (LINK, _Content(opens=True)): OPENING,
    (LINK, _Content(closes=True)): CLOSING,
    (SOURCE_NULL, _Content()): SOURCE_NULL,
    (TARGET_NULL, _Content()): TARGET_NULL,
}


@lru_cache(maxsize=64)
def normal_form(grammar: Grammar, anchored: bool = False) -> NormalForm:
    """An `anchored` form also splits each symbol by the sentinels that it holds.

    That gives more operands, but most of them have only one source span of each width. For this to hold in a padded
    batch, its closing sentinel takes in the padding.
    """
    before, after = grammar.sentinels == "both", grammar.sentinels != "none"
    products = [_products(grammar, parent) for parent in range(len(grammar.symbols))]
    holds = _contents(products, [_Content(opens=True)] * before + [_Content(closes=True)] * after)

    def kind(content: _Content) -> _Content:
        return content if anchored else _Content(content.linked)

    def key(group: _Group, content: _Content) -> tuple[_Group, _Content]:
        return tuple(symbol for symbol in group if kind(content) in map(kind, holds[symbol])), kind(content)

    # Walk down from the root, so that only the members of complete derivations are kept.
    start, whole = _expand(grammar, [len(TERMINALS)]), [_Content(linked, before, after) for linked in (True, False)]
    leaves: dict[tuple[int, _Content], dict[int, None]] = {}
    branches: dict[tuple[int, _Content], dict[tuple[_Product, _Content, _Content], None]] = {}
    agenda = list(dict.fromkeys(itertools.product(start, whole)))
    for symbol, content in agenda:
        if (symbol, content) in _LEAVES and content in holds[symbol]:
            leaves.setdefault((symbol, kind(content)), {})[_LEAVES[symbol, content]] = None
        for product in products[symbol]:
            for left, right, joined in _combinations(product, holds):
                if joined == content:
                    branches.setdefault((symbol, kind(content)), {})[product, kind(left), kind(right)] = None
                    children = {(child, left) for child in product[0]} | {(child, right) for child in product[1]}
                    agenda += sorted(children - set(agenda))

    children_keys: list[tuple[_Group, _Content]] = []
    joins: list[Join] = []
    operands = []
    for group, content in itertools.chain([key(start, content) for content in whole], children_keys):
        own = []
        for (lefts, rights, inverted), left, right in (b for s in group for b in branches.get((s, content), ())):
            sides = (len(ROOTS) + _number(children_keys, key(*side)) for side in ((lefts, left), (rights, right)))
            own.append(_number(joins, Join(next(sides), next(sides), inverted, left.linked and right.linked)))
        own_leaves = tuple(leaf for symbol in group for leaf in leaves.get((symbol, content), ()))
        operands.append(Operand(own_leaves, tuple(own), *content))
    return with_widths(NormalForm(tuple(operands), tuple(joins), int(before), int(after), anchored))


def source_starts(form: NormalForm, n: int, width: int, opens: bool = False, closes: bool = False) -> range:
    """Where a chart of n source words has spans of `width` that hold these sentinels.

    In an anchored form, the spans with no source word are all the same, so the first stands for them.
    """
    if not form.anchored:
        return range(n - width + 1)
    if width == 0:
        return range(1)
    first, last = 0 if opens else form.before, n - width if closes else n - width - form.after
    return range(max(first, last) if closes else first, (min(first, last) if opens else last) + 1)


def with_widths(form: NormalForm) -> NormalForm:
    """The form with each operand's `fewest` and `most` worked out."""
    widths = {LINK: (1, LONGEST_BLOCK), SOURCE_NULL: (1, 1), TARGET_NULL: (0, 0), OPENING: (1, 1)}
    widths[CLOSING] = 1, inf if form.anchored else 1  # type: ignore[assignment]
    operands = [operand._replace(fewest=inf, most=0) for operand in form.operands]
    while True:
        previous = list(operands)
        for number, operand in enumerate(operands):
            pairs = [(operands[form.joins[join].left], operands[form.joins[join].right]) for join in operand.joins]
            options = [(a.fewest + b.fewest, a.most + b.most) for a, b in pairs]
            options += [widths[leaf] for leaf in operand.leaves]
            fewest, most = min((low for low, _ in options), default=inf), max((high for _, high in options), default=0)
            operands[number] = operand._replace(fewest=fewest, most=most if most <= LONGEST_BLOCK else inf)
        if operands == previous:
            return form._replace(operands=tuple(operands))


def _number(known: list, item: object) -> int:
    if item not in known:
        known.append(item)
    return known.index(item)


def _expand(grammar: Grammar, symbols: list[int]) -> _Group:
    """Where chains of unary rules lead from `symbols`, once for each chain."""
    found = list(symbols)
    for symbol in found:
        found += np.flatnonzero(grammar.unary[symbol]).tolist()
    branches = [rules.any() for rules in grammar.straight | grammar.inverted]
    return tuple(sorted(symbol for symbol in found if symbol < len(TERMINALS) or branches[symbol]))


def _products(grammar: Grammar, parent: int) -> list[_Product]:
    """The parent's masks as sums of rectangles: left children with the same right children share one."""
    products = []
    for inverted, mask in ((False, grammar.straight[parent]), (True, grammar.inverted[parent])):
        rectangles: dict[tuple[int, ...], list[int]] = {}
        for left in np.flatnonzero(mask.any(1)).tolist():
            rectangles.setdefault(tuple(np.flatnonzero(mask[left]).tolist()), []).append(left)
        products += [
            (_expand(grammar, lefts), _expand(grammar, list(rights)), inverted) for rights, lefts in rectangles.items()
        ]
    return products


def _contents(products: list[list[_Product]], sentinels: list[_Content]) -> list[set[_Content]]:
    """What each symbol can hold."""
    holds = [{_Content(linked=True), *sentinels}, {_Content()}, {_Content()}]
    holds += [set() for _ in products[len(holds) :]]
    while True:
        known = sum(map(len, holds))
        for symbol, own in enumerate(products):
            holds[symbol] |= {joined for product in own for _, _, joined in _combinations(product, holds)}
        if known == sum(map(len, holds)):
            return holds


def _combinations(product: _Product, holds: list[set[_Content]]) -> list[tuple[_Content, _Content, _Content]]:
    """The (left, right, joined) contents of a product that leave the sentinels at the corners."""
    lefts, rights = (sorted(set().union(*(holds[symbol] for symbol in group))) for group in product[:2])
    found = []
    for left, right in itertools.product(lefts, rights):
        if product[2]:  # a corner can be inverted only with nulls
            misplaced = (any(left[1:]) and any(right)) or (any(right[1:]) and any(left))
        else:
            misplaced = left.closes or right.opens
        if not misplaced:
            found.append((left, right, _Content(*(a or b for a, b in zip(left, right, strict=True)))))
    return found
