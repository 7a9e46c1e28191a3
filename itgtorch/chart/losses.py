"""The losses that `itgtorch.losses` offers.

Each compares derivations within one set. Without a beam that is the whole chart. With one it is the distribution's own
pruned chart, which has the model's favourites, together with the gold's best derivations. If the cuts exclude those,
they could outscore the whole pruned chart while its favourites stay wrong. So the best derivations that the cuts leave
of the gold are a second target, and the loss is that of the target which fares worse.
"""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import logsigmoid

from itgtorch.chart.distribution import ITG
from itgtorch.chart.gradients import corrected
from itgtorch.chart.links import by_terminal, spread, total_score, word_masks
from itgtorch.chart.mira_step import mira_loss
from itgtorch.chart.scores import Counts, Scores
from itgtorch.errors import InputError

SEARCH_REWARD = 200.0  # for each sure link of the one target of a margin loss
MOST_REWARD = 1e4  # there, float32 rounds each rewarded score by up to 0.0005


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


def _plus(scores: Scores, extra: Float[Tensor, "batch source target"]) -> Scores:
    """With `extra` added to the score of each link, alone or within a block."""
    return scores._replace(terminals=scores.terminals + by_terminal(extra.to(scores.terminals), scores.shapes))


def _targets(dist: ITG, bonus: Float[Tensor, "batch source target"]) -> list[ITG]:
    """`dist` with the gold's `bonus`: under its own fixed cuts and, if there are any, under cuts made for the gold."""
    scores = _plus(dist.scores, bonus)
    is_whole = scores.cuts is None or scores.cuts.shape[1] == 1
    return [dist._with_scores(each) for each in ([scores] if is_whole else [scores, scores._replace(cuts=None)])]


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
    if not 0 < reward <= MOST_REWARD:
        raise InputError(f"reward must be above 0 and at most {MOST_REWARD:,.0f} nats, not {reward!r}")
    gold = _Gold.of(dist, sure, possible)
    dist, bonus = dist._with_fixed_cuts(), gold.bonus(dist, reward)
    units = (bonus / reward).nan_to_num(neginf=0)

    def total_and_links(target: ITG) -> tuple[Tensor, Tensor]:
        """The log of the summed weights of the target's best derivations, and how many rewards each has earned."""
        total = target._log_partition(target.scores)
        with torch.no_grad():
            links = spread(target._expected_counts(target.scores).terminals, dist.scores.shapes)
            earned = (links * units).sum((1, 2)).round().double()
        return total - reward * earned, earned

    own = dist._log_partition(dist.scores)
    (kept, kept_links), *uncut = map(total_and_links, _targets(dist, bonus))
    derivable = (own > -inf) & (kept > -inf)
    loss = torch.where(derivable, own - kept, 0)
    for best, links in uncut:
        # With more of the gold than any in the pruned chart, they lie outside it, and add their weight to its total.
        outside = derivable & (links > kept_links) & (best > -inf)
        in_union = -logsigmoid(torch.where(outside, best - own, 0))
        loss = torch.where(outside & (in_union > loss), in_union, loss)
    return dist._result(corrected(loss, loss.clamp(min=0)))


def _worse_target(dist: ITG, gold: _Gold) -> Counts:
    """The best derivation that the cuts leave of the gold, or the gold's own best if that has fewer errors and falls
    further short of its margins."""
    kept, *uncut = [target._top(1)[1] for target in _targets(dist, gold.bonus(dist, SEARCH_REWARD))]
    if not uncut:
        return kept
    both = Counts(*map(torch.cat, zip(kept, *uncut, strict=True)))
    errors = gold.aer(spread(both.terminals, dist.scores.shapes))
    standing = total_score(both, dist.scores.parts) + errors
    choice = ((errors[1] < errors[0]) & (standing[1] < standing[0])).long()
    return both.mapped(lambda count: count[choice, torch.arange(len(choice), device=choice.device)][None])


def _margins(
    dist: ITG, gold: _Gold, k: int, augment: bool
) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch"]]:
    """For each of the k best parses: by how much the target outscores it, and by how much it should.

    That is their difference in AER, or -inf at a rank that has no parse. `augment` adds the cost to the search.
    """
    dist = dist._with_fixed_cuts()
    with torch.no_grad():
        # AER does not split over links. This is its slope at the gold.
        slope = 50 / gold.sure.sum((1, 2), keepdim=True).clamp(min=1)
        cost = slope * (~gold.allowed * 1.0 - gold.sure * 1.0)
        searched = dist._with_scores(_plus(dist.scores, cost)) if augment else dist
        scores, rivals = searched._top(k)
        target = _worse_target(dist, gold)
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
