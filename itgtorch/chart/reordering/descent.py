"""Pushing probability down from the root: to each span, and to each place where the span can begin in the output.

A child shares one corner of its parent's box of (source, output) positions. Its role says which:

    role                  shares in the source    in the output
    0  straight, left     the start               the start
    1  straight, right    the end                 the end
    2  inverted, left     the start               the end
    3  inverted, right    the end                 the start

Counted from that corner, a child lies just where its parent does, whatever the split. So many parents' widths hand
their probability to many children's widths in one matrix product.
"""

from collections.abc import Callable
from contextlib import nullcontext
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.backends.tensor.precision import full_precision
from itgtorch.chart.reordering.inside import SentenceChart
from itgtorch.chart.reordering.rules import INVERTED, STRAIGHT, SentenceRules

FROM_THE_END = ((), (-2, -1), (-1,), (-2,))  # for each role, which of (start, place) it counts backwards


class Shares(NamedTuple):
    """How the spans of one width choose."""

    orientation: Float[Tensor, "batch orientation start"]
    split: Float[Tensor, "batch orientation start split"]  # given the orientation


def shares_of(chart: SentenceChart, perturbed: Callable[[Tensor], Tensor] | None = None) -> list[Shares]:
    """From a chart of log sums. `perturbed` changes the log weights of each choice first."""

    def softmax(logs: Tensor, total: Tensor) -> Tensor:
        # Not exp(logs - total): with huge scores, the total is too coarse to tell how many choices tie.
        logs = logs if perturbed is None else perturbed(logs)
        return logs.masked_fill(total == -inf, 0).softmax(-1) * (total > -inf)

    return [
        Shares(softmax(by_orientation[0].mT, total[0].mT).mT, softmax(by_split[0], by_orientation[0, ..., None]))
        for by_split, by_orientation, total in chart.levels
    ]


def descend(
    rules: SentenceRules, shares: list[Shares], dtype: torch.dtype, places: bool
) -> tuple[Float[Tensor, "batch word place"], list[Float[Tensor, "batch orientation start place"]]]:
    """Where each word goes, and the probability of each span for the widths from 2 up.

    Without `places`, that dimension has size 1, and the work is cubic in place of quartic.
    """

    def grown(values: Tensor, width: int) -> Tensor:
        """With room for the spans of this width."""
        more = words - width + 1 - values.shape[-2]
        return pad(values, (0, more * places, 0, more)) if more else values

    def arrivals(width: int) -> list[Tensor]:
        """By role. The root may have either orientation, as a left child may."""
        root = grown((rules.lengths == width).to(dtype)[:, None, None], width)
        if width not in arriving:
            return [root, *[torch.zeros_like(root)] * 3]
        first, *rest = _turned(grown(arriving.pop(width), width).unbind(1))
        return [first + root, *rest]

    arriving: dict[int, Tensor] = {}
    words, leaving, to_children, spans = rules.words, {}, {}, []
    for done, width in enumerate(range(words, 1, -1), 1):
        orientation, split = (share.to(dtype) for share in shares[width - 2])
        left, right_of_straight, left_of_inverted, right_of_inverted = arrivals(width)
        if rules.canonical:
            forced = torch.stack([right_of_inverted, right_of_straight], 1)
            span = orientation[..., None] * (left + left_of_inverted)[:, None] + forced
        else:
            span = orientation[..., None] * (left + left_of_inverted + right_of_straight + right_of_inverted)[:, None]
        spans.append(span)
        by_role = span.unbind(1)
        leaving[width] = torch.stack(_turned([by_role[STRAIGHT]] * 2 + [by_role[INVERTED]] * 2), 1)
        to_children[width] = torch.stack([split, split.flip(-2, -1)], 2).flatten(1, 2)  # [batch, role, start, width]

        # As in a Fenwick tree, the last 2ᵏ widths serve the next 2ᵏ, and so each parent meets each child once.
        group = done & -done
        parents, children = range(width, width + group), range(max(width - group, 1), width)
        weights = [
            pad(to_children[parent][..., children[0] - 1 : children[-1]], (0, 0, 0, parent - width))
            for parent in parents
        ]
        masses = torch.stack([grown(leaving[parent], width) for parent in parents], -2)
        with nullcontext() if torch.compiler.is_compiling() else full_precision(masses.device):
            handed = torch.stack(weights, -1) @ masses
        for child, mass in zip(children, handed.unbind(-2), strict=True):
            arriving[child] = grown(arriving[child], width) + mass if child in arriving else mass
    if not words:
        return rules.scores.new_zeros(len(rules.lengths), 0, 0, dtype=dtype), []
    return torch.stack(arrivals(1)).sum(0), spans[::-1]


def _turned(by_role: list[Tensor] | tuple[Tensor, ...]) -> list[Tensor]:
    """From counting from the starts to counting from each role's corner, or back."""
    return [values.flip(dims) if dims else values for values, dims in zip(by_role, FROM_THE_END, strict=True)]
