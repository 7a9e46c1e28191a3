"""A folded schedule as the Triton kernels read it, and its rules' scores and counts by join.

    table    | TableSizes | a row for each part | members[operand, part] | a row for each root | shapes[shape, 2] |

A second derivative needs no kernel of its own, because the derivative of a schedule is a schedule. Beside each operand
stands its tangent, which sums the derivations in which one part is *marked*: multiplied by its rate.
"""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.schedule.folding import Folded, PhraseJoin
from itgtorch.chart.scores import Scores


class Rows(NamedTuple):
    """`layout` names the columns."""

    joins: int
    parts: np.ndarray
    members: np.ndarray  # how often an operand adds a part
    roots: np.ndarray


def rows_of(schedule: Folded, with_tangents: bool) -> Rows:
    operands, leaves = len(schedule.operands), sum(leaf.linked for leaf in schedule.leaves)
    # A copy of a join has the tangent of its left child, that of its right, or its own rate. All but the first add to
    # the parent's tangent.
    join_copies = [(0, 0, 0), (operands, 0, 0), (0, operands, 0), (0, 0, 1)][: 4 if with_tangents else 1]
    marks = range(1 + with_tangents)
    parts: list[tuple[int, ...]] = []
    sources = []
    for left, right, mark in join_copies:
        for number, join in enumerate(schedule.joins):
            parts.append((join.left + left, join.right + right, join.inverted, number, mark))
            sources.append((number, bool(left + right + mark)))
    for mark in marks:
        for number in range(leaves):
            parts.append((0, 0, 0, number, mark))
            sources.append((len(schedule.joins) + number, bool(mark)))
    members = [
        [own.count(part) * (is_tangent == mark) for part, is_tangent in sources]
        for mark in marks
        for own in schedule.operands
    ]
    roots = [(r.opening, r.operand + mark * operands, r.closing, mark) for mark in marks for r in schedule.roots]
    return Rows(len(join_copies) * len(schedule.joins), *(np.array(rows, np.int32) for rows in (parts, members, roots)))


def by_join(schedule: Folded, scores: Scores) -> Float[Tensor, "batch join s t u v"]:
    """Each join's score at each box, with size 1 along what none depends on."""
    rules, joins = torch.broadcast_tensors(*map(_by_box, scores.rules)), []
    for join in schedule.joins:
        rule = rules[join.inverted]
        if ends := _ends(join, rule, scores):
            rule = torch.where(ends[0], rule, -inf).amax(ends[1], keepdim=True).expand_as(rule)
        joins.append(rule)
    return torch.stack(joins or [rules[0]], 1)


def by_rule(schedule: Folded, uses: Float[Tensor, "draw batch s t u v join"], scores: Scores) -> list[Tensor]:
    """`by_join` transposed: the counts of the straight and the inverted rule."""
    totals = [uses.new_zeros(len(uses), *_by_box(rule).shape) for rule in scores.rules]
    for number, join in enumerate(schedule.joins):
        count = uses[..., number]
        if ends := _ends(join, count, scores):
            count = count.sum(ends[1], keepdim=True) * ends[0]
        totals[join.inverted] += count.sum_to_size(totals[join.inverted].shape)
    return [total.view(len(uses), *rule.shape) for total, rule in zip(totals, scores.rules, strict=True)]


def _by_box(rule: Tensor) -> Float[Tensor, "batch s t u v"]:
    return rule.reshape(*rule.shape, *[1] * (5 - rule.dim()))


def _ends(join: PhraseJoin, like: Tensor, scores: Scores) -> tuple[Bool[Tensor, "batch s t u v"], list[int]] | None:
    """A join that held a sentinel scores as a box that reaches the end: those boxes, and the dimensions fixed."""
    fixed = {-4: 0, -2: 0} if join.opens else {}
    ends: dict[int, Tensor | int] = {**fixed}
    if join.closes:
        ends |= {dim: side.view(-1, 1, 1, 1, 1) for dim, side in zip((-3, -1), scores.lengths, strict=True)}
    ends = {dim: end for dim, end in ends.items() if like.shape[dim] > 1}
    if not ends:
        return None
    mask = torch.ones((), dtype=torch.bool, device=like.device)
    for dim, end in ends.items():
        mask = mask & (torch.arange(like.shape[dim], device=like.device).view(-1, *[1] * (-1 - dim)) == end)
    return mask, list(ends)
