"""A grammar's masks, factored into the few matrix products that a chart has to compute.

Unary rules are folded away, rules that share their children become one join, and every symbol is split by whether
it holds a link, because only a rule that joins two linked parts is scored. Derivations are kept one for one.
"""

import itertools
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.grammar import TERMINALS, Grammar
from itgtorch.chart.links import word_masks
from itgtorch.chart.scores import Scores

LINK, SOURCE_NULL, TARGET_NULL, SENTINEL = range(4)
LONGEST_BLOCK = 3


class Join(NamedTuple):
    """A binary rule over two operands."""

    left: int
    right: int
    inverted: bool
    scored: bool


class Operand(NamedTuple):
    """A sum of terminals and joins, which covers from `fewest` to `most` source words. Members may repeat."""

    terminals: tuple[int, ...]
    joins: tuple[int, ...]
    fewest: float
    most: float


class NormalForm(NamedTuple):
    """`operands[0]` is the root. `before` and `after` count the sentinel pairs around the sentences."""

    operands: tuple[Operand, ...]
    joins: tuple[Join, ...]
    before: int
    after: int


class _Content(NamedTuple):
    """What a constituent holds: a real link, the opening sentinel, the closing sentinel."""

    linked: bool = False
    opens: bool = False
    closes: bool = False


_Group = tuple[int, ...]  # symbols that stand in one place of a rule, after unary rules
_Product = tuple[_Group, _Group, bool]


@lru_cache(maxsize=64)
def normal_form(grammar: Grammar) -> NormalForm:
    before, after = grammar.sentinels == "both", grammar.sentinels != "none"
    root = _expand(grammar, [len(TERMINALS)])
    products = [_products(grammar, parent) for parent in range(len(grammar.symbols))]
    sentinels = [_Content(opens=True)] * before + [_Content(closes=True)] * after
    holds = _contents(products, sentinels)

    # Walk down from the root, so that only the rules of complete derivations are kept.
    useful: dict[tuple[int, bool], dict[tuple[_Product, bool, bool], None]] = {}
    agenda = [(symbol, _Content(linked, before, after)) for symbol in root for linked in (True, False)]
    seen = set(agenda)
    for symbol, content in agenda:
        for product in products[symbol]:
            for left, right, joined in _combinations(product, holds):
                if joined == content:
                    useful.setdefault((symbol, content.linked), {})[product, left.linked, right.linked] = None
                    children = {(child, left) for child in product[0]} | {(child, right) for child in product[1]}
                    agenda += sorted(children - seen)
                    seen |= children

    keys: list[tuple[_Group, tuple[bool, ...]]] = [(root, (True, False))]
    joins: list[Join] = []
    members = []
    for group, kinds in keys:
        terminals, own = [], []
        for symbol, linked in itertools.product(group, kinds):
            if symbol == LINK and (linked or after):
                terminals.append(LINK if linked else SENTINEL)
            elif symbol in (SOURCE_NULL, TARGET_NULL) and not linked:
                terminals.append(symbol)
            for (lefts, rights, inverted), left_linked, right_linked in useful.get((symbol, linked), ()):
                sides = _number(keys, (lefts, (left_linked,))), _number(keys, (rights, (right_linked,)))
                own.append(_number(joins, Join(*sides, inverted, left_linked and right_linked)))
        members.append((tuple(terminals), tuple(own)))
    return NormalForm(_with_widths(members, joins), tuple(joins), int(before), int(after))


def leaves(scores: Scores, form: NormalForm) -> dict[tuple[int, int, int], Float[Tensor, "batch start start"]]:
    """For (terminal, source width, target width), its score at each pair of starts, sentinels counted as words."""
    n, m = scores.terminals.shape[-2:]
    margin = (form.before, form.after + 1)  # one more than the words: a null starts at the other side's end too

    def padded(score: Tensor) -> Tensor:
        return torch.nn.functional.pad(score, margin * (score.dim() - 1), value=-inf)

    table = {
        (LINK, *shape): padded(part) for shape, part in zip(scores.shapes, scores.terminals.unbind(1), strict=True)
    }
    size = table[LINK, 1, 1].shape
    source_words, target_words = word_masks(scores)
    table[SOURCE_NULL, 1, 0] = padded(scores.source_null.masked_fill(~source_words, -inf))[:, :, None].expand(size)
    table[TARGET_NULL, 0, 1] = padded(scores.target_null.masked_fill(~target_words, -inf))[:, None, :].expand(size)
    i = torch.arange(-form.before, n + margin[1], device=source_words.device)[:, None]
    j = torch.arange(-form.before, m + margin[1], device=source_words.device)
    closing = (i == scores.source_lengths[:, None, None]) & (j == scores.target_lengths[:, None, None])
    table[SENTINEL, 1, 1] = scores.terminals.new_zeros(size).masked_fill(~(closing | ((i < 0) & (j < 0))), -inf)
    return table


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


def _with_widths(members: list[tuple[tuple[int, ...], tuple[int, ...]]], joins: list[Join]) -> tuple[Operand, ...]:
    widths = {LINK: (1, LONGEST_BLOCK), SOURCE_NULL: (1, 1), TARGET_NULL: (0, 0), SENTINEL: (1, 1)}
    bounds: list[tuple[float, float]] = [(inf, 0)] * len(members)
    while True:
        previous = list(bounds)
        for operand, (terminals, own) in enumerate(members):
            pairs = [(bounds[joins[join].left], bounds[joins[join].right]) for join in own]
            options = [widths[kind] for kind in terminals] + [(a[0] + b[0], a[1] + b[1]) for a, b in pairs]
            most = max((option[1] for option in options), default=0)
            fewest = min((option[0] for option in options), default=inf)
            bounds[operand] = (fewest, most if most <= LONGEST_BLOCK else inf)
        if bounds == previous:
            return tuple(Operand(*own, *bound) for own, bound in zip(members, bounds, strict=True))
