"""Bringing scores into the range of probability space, and redoing more widely the pairs that still leave it.

A derivation covers each word once, so a constant can be taken from every score that touches a word. One that has a
link has one more terminal than scored rules, so a constant can move from the rules to the terminals. Neither changes
the distribution.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.buckets import place
from itgtorch.chart.links import covers
from itgtorch.chart.scores import Scores

Result = TypeVar("Result", bound=tuple[Any, ...])

ROUNDS = 3


def balanced(scores: Scores) -> tuple[Scores, Float[Tensor, " batch"]]:
    """Equivalent scores in float64, and how much lower their log Z is.

    Sinkhorn's iteration ends on the source side. Then each source word's options weigh 1 together, with a block's
    weight shared among its words, while target nulls and rules weigh at most 1. So under an unambiguous grammar no
    inside or outside value passes 1. Rules that are scored by span weigh at most 1 only on average.
    """
    wide = scores.mapped(Tensor.detach).widened()
    rule = _finite(torch.maximum(*map(_level, wide.rules)))
    terminals, source_null, target_null = wide.terminals + rule[:, None, None, None], wide.source_null, wide.target_null
    source, target = (
        _Side([shape[side] for shape in wide.shapes], null) for side, null in enumerate((source_null, target_null))
    )
    # The shorter side goes first and absorbs the links' level. The longer one has words that must stay unlinked.
    moves: Tensor | None = wide.target_lengths < wide.source_lengths
    for _ in range(ROUNDS):
        terminals = source.normalised(target.normalised(terminals.mT, moves).mT)
        moves = None
    straight, inverted = (part - rule.view(-1, *[1] * (part.dim() - 1)) for part in wide.rules)
    result = wide.with_parts([terminals, source.null, target.null, straight, inverted])
    return result._replace(unlinked=wide.unlinked + rule), torch.cat(source.shifts + target.shifts, 1).sum(1) - rule


def _level(rule: Float[Tensor, "batch ..."]) -> Float[Tensor, " batch"]:
    """The log of a rule's mean weight, where it is allowed."""
    return (
        rule if rule.dim() == 1 else rule.flatten(1).logsumexp(1) - (rule > -inf).flatten(1).sum(1).clamp(min=1).log()
    )


class _Side:
    """One sentence's nulls, and what has been taken from each of its words so far."""

    def __init__(self, lengths: list[int], null: Float[Tensor, "batch word"]) -> None:
        self.null, self.has_blocks = null, len(lengths) > 1
        self.shifts: list[Tensor] = []
        if self.has_blocks:
            self.shares = null.new_tensor([1 / length for length in lengths])[:, None, None]
            self.covers = covers(lengths, null.shape[1], null.device).to(null.dtype)
            self.log_covers = self.covers.log()

    def normalised(self, terminals: Float[Tensor, "batch shape word other"], moves: Tensor | None = None) -> Tensor:
        """Make each word's options weigh 1, for the pairs in `moves`."""
        if self.has_blocks:
            linked = ((terminals * self.shares).logsumexp(-1, keepdim=True) + self.log_covers).logsumexp((1, 2))
        else:
            linked = terminals[:, 0].logsumexp(-1)
        shift = _finite(torch.logaddexp(linked, self.null))
        shift = shift if moves is None else shift * moves[:, None]
        self.null = self.null - shift
        self.shifts.append(shift)
        if not self.has_blocks:
            return terminals - shift[:, None, :, None]
        return terminals - (shift @ self.covers.flatten(0, 1).T).view(*terminals.shape[:3], 1)


def _finite(shift: Tensor) -> Tensor:
    """A word with no option, or a pair with no allowed rule, is left as it is."""
    return shift.nan_to_num(posinf=inf, neginf=0.0)


def in_range(attempts: Sequence[Callable[..., Result]], *scores: Scores, batch_dim: int = 0) -> Result:
    """Make the first attempt, and the later ones for the pairs that it cannot vouch for.

    An attempt says so with a NaN in the first field of its result. Reading that is the one wait for the device.
    """
    first, *wider = attempts
    result = first(*scores)
    if wider and not result[0].is_meta:
        again = result[0].isnan().flatten().nonzero()[:, 0]
        if len(again):
            chosen = (each.mapped(lambda field: field[again]) for each in scores)
            place(in_range(wider, *chosen, batch_dim=batch_dim), result, again, batch_dim)
    return result
