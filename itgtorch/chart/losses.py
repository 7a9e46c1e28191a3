"""The losses that `itgtorch.losses` offers."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.distribution import ITG
from itgtorch.chart.links import by_terminal, spread, total_score, word_masks
from itgtorch.chart.mira_step import mira_loss
from itgtorch.errors import InputError

SEARCH_REWARD = 200.0  # for each sure link of the one target of a margin loss


class _Gold(NamedTuple):
    """With one batch dimension, and nothing in the padding."""

    sure: Bool[Tensor, "batch source target"]
    allowed: Bool[Tensor, "batch source target"]

    @classmethod
    def of(cls, dist: ITG, sure: Tensor, possible: Tensor | None) -> "_Gold":
        if not isinstance(dist, ITG):
            raise InputError(f"a loss takes an ITG, not a {type(dist).__name__}")
        links = dist._checked_mask("sure", sure)
        return cls(links, links if possible is None else links | dist._checked_mask("possible", possible))

    def aer(self, links: Float[Tensor, "*k batch source target"]) -> Float[Tensor, "*k batch"]:
        """In per cent; 0 where there are neither links nor sure ones."""
        total = (links + self.sure).sum((-2, -1))
        return 100 * (total - (links * self.sure + links * self.allowed).sum((-2, -1))) / total.clamp(min=1)

    def bonus(self, dist: ITG, reward: float) -> Float[Tensor, "batch source target"]:
        """What steers `dist` to the gold. A wrong link is forbidden, unless a word that cannot be null may need one."""
        nulls = zip(dist.scores.parts[1:3], word_masks(dist.scores), strict=True)
        strict = torch.cat([(null == -inf) & words for null, words in nulls], 1).any(1)
        return torch.where(self.allowed, reward * self.sure, torch.where(strict, -reward, -inf)[:, None, None])


def _plus(dist: ITG, extra: Float[Tensor, "batch source target"]) -> ITG:
    """With `extra` added to the score of each link, alone or within a block."""
    scores = dist.scores
    return dist._with_scores(
        scores._replace(terminals=scores.terminals + by_terminal(extra.to(scores.terminals), scores.shapes))
    )


def likelihood(
    dist: ITG,
    sure: Bool[Tensor, "*batch source target"],
    possible: Bool[Tensor, "*batch source target"] | None = None,
    *,
    reward: float = 32.0,
) -> Float[Tensor, "*batch"]:
    """Minus the log-probability of the best alignments within the grammar. It is 0 for a pair with no derivation.

    They are found by adding `reward` nats to each sure link. So a lower one lets the model overrule a sure link that
    it scores far below leaving the two words unaligned, which suits noisy gold.
    """
    gold = _Gold.of(dist, sure, possible)
    bonus = gold.bonus(dist, reward)
    target = _plus(dist, bonus)
    whole, best = dist._log_partition(dist.scores), target._log_partition(target.scores)
    with torch.no_grad():
        links = spread(target._expected_counts(target.scores).terminals, dist.scores.shapes)
        earned = (links * (bonus / reward).nan_to_num(neginf=0)).sum((1, 2)).round().double() * reward
    return dist._result(torch.where((whole > -inf) & (best > -inf), whole - best + earned, 0))


def _margins(
    dist: ITG, gold: _Gold, k: int, augment: bool
) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch"]]:
    """For each of the k best parses: by how much the target outscores it, and by how much it should.

    That is their difference in AER, or -inf at a rank that has no parse. `augment` adds the cost to the search.
    """
    with torch.no_grad():
        # AER does not split over links. This is its slope at the gold.
        slope = 50 / gold.sure.sum((1, 2), keepdim=True).clamp(min=1)
        searched = _plus(dist, slope * (~gold.allowed * 1.0 - gold.sure * 1.0)) if augment else dist
        (scores, rivals), (_, target) = searched._top(k), _plus(dist, gold.bonus(dist, SEARCH_REWARD))._top(1)
        errors = [gold.aer(spread(counts.terminals, dist.scores.shapes)) for counts in (rivals, target)]
        wanted = (errors[0] - errors[1]).masked_fill(scores == -inf, -inf)
    return total_score([ours - theirs for ours, theirs in zip(target, rivals, strict=True)], dist.scores.parts), wanted


def hinge(
    dist: ITG,
    sure: Bool[Tensor, "*batch source target"],
    possible: Bool[Tensor, "*batch source target"] | None = None,
    k: int = 20,
) -> Float[Tensor, "*batch"]:
    """By how much the target falls short of outscoring each of the `k` best cost-augmented parses by their
    difference in AER, in per cent, at the worst."""
    margin, wanted = _margins(dist, _Gold.of(dist, sure, possible), k, augment=True)
    return dist._result((wanted - margin).amax(0).relu())


def mira(
    dist: ITG,
    sure: Bool[Tensor, "*batch source target"],
    possible: Bool[Tensor, "*batch source target"] | None = None,
    k: int = 20,
    *,
    parameters: Iterable[Tensor],
    limit: float = 0.1,
) -> Float[Tensor, "*batch"]:
    """Each pair's worst violation of that margin among its `k` best parses, with minus MIRA's step as its gradient.

    The step is the smallest change of `parameters` that meets all k margins, if the scores are linear in them. `limit`
    is MIRA's C. So `loss.mean().backward()`, and then SGD at a rate of 1, takes the mean of the pairs' steps.
    """
    weights = [weight for weight in parameters if weight.requires_grad]
    if not weights or not limit > 0:
        raise InputError("mira needs parameters that require a gradient, and a limit above 0")
    margin, wanted = _margins(dist, _Gold.of(dist, sure, possible), k, augment=False)
    return dist._result(mira_loss(margin, wanted, weights, limit))
