"""The inside pass over one sentence, in any semiring."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.reordering.rules import SentenceRules, by_width
from itgtorch.semirings import Semiring


class Level(NamedTuple):
    """The values of all the spans of one width."""

    by_split: Float[Tensor, "component batch orientation start split"]
    by_orientation: Float[Tensor, "component batch orientation start"]
    total: Float[Tensor, "component batch 1 start"]


class SentenceChart(NamedTuple):
    total: Float[Tensor, "component batch"]
    levels: list[Level]  # for the widths from 2 up; empty unless they are asked for


def inside(semiring: Semiring, rules: SentenceRules, *others: Tensor, keep: bool = False) -> SentenceChart:
    """`others` go to the semiring's `convert` beside the scores.

    In a canonical derivation, the right child of a rule never has that rule's orientation, as in LGFN.
    """
    batch, words = len(rules.lengths), rules.words
    zeros = rules.scores.new_zeros(batch, 1, max(words, 1), 1)
    leaves = semiring.sum(semiring.convert(zeros, *[zeros] * len(others)))
    # The children of the spans of the next width, by start and split.
    left, right = leaves[..., :-1, None], leaves[..., 1:, None].expand(-1, -1, 1 + rules.canonical, -1, -1)
    prefixes, levels = [leaves[:, :, 0, 0]] * 2, []
    for values in by_width(semiring.convert(rules.scores, *others), words):
        by_split = semiring.times(semiring.times(left, values), right)
        by_orientation = semiring.sum(by_split)
        total = semiring.sum(by_orientation.mT)[:, :, None]
        as_right = by_orientation.flip(2) if rules.canonical else total
        left = torch.cat([left[..., :-1, :], total[..., :-1, None]], -1)
        right = torch.cat([as_right[..., 1:, None], right[..., 1:, :]], -1)
        prefixes.append(total[:, :, 0, 0])
        if keep:
            levels.append(Level(by_split, by_orientation, total))
    return SentenceChart(torch.stack(prefixes, -1)[:, torch.arange(batch, device=zeros.device), rules.lengths], levels)
