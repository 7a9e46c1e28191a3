"""The one place where a question about a batch meets the back ends that answer it."""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.choice import choose
from itgtorch.chart.backends.fallback import say_once
from itgtorch.chart.backends.interface import Backend, Best, GeneralBackend, Sums
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.inputs import checked_beam
from itgtorch.chart.links import total_score
from itgtorch.chart.pruning import fixed
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.schedule.tables import derives_as_lgfn
from itgtorch.chart.scores import Counts, Scores
from itgtorch.errors import InputError
from itgtorch.semirings import Count

if TYPE_CHECKING:  # these import Numba, which a run on a GPU with no beam does without
    from itgtorch.chart.backends.on_arrays import ArrayBackend
    from itgtorch.chart.host.pair import ScoreArrays
    from itgtorch.chart.pruning.pruned import Pruned

COPIES = 3  # of its results that a call holds at once
LARGE_SCORE = 3e4  # float64 loses about its square times 1e-16 from an entropy


class Request(NamedTuple):
    """How to parse, in the plain values that a custom operator can take."""

    grammar: str  # its sentinels on the first line, and then its rules
    backend: str
    beam: float | None


def parser_for(request: Request, scores: Scores) -> "Parser":
    return Parser(request, scores.terminals.device, scores.by_span, scores.cuts)


@lru_cache(maxsize=64)
def _grammar(text: str) -> Grammar:
    sentinels, _, rules = text.partition("\n")
    return Grammar(rules, sentinels=sentinels)  # type: ignore[arg-type]


@lru_cache(maxsize=64)
def is_like_lgfn(text: str) -> bool:
    """Whether the grammar has LGFN's derivations, however it is spelt."""
    return text == LGFN._text or derives_as_lgfn(schedule_of(_grammar(text)))


def expected_terminals(scores: "ScoreArrays", backend: str, beam: float | None) -> tuple[np.ndarray, np.ndarray]:
    """LGFN's `expected_counts.terminals` and `exact`, for compiled callers to whom each tensor operation is a cost.

    Nothing checks the scores, and no side may be empty.
    """
    from itgtorch.chart.backends.on_arrays import Question

    parser = Parser(Request(LGFN._text, backend, checked_beam(beam)), torch.device("cpu"), by_span=False)
    answer = (parser.pruned or parser.on_arrays()).answer(Question("sums", 1), scores)
    return answer.counts.terminals[0], answer.exact


class Parser:
    """Results that depend on the beam come with `exact`, which is true for the pairs that were left whole."""

    def __init__(self, request: Request, device: torch.device, by_span: bool, cuts: Tensor | None = None) -> None:
        self.grammar, self.device = _grammar(request.grammar), device
        if request.beam is not None and not is_like_lgfn(request.grammar):
            raise InputError("beam needs grammar='lgfn', or a grammar with its derivations: no other can be pruned")
        if request.beam is not None and by_span:
            raise InputError(
                "beam cannot go with scores by span, because a piece of a pruned pair has spans of its own: "
                "leave out beam, or give each rule one score"
            )
        self.main, self._general = choose(request.backend, self.grammar, device, by_span)
        self.pruned: Pruned | None = None
        if request.beam is not None and device.type != "meta":
            from itgtorch.chart.pruning import pruned

            self.pruned = pruned.Pruned(self.on_arrays(), request.beam, cuts)

    def on_arrays(self) -> "ArrayBackend":
        from itgtorch.chart.backends.on_arrays import on_arrays

        return on_arrays(self.main, self.device)

    def general(self, reason: str) -> GeneralBackend:
        if self.main is not self._general:
            say_once(reason)
        return self._general

    def sums(self, scores: Scores, outside: bool) -> tuple[Sums, Bool[Tensor, " batch"]]:
        admit_results(scores, int(outside), "use fewer or shorter pairs")
        if self.pruned and scores.terminals.numel():
            return self.pruned.sums_and_exact(scores, outside)
        return self._backend(scores).sums(scores, outside), _all_exact(scores)

    def best(self, scores: Scores, k: int) -> tuple[Best, Bool[Tensor, " batch"]]:
        admit_results(scores, k, f"ask for fewer than {k:,} derivations")
        if self.pruned and scores.terminals.numel():
            return self.pruned.best_and_exact(scores, k)
        return self._backend(scores).best(scores, k), _all_exact(scores)

    def sample(self, scores: Scores, draws: int) -> Float[Tensor, "draw batch shape source target"]:
        admit_results(scores, draws, f"ask for fewer than {draws:,} samples at a time")
        return self._backend(scores).sample(scores, draws).terminals

    def count(self, scores: Scores) -> Float[Tensor, " batch"]:
        """Of the whole chart, whatever the beam."""
        general = self.general("`count` needs integers that are exact, and they scale their sums")
        return general.evaluate(Count(), scores.mapped(Tensor.detach).widened())[0]

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        """The Hessian of log Z times `direction`, with the cuts held fixed."""
        if not scores.terminals.numel():  # all derivations have the same parts
            return scores.zero_counts()
        return self._backend(scores).covariance(scores, direction)

    def cuts(self, scores: Scores) -> Int[Tensor, "batch piece field"]:
        """Where the beam cuts each pair."""
        if not (self.pruned and scores.terminals.numel()):
            return fixed.whole(scores)
        from itgtorch.chart.host.arrays import as_arrays

        cuts = self.pruned.cuts(as_arrays(scores))[0]
        return fixed.whole(scores) if cuts is None else cuts.as_tensor().to(self.device)

    def plain_log_partition(self, scores: Scores) -> Float[Tensor, " batch"]:
        """In plain torch operations, for third and higher derivatives."""
        if self.main is not self._general:
            say_once("they take first and second derivatives, and this is a higher one", "reference")
        kept = fixed.without_cut_terminals(scores, self.cuts(scores))
        return ReferenceBackend(self.grammar).log_partition(kept)

    def entropy(self, scores: Scores, counts: Counts, estimate: Tensor) -> Float[Tensor, " batch"]:
        """`estimate` is log Z minus `counts` times the scores. Large scores multiply the counts' rounding errors."""
        if self.pruned or estimate.is_meta:
            return estimate
        if not (total_score(counts, [part.abs() for part in scores.parts]) > LARGE_SCORE).any():
            return estimate
        try:
            return self.general("scores this large would leave an entropy no digits").entropy(scores)
        except memory.ChartTooLarge:  # the fused chart fitted, but the general one does not
            return estimate

    def _backend(self, scores: Scores) -> Backend:
        """The fused kernels need a pair, and room for a link."""
        return self.pruned or self.main if scores.terminals.numel() else self._general


def admit_results(scores: Scores, draws: int, remedy: str) -> None:
    size = sum([part.numel() for part in scores.parts]) * scores.terminals.element_size() + 8 * len(scores.terminals)
    memory.require(COPIES * draws * size, scores, remedy)


def _all_exact(scores: Scores) -> Tensor:
    return torch.ones_like(scores.source_lengths, dtype=torch.bool)
