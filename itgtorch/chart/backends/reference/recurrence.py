"""The plain recurrence: any grammar, any semiring, one step for each pair of source and target widths."""

from math import comb, inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.forest import EMPTY, Forest, Rule
from itgtorch.chart.normal_form import LINK, LONGEST_BLOCK, SENTINEL, Join, NormalForm, leaves
from itgtorch.chart.scores import Scores
from itgtorch.chart.semirings import Semiring

# chart[operand][t - s][:, :, s, u, v] is the value of source words s..t-1 with target words u..v-1.
Chart = list[dict[int, Float[Tensor, "component batch start boundary boundary"]]]


def inside(semiring: Semiring, form: NormalForm, *scores: Scores) -> tuple[Float[Tensor, "component batch"], Chart]:
    """The sum over each pair's derivations. Several `scores` go to the semiring's `convert` side by side."""
    tables = [leaves(each, form) for each in scores]
    terminals = {key: semiring.convert(*(table[key] for table in tables)) for key in tables[0]}
    straight = semiring.convert(*(each.straight[:, None, None] for each in scores))
    inverted = semiring.convert(*(each.inverted[:, None, None] for each in scores))
    zero, one = (semiring.convert(*(torch.full_like(each.straight, x) for each in scores)) for x in (-inf, 0))
    n, m = (size - 1 for size in tables[0][LINK, 1, 1].shape[1:])
    _require_memory(form, scores[0], n, m, zero, gradient=terminals[LINK, 1, 1].requires_grad)
    boundaries = torch.arange(m + 1, device=zero.device)
    chart: Chart = [{} for _ in form.operands]

    for a in range(n + 1):
        operands = [(rows, own) for rows, own in zip(chart, form.operands, strict=True) if own.fewest <= a <= own.most]
        for rows, _ in operands:
            rows[a] = zero[:, :, None, None, None].repeat(1, 1, n - a + 1, m + 1, m + 1)
        finished = [_children(chart, join, a, range(1, a)) for join in form.joins]
        for b in range(m + 1):
            u = boundaries[: m - b + 1, None]
            split = u + boundaries[: b + 1]
            joins = {}
            for number, join in enumerate(form.joins):
                # A child with no source word has a sibling in the row that is being filled, at a smaller b.
                terms = [
                    semiring.times(first[:, :, :, u, split], second[:, :, :, split, u + b]).flatten(-2)
                    for first, second in finished[number] + _children(chart, join, a, {0, a})
                ]
                if terms:
                    value = semiring.sum(torch.cat(terms, -1) if len(terms) > 1 else terms[0])
                    rule = inverted if join.inverted else straight
                    joins[number] = semiring.times(value, rule) if join.scored else value
            for rows, own in operands:
                terms = [joins[number] for number in own.joins if number in joins]
                kinds = [kind for kind in own.terminals if (kind, a, b) in terminals]
                terms += [terminals[kind, a, b][:, :, : n - a + 1, : m - b + 1] for kind in kinds]
                if terms:
                    rows[a].diagonal(b, -2, -1).copy_(semiring.sum(torch.stack(terms, -1)))

    total, (source_end, target_end) = zero, _ends(form, scores[0])
    for a, row in chart[0].items():
        total = torch.where(source_end == a, row[:, torch.arange(len(target_end)), 0, 0, target_end], total)
    return torch.where(source_end + target_end == 0, one, total), chart


def forest(form: NormalForm, scores: Scores, chart: Chart) -> Forest:
    """The derivations under a chart of log-sums or maxima."""
    rows = [{a: row[0].transpose(0, 1) for a, row in operand.items()} for operand in chart]
    terminal_rows: list[dict[int, Tensor]] = [{} for _ in range(SENTINEL + 1)]
    for (kind, a, b), leaf in leaves(scores, form).items():
        batch, starts, size = leaf.shape
        if a < starts and b < size:
            row = terminal_rows[kind].setdefault(a, leaf.new_full((starts - a, batch, size, size), -inf))
            row.diagonal(b, -2, -1).copy_(leaf[:, : starts - a, : size - b].transpose(0, 1))
    rule_scores = scores.straight, scores.inverted
    joins = [Rule(*join[:3], rule_scores[join.inverted] if join.scored else None) for join in form.joins]
    rules = [
        [joins[number] for number in own.joins] + [Rule(len(rows) + kind, EMPTY) for kind in own.terminals]
        for own in form.operands
    ]
    rules[0].append(Rule(EMPTY, EMPTY))  # the pair with no words
    leaf_count = sum(scores.terminals.shape[-2:]) + form.before + form.after
    terminal = len(rows) + LINK
    return Forest(scores, rows + terminal_rows, rules, terminal, _ends(form, scores), 2 * leaf_count + 1, form.before)


def _children(chart: Chart, join: Join, a: int, left_widths: range | set[int]) -> list[tuple[Tensor, Tensor]]:
    """The children of all spans of width `a` in target order, stacked over the splits that have both."""
    lefts, rights = chart[join.left], chart[join.right]
    widths = [k for k in left_widths if k in lefts and a - k in rights]
    if not widths:
        return []
    left = torch.stack([lefts[k][:, :, : lefts[k].shape[2] - (a - k)] for k in widths], -1)
    right = torch.stack([rights[a - k][:, :, k:] for k in widths], -1)
    return [(right, left) if join.inverted else (left, right)]


def _ends(form: NormalForm, scores: Scores) -> tuple[Tensor, Tensor]:
    return scores.source_lengths + form.before + form.after, scores.target_lengths + form.before + form.after


def _require_memory(form: NormalForm, scores: Scores, n: int, m: int, zero: Tensor, gradient: bool) -> None:
    wide = sum(all(form.operands[child].most > LONGEST_BLOCK for child in join[:2]) for join in form.joins)
    cells = comb(n + 2, 2) * (m + 1) ** 2 * (2 * len(form.operands) + 2 * wide)
    kept_for_autograd = 3 * wide * comb(n + 3, 3) * comb(m + 3, 3) * gradient
    remedy = "use fewer pairs at a time, or grammar='lgfn' with backend='auto', and beam= for long pairs"
    memory.require((cells + kept_for_autograd) * zero.numel() * zero.element_size(), scores, remedy)
