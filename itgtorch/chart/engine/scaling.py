"""Scaling a pair's scores so that their exponentials, and the chart's sums of those, lie within the range of a float.

A derivation covers each word once, so a *price* for each word can be taken from every score that covers the word. A
derivation with a link has one more terminal than scored rules, so a constant can move from the rules to the terminals.
Neither changes the distribution. So the prices need not be accurate: poor ones only make `precision` retry the pair.
"""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.engine import numpy_functions
from itgtorch.chart.links import over_terminals
from itgtorch.chart.scores import Scores
from itgtorch.chart.transfer import upload

LOWEST_PRICE = -1e3  # a null that scores less stands in for -inf
LOWEST_RULE = -20.0
RULE_SAMPLE = 4096  # of the scores by span, for their mean


def scaled(scores: Scores, dtype: torch.dtype, ceilings: np.ndarray) -> tuple[Scores, Float[Tensor, " batch"]]:
    """Equivalent scores in `dtype`, and how much lower their log Z is.

    Target nulls and rules then weigh at most 1. The options that start at a source word, its null and its terminals,
    weigh at most 1 together, and are then lifted by an equal share of the pair's ceiling. Derivations differ in those
    options, so under an unambiguous grammar no inside or outside value passes exp(ceiling). A rule that is scored by
    span weighs at most 1 only on average.
    """
    parts, by_lengths = (*scores.parts, scores.unlinked), _by_lengths(scores, ceilings)
    if scores.terminals.is_cpu:
        with np.errstate(all="ignore"):
            arrays = _scaled(numpy_functions, [part.numpy() for part in parts], scores.shapes, by_lengths, dtype)
        *new, taken = map(torch.from_numpy, arrays)
    else:
        *new, taken = _scaled(torch, parts, scores.shapes, upload(by_lengths, scores.terminals.device), dtype)
    return scores.with_tensors([*new, *scores.lengths]), taken


def _scaled(xp: Any, parts: Sequence[Any], shapes: Sequence[tuple[int, int]], by_lengths: Any, dtype: Any) -> list[Any]:
    """`xp` is the array library. The result is the new `parts`, and then what has been taken off log Z."""
    terminals, source_null, target_null, straight, inverted, unlinked = parts
    (heights, widths), share, lift = zip(*shapes, strict=True), by_lengths[:, :1], by_lengths[:, 1:]
    rule = xp.clamp_min(xp.maximum(_level(xp, straight), _level(xp, inverted)), LOWEST_RULE)[:, None]

    # A target word's price lies between its null and its best link. Source words that want the same link then share
    # its score, and are not each charged all of it.
    source, target = xp.threshold(source_null, LOWEST_PRICE, 0), xp.threshold(target_null, LOWEST_PRICE, 0)
    best = xp.amax(terminals[:, 0] - (source - rule)[:, :, None], 1)
    target = xp.addcmul(target, xp.clamp_min(best - target, 0), share)  # in float64 from here on, as `share` is
    terminals = terminals - over_terminals(target - rule, widths, target, xp)[:, :, None]

    options = xp.logsumexp(terminals, 3)
    if max(heights) > 1:  # a block is an option of its first word, less the least that its other words will cost
        least = xp.nan_to_num(xp.maximum(options[:, 0], source_null), neginf=0)
        options = options - over_terminals(0 * least, heights, least, xp)
    source = xp.logaddexp(options[:, 0] if len(shapes) == 1 else xp.logsumexp(options, 1), source_null)
    source = (xp.maximum(source, least) if max(heights) > 1 else xp.nan_to_num(source, neginf=0)) - lift

    def less(scores: Any, price: Any) -> Any:
        return xp.sub(scores, price, out=xp.empty_like(scores, dtype=dtype))

    words = [less(source_null, source), less(target_null, target)]
    taken = xp.cat([source, target], 1).sum(1)
    if max(straight.ndim, inverted.ndim) == 5:
        # Scores by both spans are too many to copy. Left as they are, they change all the chart's values by one factor.
        terminals = less(terminals, over_terminals(source + rule, heights, source, xp)[..., None])
        return [terminals, *words, *(xp.asarray(each, dtype=dtype) for each in (straight, inverted, unlinked)), taken]
    rule = xp.asarray(rule[:, 0], dtype=dtype)
    rules = [each - rule.reshape(-1, *[1] * (each.ndim - 1)) for each in (straight, inverted)]
    terminals = less(terminals, over_terminals(source, heights, source, xp)[..., None])
    return [terminals, *words, *rules, unlinked + rule, taken - rule]


def _by_lengths(scores: Scores, ceilings: np.ndarray) -> np.ndarray:
    """For each pair: the target words' share of a link's score, and then each source word's lift.

    The longer side has words that must stay unlinked, so the shorter side takes most of the links' scores.
    """
    n, m = (lengths.numpy()[:, None] for lengths in scores.lengths)
    share = np.minimum(np.maximum(0.5 + 2 * (n - m) / np.maximum(n + m, 1), 0), 1)
    lift = (np.arange(scores.terminals.shape[2]) < n) * (ceilings[:, None] / np.maximum(n, 1))
    return np.concatenate([share, lift], 1)


def _level(xp: Any, rule: Any) -> Any:
    """The log of a rule's mean weight where it is allowed. Its highest would leave most of a float's range unused."""
    if rule.ndim == 1:
        return rule
    spans = rule.reshape(len(rule), -1)
    some = spans[:, :: spans.shape[1] // RULE_SAMPLE | 1]
    return xp.asarray(xp.nan_to_num(xp.logsumexp(some, 1) - xp.log((some > -inf).sum(1))), dtype=rule.dtype)
