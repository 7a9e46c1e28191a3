"""The one place where a question about a batch meets the back ends that answer it."""

from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.backends.choice import choose
from itgtorch.chart.backends.differentiation import hessian_product
from itgtorch.chart.backends.interface import Backend, Best, Sums
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.gradients import with_covariance, with_gradient
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.links import total_score
from itgtorch.chart.memory import ChartTooLarge
from itgtorch.chart.scores import Counts, Scores
from itgtorch.errors import InputError
from itgtorch.semirings import Count

if TYPE_CHECKING:
    from itgtorch.chart.pruning.assembly import Pieces
    from itgtorch.chart.pruning.backend import Pruned

LARGE_SCORE = 1e3


class Request(NamedTuple):
    """How to parse, in the plain values that a custom operator can take."""

    grammar: str  # its sentinels on the first line, and then its rules
    backend: str
    beam: float | None


def parser_for(request: Request, scores: Scores) -> "Parser":
    return Parser(request, scores.terminals.device, scores.by_span)


@lru_cache(maxsize=64)
def _grammar(text: str) -> Grammar:
    sentinels, _, rules = text.partition("\n")
    return Grammar(rules, sentinels=sentinels)  # type: ignore[arg-type]


class Parser:
    """Results that depend on the beam come with `exact`, which is true for the pairs that were left whole."""

    def __init__(self, request: Request, device: torch.device, by_span: bool) -> None:
        self.request, self.grammar = request, _grammar(request.grammar)
        if request.beam is not None and self.grammar != LGFN:
            raise InputError("beam needs grammar='lgfn': only that chart can be pruned")
        if request.beam is not None and by_span:
            raise InputError(
                "beam cannot go with scores by span, because a piece of a pruned pair has spans of its own: "
                "leave out beam, or give each rule one score"
            )
        self.main, self.general, self.compiled_search = choose(request.backend, self.grammar, device, by_span)

    def sums(self, scores: Scores, outside: bool) -> tuple[Sums, Bool[Tensor, " batch"]]:
        if pruned := self._pruned(scores):
            return pruned.sums(scores, outside)
        return self._whole(scores).sums(scores, outside), _all_exact(scores)

    def best(self, scores: Scores, k: int) -> tuple[Best, Bool[Tensor, " batch"]]:
        if pruned := self._pruned(scores):
            return pruned.best(scores, k)
        if self.compiled_search and len(scores.terminals):
            from itgtorch.chart.backends.cpu import masked

            return masked.best(scores, self.grammar, k), _all_exact(scores)
        return self._whole(scores).best(scores, k), _all_exact(scores)

    def sample(self, scores: Scores, draws: int) -> Float[Tensor, "draw batch shape source target"]:
        if pruned := self._pruned(scores):
            return pruned.sample(scores, draws)[0].terminals
        return self._whole(scores).sample(scores, draws).terminals

    def count(self, scores: Scores) -> Float[Tensor, " batch"]:
        """Of the whole chart, whatever the beam."""
        if self.compiled_search and len(scores.terminals):
            from itgtorch.chart.backends.cpu import masked

            return masked.count(scores, self.grammar)
        return self.general.evaluate(Count(), scores.mapped(Tensor.detach).widened())[0]

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        """The Hessian of log Z times `direction`, with the cuts held fixed."""
        if not scores.terminals.numel() and self.grammar == LGFN:  # there is one derivation, if there is a pair
            return scores.zero_counts()
        if (pieces := self._pieces(scores)) is None:
            return self.general.covariance(scores, direction)
        from itgtorch.chart.pruning import nested

        device = scores.terminals.device
        unpruned = Parser(self.request._replace(beam=None), device, by_span=False)

        def whole(part: Scores) -> Tensor:
            part = part.mapped(lambda field: field.to(device))
            sums = unpruned.sums(part, outside=True)[0]
            return with_gradient(sums.log_partition, part, with_covariance(sums.expected, part, unpruned)).cpu()

        log_partition = partial(nested.log_partition, pieces=pieces, whole=whole)
        product = hessian_product(log_partition, scores.mapped(Tensor.cpu), direction.mapped(Tensor.cpu))
        return product.mapped(lambda part: part.to(device))

    def plain_log_partition(self, scores: Scores) -> Float[Tensor, " batch"]:
        """In plain torch operations, for third and higher derivatives."""
        whole = ReferenceBackend(self.grammar).log_partition
        if (pieces := self._pieces(scores)) is None:
            return whole(scores)
        from itgtorch.chart.pruning import nested

        return nested.log_partition(scores.widened().mapped(Tensor.cpu), pieces, whole).to(scores.terminals.device)

    def entropy(self, scores: Scores, counts: Counts, estimate: Tensor) -> Float[Tensor, " batch"]:
        """`estimate` is log Z minus `counts` times the scores. Large scores multiply the counts' rounding errors."""
        if self.request.beam is not None or estimate.is_meta:
            return estimate
        if not (total_score(counts, [part.abs() for part in scores.parts]) > LARGE_SCORE).any():
            return estimate
        try:
            return self.general.entropy(scores)
        except ChartTooLarge:  # the fused chart fitted, but the general one does not
            return estimate

    def _whole(self, scores: Scores) -> Backend:
        """The fused kernels need a pair, and room for a link."""
        return self.main if scores.terminals.numel() else self.general

    def _pruned(self, scores: Scores) -> "Pruned | None":
        beam = self.request.beam
        if beam is None or not scores.terminals.numel() or scores.terminals.is_meta:
            return None
        from itgtorch.chart.pruning.backend import Pruned

        return Pruned(self.main, beam)

    def _pieces(self, scores: Scores) -> "Pieces | None":
        pruned = self._pruned(scores)
        return None if pruned is None else pruned.pieces(scores)


def _all_exact(scores: Scores) -> Tensor:
    return torch.ones_like(scores.source_lengths, dtype=torch.bool)
