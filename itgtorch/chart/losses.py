"""The losses that `itgtorch.losses` offers.

Each compares the gold's best derivations with the others of one set, which holds them too. Without a beam that is the
whole chart. With one it is the union of two pruned charts: the distribution's own, which has the model's favourites,
and one that is cut to keep the gold, which has the gold's best derivations and their near misses.
"""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart import operators
from itgtorch.chart.distribution import ITG
from itgtorch.chart.gradients import corrected
from itgtorch.chart.links import by_terminal, spread, total_score, word_masks
from itgtorch.chart.mira_step import mira_loss
from itgtorch.chart.pruning import fixed
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import upload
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


def _plus(scores: Scores, extra: Float[Tensor, "batch source target"]) -> Scores:
    """With `extra` added to the score of each link, alone or within a block."""
    return scores._replace(terminals=scores.terminals + by_terminal(extra.to(scores.terminals), scores.shapes))


def _is_whole(dist: ITG) -> bool:
    """Whether the shape of its fixed cuts shows that no pair is cut."""
    return dist.scores.cuts is None or dist.scores.cuts.shape[1] == 1


def _steered(dist: ITG, bonus: Float[Tensor, "batch source target"]) -> ITG:
    """With the gold's `bonus`, and cut to keep the gold. A pair that `dist` leaves whole stays whole."""
    scores = _plus(dist.scores, bonus)
    if _is_whole(dist):
        return dist._with_scores(scores)
    own, cuts = dist._cuts(), operators.call(dist._options, "cuts", scores._replace(cuts=None))
    cuts, own = fixed.padded(cuts, own.shape[1]), fixed.padded(own, cuts.shape[1])
    return dist._with_scores(scores._replace(cuts=torch.where(fixed.is_cut(own)[:, None, None], cuts, own)))


def _around_gold(dist: ITG, steered: ITG) -> Scores:
    """The scores of `dist` under the cuts of `steered`. A pair that `dist` leaves whole needs no second chart, so here
    it has no words."""
    scores, cut, cuts = dist.scores, fixed.is_cut(dist._cuts()), steered._cuts()
    kept = upload(cut, scores.terminals.device)[:, None]
    return scores._replace(
        terminals=torch.where(kept[..., None, None], scores.terminals, -inf),
        source_null=torch.where(kept, scores.source_null, 0),
        target_null=torch.where(kept, scores.target_null, 0),
        source_lengths=scores.source_lengths * cut,
        target_lengths=scores.target_lengths * cut,
        cuts=torch.cat([cuts[..., :2], cuts[..., 2:] * cut[:, None, None]], 2),
    )


def _log_partition_of_union(dist: ITG, steered: ITG) -> Float[Tensor, " batch"]:
    """The two charts' sums, less that of the derivations in both. No term is larger than the result."""
    own = dist._log_partition(dist.scores)
    if _is_whole(dist):
        return own
    cuts, around = dist._cuts(), _around_gold(dist, steered)
    shared = fixed.without_cut_terminals(around, cuts)
    both = dist._with_scores(around.with_tensors(map(torch.cat, zip(around.tensors, shared.tensors, strict=True))))
    others = torch.where(
        upload(fixed.is_cut(cuts), own.device), both._log_partition(both.scores).unflatten(0, (2, -1)), -inf
    )
    peak = torch.maximum(own, others.amax(0)).detach().nan_to_num(neginf=0)
    near, overlap = (others - peak).exp()
    total = (own - peak).exp() + near - overlap
    # With huge scores, rounding can make the overlap seem larger than a chart that holds it.
    return peak + corrected(total, total.clamp(min=1)).log()


def _best_of_union(dist: ITG, steered: ITG, k: int) -> tuple[Float[Tensor, "k batch"], Counts]:
    own = dist._top(k)
    if _is_whole(dist):
        return own
    totals, counts = dist._with_scores(_around_gold(dist, steered))._top(k)
    totals = torch.where(dist._is_pruned(counts), totals, -inf)  # the others are in the distribution's own chart
    totals, ranks = torch.cat([own[0], totals]).topk(k, 0)
    both = [torch.cat(each) for each in zip(own[1], counts, strict=True)]
    pairs = torch.arange(ranks.shape[1], device=ranks.device)
    return totals, Counts(*[each[ranks, pairs] for each in both])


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
    dist, bonus = dist._with_fixed_cuts(), gold.bonus(dist, reward)
    target = _steered(dist, bonus)
    whole, best = _log_partition_of_union(dist, target), target._log_partition(target.scores)
    with torch.no_grad():
        links = spread(target._expected_counts(target.scores).terminals, dist.scores.shapes)
        earned = (links * (bonus / reward).nan_to_num(neginf=0)).sum((1, 2)).round().double() * reward
    loss = torch.where((whole > -inf) & (best > -inf), whole - best + earned, 0)
    return dist._result(corrected(loss, loss.clamp(min=0)))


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
        steered = _steered(dist, gold.bonus(dist, SEARCH_REWARD))
        (scores, rivals), (_, target) = _best_of_union(searched, steered, k), steered._top(1)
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
