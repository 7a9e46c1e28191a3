"""The rules' scores for each join of a table, as the Triton kernels read them, and the joins' counts for each rule."""

from functools import reduce
from math import inf

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.schedule.table import CLOSES, INVERTED, OPENS
from itgtorch.chart.scores import Scores


def by_join(joins: np.ndarray, scores: Scores) -> Float[Tensor, "batch join s t u v"]:
    """Each join's score at each box, with size 1 along what none depends on."""
    rules, found = torch.broadcast_tensors(*map(_by_box, scores.rules)), []
    for join in joins:
        rule = rules[join[INVERTED]]
        if ends := _ends(join, rule, scores):
            rule = torch.where(ends[0], rule, -inf).amax(ends[1], keepdim=True).expand_as(rule)
        found.append(rule)
    return torch.stack(found or [rules[0]], 1)


def by_rule(joins: np.ndarray, uses: Float[Tensor, "draw batch s t u v join"], scores: Scores) -> list[Tensor]:
    """`by_join` transposed: the counts of the straight and the inverted rule."""
    terms: tuple[list[Tensor], ...] = [], []
    for number, join in enumerate(joins):
        count, rule = uses[..., number], scores.rules[join[INVERTED]]
        if ends := _ends(join, count, scores):
            count = count.sum(ends[1], keepdim=True) * ends[0]
        terms[join[INVERTED]].append(count.sum_to_size(len(uses), *_by_box(rule).shape).reshape(len(uses), *rule.shape))
    rules = zip(terms, scores.rules, strict=True)
    return [reduce(torch.add, own) if own else uses.new_zeros(len(uses), *rule.shape) for own, rule in rules]


def _by_box(rule: Tensor) -> Float[Tensor, "batch s t u v"]:
    return rule.reshape(*rule.shape, *[1] * (5 - rule.dim()))


def _ends(join: np.ndarray, like: Tensor, scores: Scores) -> tuple[Bool[Tensor, "batch s t u v"], list[int]] | None:
    """A join that held a sentinel scores as a box that reaches the end: those boxes, and the dimensions fixed."""
    fixed = {-4: 0, -2: 0} if join[OPENS] else {}
    ends: dict[int, Tensor | int] = {**fixed}
    if join[CLOSES]:
        lengths = scores.with_lengths_beside().lengths
        ends |= {dim: side.view(-1, 1, 1, 1, 1) for dim, side in zip((-3, -1), lengths, strict=True)}
    ends = {dim: end for dim, end in ends.items() if like.shape[dim] > 1}
    if not ends:
        return None
    mask = torch.ones((), dtype=torch.bool, device=like.device)
    for dim, end in ends.items():
        mask = mask & (torch.arange(like.shape[dim], device=like.device).view(-1, *[1] * (-1 - dim)) == end)
    return mask, list(ends)
