"""The two charts that sum: one of scaled probabilities in float64, and one in log space for a pair that underflows."""

from math import inf, log

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.latent.inside import LatentChart
from itgtorch.chart.latent.parts import LatentParts, Lengths, Rules, factors_of
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.semirings import Count, Log

LOG_TINY = log(torch.finfo(torch.float64).tiny)
MARGIN = 64  # nats: 37 for the digits of a float64, and the rest for the number of operations that may underflow


class Probability(Count):
    def convert(self, scores: Tensor) -> Tensor:
        return scores.exp()[None]

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.bmm(a, b)  # `@` would add five views to the graph


def scaled_chart(
    schedule: Schedule, scores: LatentParts, lengths: Lengths, twice: bool = False
) -> tuple[LatentChart, Tensor, list[int]]:
    """A chart of probabilities, each pair's log Z by it, and the pairs that must be redone in log space.

    After scaling, the categories of a tree have a total weight of at most 1. So an underflow changes Z by at most the
    smallest float times the number of trees, which is at most (members of an operand) ^ (nodes of a tree).
    """
    scaled, unlinked, log_scale = _scaled(scores)
    chart = LatentChart(Probability(), schedule, scaled, lengths, unlinked, banded=not twice)
    total = chart.tops.sum(1)
    members = max(2, *(len(own.leaves) + len(own.joins) for own in schedule.form.operands))
    lowest = total.new_tensor([LOG_TINY + MARGIN + 2 * (n + m + 2) * log(members) for n, m in lengths])
    passed = total.log() > lowest
    total = total.where(passed, 1)
    # The second derivative of log(total) would be 1 / total², which can overflow.
    log_partition = ((total / total.detach()).log() + total.detach().log() + log_scale).where(passed, -inf)
    failed = [] if total.is_meta else (~passed).nonzero()[:, 0].tolist()
    if failed:  # Counting is quick, and spares the slow chart for the pairs that have no derivation.
        own = (
            scores.mapped(Tensor.detach).of(failed),
            [lengths[pair] for pair in failed],
            unlinked.new_zeros(len(failed)),
        )
        counts = LatentChart(Count(), schedule, *own).tops.sum(1)
        failed = [pair for pair, count in zip(failed, counts.tolist(), strict=True) if count != 0]
    return chart, log_partition, failed


def log_chart(schedule: Schedule, scores: LatentParts, lengths: Lengths, pair: int) -> LatentChart:
    own = scores.of([pair]), [lengths[pair]], scores.root.new_zeros(1)
    return LatentChart(Log(), schedule, *own, banded=not torch.is_grad_enabled())


def _scaled(scores: LatentParts) -> tuple[LatentParts, Tensor, Tensor]:
    """Scores of at most 0 with the same distribution, that of having no link, and what they take off log Z.

    A derivation covers each word once, so a price for each word cancels out. It has one link more than it has rules,
    so a shift of all rules can move to the links and the root.
    """
    (straight, straight_total), (inverted, inverted_total) = map(_normalised, scores.rules)
    shift = _finite(torch.maximum(straight_total, inverted_total))
    link, source_null, target_null = (each.detach() for each in (scores.link, scores.source_null, scores.target_null))
    best = pad(link.amax(3), (0, 1, 0, 1), value=-inf) + shift[:, None, None]
    target = _finite(torch.maximum(target_null, best.amax(1)[:, :-1] / 2))
    source = _finite(torch.maximum(source_null, (best - pad(target, (0, 1))[:, None]).amax(2)[:, :-1]))
    target = _finite(torch.maximum(target_null, (best - pad(source, (0, 1))[..., None]).amax(1)[:, :-1]))
    top = (scores.root.detach().logsumexp(1) - shift).clamp(min=0)

    def lowered(rules: Rules) -> Rules:
        if isinstance(rules, Tensor):
            return rules - shift[:, None, None, None]
        return rules[0] - shift[:, None, None], *rules[1:]

    scaled = LatentParts(
        scores.link + (shift[:, None, None] - source[..., None] - target[:, None])[..., None],
        lowered(straight),
        lowered(inverted),
        scores.root - (shift + top)[:, None],
        scores.source_null - source,
        scores.target_null - target,
    )
    # Rounding can leave a huge score far above 0, where it would overflow.
    return scaled.mapped(lambda own: own - own.detach().clamp(min=0)), -top, source.sum(1) + target.sum(1) + top


def _normalised(rules: Rules) -> tuple[Rules, Float[Tensor, " batch"]]:
    """The same rules, with children's factors that sum to 1, and the log of the highest total of a parent's rules."""
    if not isinstance(rules, Tensor):
        left, right = (factor.detach().logsumexp(1, keepdim=True) for factor in rules[1:])
        rules = rules[0] + left + right, rules[1] - _finite(left), rules[2] - _finite(right)
    return rules, factors_of(rules)[0].detach().flatten(2).logsumexp(2).amax(1)


def _finite(values: Tensor) -> Tensor:
    return values.where(values > -inf, 0)
