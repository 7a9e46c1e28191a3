"""The plain recurrence: any grammar, any semiring, one step for each pair of source and target widths.

It is the twin against which the other back ends are tested, and is itself tested against brute force.
"""

from math import inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.leaves import chart_words, leaf_table, root_ends, rule_rows
from itgtorch.chart.schedule.normal_form import ROOTS, Join, NormalForm
from itgtorch.chart.scores import Scores
from itgtorch.semirings import Semiring

# spans[operand][t - s][:, :, s, u, v] is the value of source words s..t-1 with target words u..v-1.
Spans = list[dict[int, Float[Tensor, "component batch start boundary boundary"]]]


def inside(semiring: Semiring, form: NormalForm, *scores: Scores) -> tuple[Float[Tensor, "component batch"], Spans]:
    """The sum over each pair's derivations. Several `scores` go to the semiring's `convert` side by side."""
    tables = [leaf_table(each, form) for each in scores]
    leaves = {key: semiring.convert(*(table[key] for table in tables)) for key in tables[0]}
    rules = [[rule_rows(each.rules[inverted], each, form) for each in scores] for inverted in range(2)]
    zero = semiring.convert(*(torch.full_like(each.unlinked, -inf) for each in scores))
    n, m = chart_words(scores[0], form)
    boundaries = torch.arange(m + 1, device=zero.device)
    spans: Spans = [{} for _ in form.operands]

    for a in range(n + 1):
        operands = [(rows, own) for rows, own in zip(spans, form.operands, strict=True) if own.fewest <= a <= own.most]
        for rows, _ in operands:
            rows[a] = zero[:, :, None, None, None].repeat(1, 1, n - a + 1, m + 1, m + 1)
        finished = [_children(spans, join, a, range(1, a)) for join in form.joins]
        weights = [semiring.convert(*(rows[a].transpose(0, 1) for rows in rule)) for rule in rules]
        for b in range(m + 1):
            u = boundaries[: m - b + 1, None]
            split = u + boundaries[: b + 1]
            joins = {}
            for number, join in enumerate(form.joins):
                # A child with no source word has a sibling in the row that is being filled, at a smaller b.
                terms = [
                    semiring.times(first[:, :, :, u, split], second[:, :, :, split, u + b]).flatten(-2)
                    for first, second in finished[number] + _children(spans, join, a, {0, a})
                ]
                if terms:
                    joins[number] = semiring.sum(torch.cat(terms, -1) if len(terms) > 1 else terms[0])
                if terms and join.scored:
                    rule = weights[join.inverted].expand(-1, -1, -1, m + 1, m + 1)
                    joins[number] = semiring.times(joins[number], rule.diagonal(b, -2, -1))
            for rows, own in operands:
                terms = [joins[number] for number in own.joins if number in joins]
                kinds = [kind for kind in own.leaves if (kind, a, b) in leaves]
                terms += [leaves[kind, a, b][:, :, : n - a + 1, : m - b + 1] for kind in kinds]
                if terms:
                    rows[a].diagonal(b, -2, -1).copy_(semiring.sum(torch.stack(terms, -1)))

    (source_end, target_end), roots = root_ends(scores[0], form), [zero for _ in ROOTS]
    for root in ROOTS:
        for a, row in spans[root].items():
            whole = row[:, torch.arange(len(target_end), device=zero.device), 0, 0, target_end]
            roots[root] = torch.where(source_end == a, whole, roots[root])
    one = semiring.convert(*(torch.zeros_like(each.unlinked) for each in scores))
    linked, unlinked = roots[0], torch.where(source_end + target_end == 0, one, roots[1])
    return semiring.plus(linked, semiring.times(unlinked, semiring.convert(*(each.unlinked for each in scores)))), spans


def _children(spans: Spans, join: Join, a: int, left_widths: range | set[int]) -> list[tuple[Tensor, Tensor]]:
    """The children of all spans of width `a` in target order, stacked over the splits that have both."""
    lefts, rights = spans[join.left], spans[join.right]
    widths = [k for k in left_widths if k in lefts and a - k in rights]
    if not widths:
        return []
    left = torch.stack([lefts[k][:, :, : lefts[k].shape[2] - (a - k)] for k in widths], -1)
    right = torch.stack([rights[a - k][:, :, k:] for k in widths], -1)
    return [(right, left) if join.inverted else (left, right)]
