"""Losses over the grammar, one value a pair.

Gold is often outside the grammar, so each loss aims at the best alignments within it: those that have no wrong link
and as many sure links as can be. A possible link is neither asked for nor penalised.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from itgtorch.aligner.scorer import Potentials
from itgtorch.aligner.settings import Settings
from itgtorch.corpus.alignment import Alignment

# What a sure link is worth when the target is chosen. The model's own scores only break near-ties.
SOFT_REWARD, HARD_REWARD = 12.0, 200.0
POSSIBLE = 0.375


class GoldLinks(NamedTuple):
    sure: Bool[Tensor, "batch source target"]
    allowed: Bool[Tensor, "batch source target"]  # sure or possible

    @classmethod
    def of(cls, gold: Sequence[Alignment], like: Tensor) -> "GoldLinks":
        planes = np.zeros((2, *like.shape), bool)
        for row, alignment in enumerate(gold):
            for i, j in alignment.all_links:
                planes[:, row, i, j] = (i, j) in alignment, True
        return cls(*torch.from_numpy(planes).to(like.device))

    def reward(self, amount: float) -> Float[Tensor, "batch source target"]:
        return torch.where(self.allowed, amount * self.sure, -torch.inf)

    def aer(self, links: Float[Tensor, "*k batch source target"]) -> Float[Tensor, "*k batch"]:
        """In per cent; 0 where there are neither links nor sure ones."""
        total = (links + self.sure).sum((-2, -1))
        return 100 * (total - (links * self.sure + links * self.allowed).sum((-2, -1))) / total.clamp(min=1)


def likelihood(potentials: Potentials, log_partition: Tensor, gold: GoldLinks, settings: Settings) -> Tensor:
    """The negative conditional log-likelihood of the best alignments within the grammar."""
    target = potentials.plus(gold.reward(SOFT_REWARD)).distribution(settings)
    reward = SOFT_REWARD * (target.marginals.detach() * gold.sure).sum((1, 2))
    return log_partition - (target.log_partition - reward)


def margins(
    potentials: Potentials, gold: GoldLinks, settings: Settings, k: int, augment: bool
) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch"]]:
    """For each of the k best parses: by how much the target outscores it, and by how much it should, which is the
    difference in AER. A rank that has no parse asks for -inf. `augment` adds the cost to the scores of the search."""
    with torch.no_grad():
        target = potentials.plus(gold.reward(HARD_REWARD)).distribution(settings)
        # AER does not split over links. This is its slope at the gold.
        slope = 50 / gold.sure.sum((1, 2), keepdim=True).clamp(min=1)
        searched = potentials.plus(slope * (~gold.allowed * 1.0 - gold.sure * 1.0)) if augment else potentials
        rivals = searched.distribution(settings)
        scores, links = rivals.topk(k)
        wanted = (gold.aer(links) - gold.aer(target.argmax)).masked_fill(scores.isinf(), -torch.inf)
        differences = [
            ours - theirs for ours, theirs in zip(target.topk_counts(1)[1], rivals.topk_counts(k)[1], strict=True)
        ]
    return potentials.score(differences), wanted


def hinge(potentials: Potentials, gold: GoldLinks, settings: Settings, k: int) -> Tensor:
    """The largest violation of MIRA's margin among the k best cost-augmented parses."""
    margin, wanted = margins(potentials, gold, settings, k, augment=True)
    return (wanted - margin).amax(0).relu()


def logistic(logits: Tensor, gold: GoldLinks, mask: Tensor) -> Tensor:
    """A loss for each link on its own. Finding a possible link hardly lowers AER, so its target is under a half."""
    target = (gold.sure * (1 - POSSIBLE) + gold.allowed * POSSIBLE).to(logits.dtype)
    return (binary_cross_entropy_with_logits(logits, target, reduction="none") * mask).sum((1, 2))
