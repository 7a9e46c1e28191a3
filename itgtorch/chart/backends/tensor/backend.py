"""The `tensor` back end: LGFN in scaled probability space, redone more widely for the pairs that leave its range."""

from collections.abc import Callable
from math import ceil, inf, log

import torch
from torch import Tensor

from itgtorch.chart.backends.forest import Forest
from itgtorch.chart.backends.interface import Backend, Best, Sums
from itgtorch.chart.backends.tensor.algebra import Counting, FirstOrderLog, FirstOrderProbability, Log, Max, Probability
from itgtorch.chart.backends.tensor.balance import Weights, as_given, balanced
from itgtorch.chart.backends.tensor.chart import (
    FOREST_MATRICES,
    INSIDE_MATRICES,
    OUTSIDE_MATRICES,
    Chart,
    pair_bytes,
    require_memory,
)
from itgtorch.chart.backends.tensor.precision import full_precision
from itgtorch.chart.links import counts_of_terminals, coverage, word_masks
from itgtorch.chart.scores import Counts, Scores

# Gives Z, or its log, and then any other results, each with the pairs in its second dimension.
Job = Callable[[Chart, Scores], tuple[Tensor, ...]]

CACHE_BYTES = 64 << 20
SMALLEST_GROUP = 4  # fewer pairs would not repay the calls


class TensorBackend(Backend):
    log_semiring: type[Log] = Log

    def sums(self, scores: Scores, outside: bool) -> Sums:
        weights, taken = balanced(scores)
        job, matrices = (_inside_outside, OUTSIDE_MATRICES) if outside else (_inside, INSIDE_MATRICES)
        log_partition, *expected = _in_range(self._ladder(scores, weights), job, matrices, weights, scores)
        counts = None
        if outside:
            terminals, rules = expected
            counts = _with_nulls(terminals[0].clamp(max=1), rules[0], (log_partition[0] > -inf)[:, None], scores)
            counts = Counts(*(count.clamp(min=0) for count in counts))
        return Sums(log_partition[0] + taken, counts)

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        if torch.is_grad_enabled():  # a third derivative is on its way
            return super().covariance(scores, direction)
        weights, _ = balanced(scores)
        along = as_given(scores.with_parts(part.to(weights.rules.dtype) for part in direction))
        *_, terminals, rules = self._differentiated(_inside_outside, OUTSIDE_MATRICES, weights, along, scores)
        return _with_nulls(terminals, rules, False, scores)

    def refined_entropy(self, scores: Scores, estimate: Tensor) -> Tensor:
        """The entropy semiring: the derivative of log Z along the scores themselves is the expected score."""
        weights, _ = balanced(scores)
        along = Weights(*(part.masked_fill(part == -inf, 0) for part in weights))
        log_partition, expected = self._differentiated(_inside, INSIDE_MATRICES, weights, along, scores)
        return torch.where(log_partition > -inf, log_partition - expected, 0)

    def best(self, scores: Scores, k: int) -> Best:
        require_memory(scores, Max(scores.terminals.dtype), FOREST_MATRICES)
        best, terminals = self._viterbi_forest(scores, k).best(k)
        return Best(best, counts_of_terminals(terminals, best > -inf, scores))

    def sample(self, scores: Scores, draws: int) -> Tensor:
        def job(chart: Chart, pairs: Scores) -> tuple[Tensor, ...]:
            forest, prefixes = chart.forest(pairs)
            return chart.log_partition(prefixes), forest.sample(draws)

        weights, _ = balanced(scores)
        return _in_range(self._ladder(scores, weights)[-2:], job, FOREST_MATRICES, weights, scores)[1]

    def count(self, scores: Scores) -> Tensor:
        allowed = Weights(*(torch.where(part > -inf, 0, part) for part in as_given(scores.widened())))
        return _by_groups(Counting(allowed.terminals.dtype), _count, INSIDE_MATRICES, allowed, scores)[0][0]

    def _viterbi_forest(self, scores: Scores, k: int) -> Forest:
        return Chart(Max(scores.terminals.dtype), as_given(scores), scores.shapes).forest(scores)[0]

    def _differentiated(
        self, job: Job, matrices: int, weights: Weights, along: Weights, scores: Scores
    ) -> list[Tensor]:
        """log Z, then the derivative of each result of `job` in the direction `along`."""
        size = torch.cat([part[0].reshape(part.shape[1], -1) for part in along], 1).abs().amax(1)
        size = size.masked_fill(size == 0, 1)  # a direction is scaled to at most 1, to stay in range

        def per_pair(part: Tensor) -> Tensor:
            return size.view(-1, *[1] * (part.dim() - 2))

        both = Weights(*(torch.cat([own, part / per_pair(part)]) for own, part in zip(weights, along, strict=True)))
        *scaled, widest = (semiring.dtype for semiring in self._ladder(scores, weights))
        results = _in_range([*map(FirstOrderProbability, scaled), FirstOrderLog(widest)], job, matrices, both, scores)
        return [results[0][0], *(result[-1] * per_pair(result) for result in results)]

    def _ladder(self, scores: Scores, weights: Weights) -> list[Log]:
        widest = weights.terminals.dtype
        return [*map(Probability, dict.fromkeys([scores.terminals.dtype, widest])), self.log_semiring(widest)]


def _inside(chart: Chart, _: Scores) -> tuple[Tensor, ...]:
    return (chart.log_partition(chart.prefixes()),)


def _count(chart: Chart, _: Scores) -> tuple[Tensor, ...]:
    return ((chart.prefixes() * chart.suffixes.exp()).sum((1, 3)) + chart.unlinked.exp(),)


def _inside_outside(chart: Chart, _: Scores) -> tuple[Tensor, ...]:
    log_partition = chart.log_partition(chart.prefixes())
    return log_partition, *chart.expectations(log_partition)


def _in_range(ladder: list[Log], job: Job, matrices: int, weights: Weights, scores: Scores) -> tuple[Tensor, ...]:
    """Do `job` in the first semiring, and in the next for the pairs that this one cannot vouch for."""
    semiring, *wider = ladder
    with full_precision(scores.terminals.device):
        results = _by_groups(semiring, job, matrices, weights, scores)
    if wider and not scores.terminals.is_meta:
        again = (~(results[0][0] >= _least_trusted(semiring, weights))).nonzero()[:, 0]
        if len(again):
            redone = _in_range(wider, job, matrices, *_chosen(weights, scores, again))
            for result, better in zip(results, redone, strict=True):
                result[:, again] = better
    return results


def _by_groups(semiring: Log, job: Job, matrices: int, weights: Weights, scores: Scores) -> tuple[Tensor, ...]:
    """On a CPU, a few pairs at a time take turns in one chart, which then stays in the cache."""
    batch = len(scores.terminals)
    fitting = CACHE_BYTES // pair_bytes(scores, semiring, matrices) if scores.terminals.is_cpu else batch
    size = ceil(batch / ceil(batch / max(fitting, SMALLEST_GROUP)))
    results, chart = [], None
    for start in range(0, batch, size):
        own_weights, pairs = _chosen(weights, scores, slice(start, start + size))
        if start == 0 or start + size > batch:
            chart = None  # the last group is smaller, and may need this memory
            require_memory(pairs, semiring, matrices)
        with torch.inference_mode():  # which makes views and small operations cheaper
            chart = Chart(semiring, own_weights, scores.shapes, chart.sweep if chart else None)
            chart.sweep.keeps_plans = size < batch
            results.append(job(chart, pairs))
    return tuple(torch.cat(parts, 1) for parts in zip(*results, strict=True))


def _chosen(weights: Weights, scores: Scores, pairs: Tensor | slice) -> tuple[Weights, Scores]:
    return Weights(*(part[:, pairs] for part in weights)), scores.mapped(lambda part: part.detach()[pairs])


def _least_trusted(semiring: Log, weights: Weights) -> Tensor:
    """The log Z above which all that can have been flushed to zero is less than one rounding error.

    Balancing keeps every outside value under 1, so a flushed value takes no more than itself from Z.
    """
    limits = torch.finfo(semiring.dtype)
    least = log(limits.tiny)
    nulls, rules = weights.source_null[0], weights.rules[0]
    factors = torch.cat([nulls, rules], -1)  # these are not held times the unit, and the rules are divided by it
    flushed = least + 1 + torch.cat([torch.zeros_like(nulls), torch.full_like(rules, semiring.log_unit)], -1)
    whole = flushed - (semiring.components - 1) * log(limits.eps)  # a derivative may be far smaller than its weight
    lost = torch.minimum(factors, flushed).masked_fill(factors > whole, -inf)
    largest_lost = lost.amax(-1).clamp(min=least - semiring.log_unit)
    n, m = weights.terminals.shape[-2:]
    return largest_lost + 2 * log((n + 1) * (m + 1)) - log(limits.eps)


def _with_nulls(terminals: Tensor, rules: Tensor, whole: Tensor | bool, scores: Scores) -> Counts:
    """A word is a null to the extent that no terminal covers it."""
    sides = zip(coverage(terminals, scores.shapes), word_masks(scores), scores[1:3], strict=True)
    nulls = [torch.where(words & (null > -inf), whole * 1 - covered, 0) for covered, words, null in sides]
    return Counts(*(count.to(scores.terminals.dtype) for count in (terminals, *nulls, *rules.unbind(-1))))
