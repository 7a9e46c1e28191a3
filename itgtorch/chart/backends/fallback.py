"""Leaving the fused kernels: saying so, and the pairs whose sums float64 cannot hold."""

import logging
from collections.abc import Callable
from functools import cache
from math import inf
from typing import TypeVar

from itgtorch.chart.backends.buckets import place
from itgtorch.chart.backends.interface import Backend, Best, Draws, Sums
from itgtorch.chart.scores import Counts, Scores

Result = TypeVar("Result")


@cache
def say_once(reason: str, backend: str = "tensor") -> None:
    logging.getLogger("itgtorch").warning("leaving the fused kernels for the slower backend=%r: %s", backend, reason)


class Fallback:
    """Answers for the pairs that a `fused` back end could not vouch for in float64.

    Most of those have no derivation at all, which the fused search tells quickly. The rest go to `general`.
    """

    def __init__(self, fused: Backend, general: Backend) -> None:
        self.fused, self.general, self.name = fused, general, general.name

    def sums(self, scores: Scores, outside: bool) -> Sums:
        return self._answer(lambda pairs: self.general.sums(pairs, outside), Sums.blank(scores, outside), 0, scores)

    def best(self, scores: Scores, k: int) -> Best:
        return self.fused.best(scores, k)

    def sample(self, scores: Scores, draws: int) -> Draws:
        return self._answer(lambda pairs: self.general.sample(pairs, draws), Draws.blank(scores, draws), 1, scores)

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        def parse(pairs: Scores, along: Scores) -> Counts:
            return self.general.covariance(pairs, Counts(*along.parts))

        return self._answer(parse, scores.zero_counts(), 0, scores, scores.with_parts(direction))

    def _answer(self, parse: Callable[..., Result], result: Result, batch_dim: int, *scores: Scores) -> Result:
        derivable = (self.fused.best(scores[0], 1).scores[0] > -inf).nonzero()[:, 0]
        if len(derivable):
            say_once("a pair's scores lie so far apart that its sums leave the range of float64")
            chosen = (each.mapped(lambda field: field[derivable]).widened() for each in scores)
            place(parse(*chosen), result, derivable, batch_dim)
        return result
