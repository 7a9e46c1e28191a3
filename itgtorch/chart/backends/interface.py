"""What a back end computes, and the `reference` one, whose plain ways the others inherit where they have no better.

Only `covariance` records a graph: `gradients` attaches the other results to the scores.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.backends.reference import recurrence as reference
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.links import counts_of_terminals
from itgtorch.chart.normal_form import normal_form
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.semirings import CountingSemiring, LogSemiring, MaxSemiring, Semiring


class Sums(NamedTuple):
    log_partition: Float[Tensor, " batch"]
    counts: Counts | None
    exact: Bool[Tensor, " batch"] | None = None  # None where nothing can have been pruned

    @property
    def expected(self) -> Counts:
        assert self.counts is not None, "the outside pass has not run"
        return self.counts


class Best(NamedTuple):
    scores: Float[Tensor, "k batch"]
    counts: Counts
    exact: Bool[Tensor, " batch"] | None = None


class Backend:
    """The reference recurrence in float64, with autograd for an outside pass."""

    def __init__(self, grammar: Grammar, beam: float | None = None) -> None:
        self.grammar, self.beam = grammar, beam

    def sums(self, scores: Scores, outside: bool) -> Sums:
        """log Z and, if `outside`, the expected counts."""
        if not outside:
            return Sums(self._inside(LogSemiring(), _wide(scores))[0], None)
        with _recording(scores, connected=False) as inputs:
            log_partition = self._inside(LogSemiring(), inputs)[0]
            counts = _gradient(log_partition.masked_fill(log_partition == -inf, 0).sum(), inputs, graph=False)
        return Sums(log_partition.detach(), Counts(*(count.to(scores.terminals.dtype) for count in counts)))

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        """The Hessian of log Z times `direction`. In grad mode the result is differentiable in turn."""
        return hessian_product(lambda inputs: self._inside(LogSemiring(), inputs)[0], scores, direction)

    def refined_entropy(self, scores: Scores, estimate: Tensor) -> Float[Tensor, " batch"]:
        """For scores so large that log Z minus the expected score, the `estimate`, may have lost its digits."""
        return estimate  # autograd shares out every sum exactly

    def best(self, scores: Scores, k: int) -> Best:
        wide = _wide(scores)
        best, terminals = reference.forest(normal_form(self.grammar), wide, self._inside(MaxSemiring(), wide)[1]).best(
            k
        )
        return Best(best, counts_of_terminals(terminals.to(scores.terminals.dtype), best > -inf, scores))

    def sample(self, scores: Scores, draws: int) -> Float[Tensor, "draw batch shape source target"]:
        wide = _wide(scores)
        forest = reference.forest(normal_form(self.grammar), wide, self._inside(LogSemiring(), wide)[1])
        return forest.sample(draws).to(scores.terminals.dtype)

    def count(self, scores: Scores) -> Float[Tensor, " batch"]:
        """The number of derivations, in float64."""
        return self._inside(CountingSemiring(), _wide(scores))[0]

    def _inside(self, semiring: Semiring, scores: Scores) -> tuple[Tensor, reference.Chart]:
        total, chart = reference.inside(semiring, normal_form(self.grammar), scores)
        return total[0], chart


def hessian_product(log_partition: Callable[[Scores], Tensor], scores: Scores, direction: Counts) -> Counts:
    """By autograd, through a `log_partition` of float64 scores."""
    graph = torch.is_grad_enabled()
    with _recording(scores, connected=graph) as inputs:
        total = log_partition(inputs)
        counts = _gradient(total.masked_fill(total == -inf, 0).sum(), inputs, graph=True)
        along = torch.stack([(count * part).sum() for count, part in zip(counts, direction, strict=True)]).sum()
        return Counts(*(part.to(scores.terminals.dtype) for part in _gradient(along, inputs, graph)))


def _wide(scores: Scores) -> Scores:
    return scores.with_parts(part.detach() for part in scores.widened()[:5])


@contextmanager
def _recording(scores: Scores, connected: bool) -> Iterator[Scores]:
    """float64 copies that autograd follows in any mode, and, if `connected`, back to the scores."""
    with torch.inference_mode(False), torch.enable_grad():
        wide = scores.widened() if connected else _wide(scores)
        copies = scores.with_parts(part.clone().requires_grad_() for part in wide[:5])
        yield copies._replace(
            source_lengths=scores.source_lengths.clone(), target_lengths=scores.target_lengths.clone()
        )


def _gradient(value: Tensor, inputs: Scores, graph: bool) -> tuple[Tensor, ...]:
    if not value.requires_grad:  # the grammar derives nothing
        return tuple(torch.zeros_like(part) for part in inputs[:5])
    return torch.autograd.grad(value, inputs[:5], create_graph=graph, materialize_grads=True)
