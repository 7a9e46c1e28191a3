"""Gold links as masks, and the loss of a scorer that judges each link on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from itgtorch.chart import upload
from itgtorch.corpus.alignment import Alignment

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
        return cls(*upload(planes, like.device))


def logistic(logits: Tensor, gold: GoldLinks, mask: Tensor) -> Tensor:
    """The sum for each pair, after any leading dimensions of `logits`.

    Finding a possible link hardly lowers AER, so its target is under a half.
    """
    target = (gold.sure * (1 - POSSIBLE) + gold.allowed * POSSIBLE).to(logits.dtype)
    return (binary_cross_entropy_with_logits(logits, target.expand_as(logits), reduction="none") * mask).sum((-2, -1))
