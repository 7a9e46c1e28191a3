"""Bringing scores into the range of probability space.

A derivation covers each word once, so a constant can be taken from every score that touches a word, and it has one
more terminal than scored rules. Neither changes the distribution.
"""

from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.scores import Scores

ROUNDS = 6


class Weights(NamedTuple):
    """Log weights. A second component, where there is one, is a direction in which to differentiate."""

    terminals: Float[Tensor, "component batch shape source target"]
    source_null: Float[Tensor, "component batch source"]
    target_null: Float[Tensor, "component batch target"]
    rules: Float[Tensor, "component batch 2"]
    unlinked: Float[Tensor, "component batch"]  # of the derivation with no link, beside its nulls


def as_given(scores: Scores) -> Weights:
    terminals, source_null, target_null, straight, inverted = (part.detach()[None] for part in scores[:5])
    return Weights(
        terminals, source_null, target_null, torch.stack([straight, inverted], -1), torch.zeros_like(straight)
    )


def balanced(scores: Scores) -> tuple[Weights, Float[Tensor, " batch"]]:
    """Weights under which no inside or outside value passes 1, and what they take from log Z.

    Sinkhorn's iteration ends on the source side. Then each source word's options weigh 1 together, with a block's
    weight shared among its words, while target nulls and rules weigh at most 1.
    """
    terminals, source_null, target_null, rules, _ = (part[0] for part in as_given(scores.widened()))
    rule = _finite(rules.amax(-1))
    terminals = terminals + rule[:, None, None, None]
    heights, widths = torch.tensor(scores.shapes, device=terminals.device).T
    taken = -rule
    for turn in range(ROUNDS):
        # The shorter side goes first and absorbs the links' level. The longer one has words that must stay unlinked.
        moves = scores.target_lengths < scores.source_lengths if turn == 0 else None
        transposed, target_null, from_target = _normalised(terminals.mT, target_null, widths, moves)
        terminals, source_null, from_source = _normalised(transposed.mT, source_null, heights)
        taken = taken + from_source + from_target
    parts = (terminals, source_null, target_null, rules - rule[:, None], rule)
    return Weights(*(part[None] for part in parts)), taken


def _normalised(
    terminals: Tensor, null: Tensor, heights: Tensor, moves: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Make each row's options weigh 1, for the pairs in `moves`. Also gives the total taken from each pair."""
    heights = heights[:, None, None]
    if len(heights) == 1:
        shift = _finite(torch.logaddexp(terminals[:, 0].logsumexp(-1), null))
    else:
        offsets = torch.arange(3, device=null.device)
        starting = torch.nn.functional.pad((terminals / heights).logsumexp(-1), (2, 0), value=-inf)
        covering = starting.unfold(-1, 3, 1).masked_fill(2 - offsets >= heights, -inf)
        shift = _finite(torch.logaddexp(covering.logsumexp((1, 3)), null))
    if moves is not None:
        shift = shift * moves[:, None]
    from_terminals = shift[:, None, :, None]
    if len(heights) > 1:
        windows = torch.nn.functional.pad(shift, (0, 2)).unfold(-1, 3, 1)
        from_terminals = (windows[:, None] * (offsets < heights)).sum(-1, keepdim=True)
    return terminals - from_terminals, null - shift, shift.sum(-1)


def _finite(shift: Tensor) -> Tensor:
    return shift.masked_fill(shift == -inf, 0)
