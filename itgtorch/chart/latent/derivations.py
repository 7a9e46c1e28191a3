"""Reading derivations out of a chart, from the root down: the best one, or samples."""

from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.latent.inside import LatentChart
from itgtorch.chart.latent.parts import dense
from itgtorch.chart.latent.scaling import Probability
from itgtorch.chart.schedule.normal_form import LINKED_ROOT, Join
from itgtorch.semirings import Max

Use = tuple[str, tuple[int, ...], Tensor]  # a field of `LatentParts`, an index into it, and the draws that use it


def uses(chart: LatentChart, pair: int, count: int) -> Iterator[Use]:
    """The links, rules and root of `count` derivations: the best in a `Max` chart, and otherwise random ones.

    The draws that have made the same choices so far go down together.
    """
    form, own = chart.form, chart.scores.of([pair])
    logs = torch.log if isinstance(chart.semiring, Probability) else torch.clone
    tops, rules = logs(chart.tops[pair]), (dense(own.straight)[0], dense(own.inverted)[0])
    if tops.max() == -inf:
        return
    spans = chart.n + 1, chart.n + 1, chart.m + 1, chart.m + 1  # source start, source width, u, v
    inside = [tops.new_full((*spans, len(tops) - 1 if each.linked else 1), -inf) for each in form.operands]
    for number, rows in enumerate(chart.rows):
        for width, row in rows.items():
            starts = chart.schedule.starts(number, chart.n, width) if width else range(chart.n + 1)
            inside[number][starts.start : starts.stop, width] = logs(row[:, pair]).mT

    def choose(weights: Tensor, draws: Tensor) -> Iterator[tuple[int, Tensor]]:
        if isinstance(chart.semiring, Max):
            return iter([(int(weights.argmax()), draws)])
        choices = torch.multinomial(weights.softmax(0), len(draws), replacement=True)
        return ((choice, draws[choices == choice]) for choice in choices.unique().tolist())

    def edges(join: Join, s: int, width: int, u: int, v: int, a: int) -> Tensor:
        """[left's source width, target split - u, left's category, right's]; one category without a rule."""
        split = torch.arange(width + 1, device=tops.device)
        first, second = np.s_[:, :, u, u : v + 1], np.s_[:, :, u : v + 1, v]
        left = inside[join.left][second if join.inverted else first][s, : width + 1]
        right = inside[join.right][first if join.inverted else second][s + split, width - split]
        if join.scored:
            return left[..., None] + right[..., None, :] + rules[join.inverted][a]
        return (left + right)[..., a, None, None]

    n, m = (chart.n, chart.m) if form.after else chart.lengths[pair]
    roots = [(a, draws) for a, draws in choose(tops, torch.arange(count, device=tops.device)) if a < len(tops) - 1]
    yield from (("root", (a,), draws) for a, draws in roots)
    agenda: list[tuple[Any, ...]] = [(LINKED_ROOT, 0, n, 0, m, a, draws) for a, draws in roots]
    while agenda:
        number, s, width, u, v, a, draws = agenda.pop()
        operand, link = form.operands[number], (s - form.before, u, a)
        joins = [form.joins[join] for join in operand.joins]
        options = [edges(join, s, width, u, v, a) for join in joins]
        options += [own.link[0][link] for _ in operand.leaves if width == v - u == 1]
        offsets = np.cumsum([0, *(option.numel() for option in options)])
        for choice, chosen in choose(torch.cat([option.flatten() for option in options]), draws):
            which = int(offsets.searchsorted(choice, "right")) - 1
            if which >= len(joins):
                yield "link", link, chosen
                continue
            join = joins[which]
            split, middle, b, c = map(int, np.unravel_index(choice - offsets[which], options[which].shape))
            if join.scored:
                yield "inverted" if join.inverted else "straight", (a, b, c), chosen
            left, right = ((u + middle, v), (u, u + middle)) if join.inverted else ((u, u + middle), (u + middle, v))
            children = (join.left, s, split, *left, b), (join.right, s + split, width - split, *right, c)
            agenda += [
                (*child, k if join.scored else a, chosen) for *child, k in children if form.operands[child[0]].linked
            ]
