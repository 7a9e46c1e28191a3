"""Summing in the narrowest floats that give the exact answer, and why it is exact.

A back end that sums probabilities loses accuracy in only three ways.

1. Rounding. All terms are positive, so it changes each value by a few units in its last place.
2. Overflow. It leaves a value that is not finite, and so an `error` that is not.
3. Underflow. It changes a value by no more than a tiny `floor`, whether the back end lets the value fall to zero or
   adds the floor to keep it from that. Z is linear in each inside value, with the outside value as its slope, and a
   count is linear in each outside value, with the inside value as its slope. So neither Z, relatively, nor any count
   is off by more than floor · (Σ inside values + Σ outside values) / Z. The back end reports that as its `error`.

A pair is accepted only if its `error` is below the rounding error. Otherwise it is parsed again in float64, and if need
be in log space, which has no underflow. The other pairs of its batch are not.
"""

from collections.abc import Callable
from math import inf, log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.engine.buckets import in_buckets, place, selected
from itgtorch.chart.engine.choice import Choice
from itgtorch.chart.engine.scaling import scaled
from itgtorch.chart.inputs import check_values, highest_score
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Scores
from itgtorch.chart.transfer import download


class Range(NamedTuple):
    """How scaled scores use a float type. Weights of at most 1 would leave the upper half of its exponents unused."""

    floor: float  # no fused back end has a higher one
    ceiling: float  # in nats, with room above it to add the values up
    ceiling_a_word: float  # a short pair needs less, and small logarithms are more accurate
    tolerance: float


RANGES = {torch.float32: Range(2.0**-124, 76, 4, 2.0**-26), torch.float64: Range(2.0**-1000, 600, 40, 2.0**-55)}
AMBIGUOUS_SHARE = 0.55  # of the ceiling, for a grammar whose many derivations can carry a value past it


def parse(choice: Choice, question: Question, scores: Scores) -> Answer:
    """The answer for whole pairs. It waits for the device once, after the last launch, unless a pair needs a retry."""
    dtype = scores.terminals.dtype
    narrowest = torch.float64 if question.kind == "sample" else dtype  # a long walk multiplies its rounding errors
    answer = _parse_from(narrowest, choice, question, scores)
    return Answer(answer.totals, answer.counts.mapped(lambda count: count.to(dtype)))


def _parse_from(dtype: torch.dtype, choice: Choice, question: Question, scores: Scores) -> Answer:
    answer = attempt(dtype, choice, question, scores)
    failed = failed_pairs(answer, dtype, scores)
    if len(failed):
        wider: Callable[[Choice, Question, Scores], Answer] = _in_log_space if dtype == torch.float64 else _in_float64
        place(wider(choice, *selected(question, scores, failed)), answer, failed)
    return answer


def _in_float64(choice: Choice, question: Question, scores: Scores) -> Answer:
    return _parse_from(torch.float64, choice, question, scores)


def attempt(dtype: torch.dtype, choice: Choice, question: Question, scores: Scores) -> Answer:
    """One try, with sums in `dtype`."""
    backend = choice.backend_for(question, scores, dtype)
    if backend.in_log_space or question.kind == "best":
        return in_buckets(backend, question, scores)
    limits, (n, m) = RANGES[dtype], (lengths.numpy() for lengths in scores.lengths)
    unambiguous = choice.tables is not None and choice.tables.unambiguous
    ceilings = np.minimum(limits.ceiling_a_word * n, limits.ceiling) * (1 if unambiguous else AMBIGUOUS_SHARE)
    if question.direction is not None:
        question = question._replace(direction=question.direction.mapped(lambda rate: rate.to(dtype)))
    elif unambiguous and not scores.by_span and (question.kind == "sample" or not question.size):
        # No outside value passes the ceiling. A pair has under (nm)² of them, each with fewer than 8 (n+1)(m+1) floors.
        safe_totals = ceilings + 3 * np.log((n + 1) * (m + 1)) + log(8 * limits.floor / limits.tolerance)
        question = question._replace(safe_totals=safe_totals)
    weights, taken = scaled(scores, dtype, ceilings)
    answer = in_buckets(backend, question, weights)
    return answer._replace(totals=answer.totals + taken)


def failed_pairs(answer: Answer, dtype: torch.dtype, scores: Scores) -> np.ndarray:
    """Those that fail the range check. Scores on a device are checked here too, so that both share the one wait."""
    errors: list[Tensor] = [] if answer.error is None else [answer.error]
    if scores.terminals.is_meta:
        errors = []
    elif not scores.terminals.is_cpu:
        highest, *errors = download([highest_score(scores), *errors])
        check_values(scores, highest)
    return np.flatnonzero(~(errors[0].numpy() <= RANGES[dtype].tolerance)) if errors else np.empty(0, int)


def _in_log_space(choice: Choice, question: Question, scores: Scores) -> Answer:
    """Most pairs that fail in float64 have no derivation at all, which Viterbi tells far sooner than log space."""
    answer, search = question.blank(scores), Question("best", 1)
    best = attempt(scores.terminals.dtype, choice, search, scores).totals[0]
    derivable = np.flatnonzero(best.numpy(force=True) > -inf)
    if len(derivable):
        choice.say_unfused("a pair's scores lie so far apart that its sums leave the range of float64")
        place(in_buckets(choice.in_log_space, *selected(question, scores, derivable)), answer, derivable)
    return answer
