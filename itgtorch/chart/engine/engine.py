"""The engine: it answers a question about a batch under one grammar, choice of back end and beam."""

from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.engine import precision
from itgtorch.chart.engine.choice import Choice
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.inputs import check_values, checked_beam
from itgtorch.chart.links import total_score
from itgtorch.chart.pruning import fixed
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.schedule.table import derives_as_lgfn
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import HOST, download, upload
from itgtorch.errors import InputError
from itgtorch.semirings import Count, Expectation

if TYPE_CHECKING:  # these import Numba, which a run on a GPU with no beam does without
    from itgtorch.chart.host.pair import ScoreArrays
    from itgtorch.chart.pruning.pruned import Pruned

COPIES = 3  # of its results that a call holds at once
LARGE_SCORE = 3e4  # float64 loses about its square times 1e-16 from an entropy
# Pieces that the host's threads parse sooner than this stay there. It is an estimate, and not a measurement, of the
# launches and the two waits that a device would need.
DEVICE_NANOSECONDS = 3e6


class Options(NamedTuple):
    """How to parse, in the plain values that a custom operator can take."""

    grammar: str  # its sentinels on the first line, and then its rules
    backend: str
    beam: float | None

    def engine(self, scores: Scores) -> "Engine":
        return engine_of(self, scores.terminals.device, scores.by_span)


class Engine:
    def __init__(self, options: Options, device: torch.device, by_span: bool) -> None:
        if options.beam is not None and not is_like_lgfn(options.grammar):
            raise InputError("beam needs grammar='lgfn', or a grammar with its derivations: no other can be pruned")
        if options.beam is not None and by_span:
            raise InputError(
                "beam cannot go with scores by span, because a piece of a pruned pair has spans of its own: "
                "leave out beam, or give each rule one score"
            )
        self.grammar, self.device = _grammar(options.grammar), device
        self.choice = Choice(options.backend, self.grammar, device, by_span)
        self.pruned: Pruned | None = None
        if options.beam is not None and device.type != "meta":
            from itgtorch.chart.pruning import pruned

            self.pruned = pruned.Pruned(self._parse_pieces, options.beam)

    def answer(self, question: Question, scores: Scores) -> Answer:
        """A semiring runs over the whole chart, whatever the beam."""
        check_memory_for_results(scores, question.size, question.kind)
        if not len(scores.terminals):
            return question.blank(scores)
        if question.semiring is None and self.pruned is not None and self.pruned.may_cut(scores):
            return _on_device(self.pruned.answer(*_on_host(question, scores)), self.device)
        if question.semiring is None and self.choice.main.name == "cpu" and self.device != HOST:
            return _on_device(precision.parse(self.choice, *_on_host(question, scores)), self.device)
        return precision.parse(self.choice, question, scores)

    def cuts(self, scores: Scores) -> Int[Tensor, "batch piece field"]:
        """Where the beam cuts each pair. They stay on the host."""
        if self.pruned is None or not self.pruned.may_cut(scores):
            return fixed.whole(scores)
        return scores.cuts if scores.cuts is not None else self.pruned.cuts(_on_host(Question("sums"), scores)[1])

    def count(self, scores: Scores) -> Float[Tensor, " batch"]:
        self.choice.say_unfused("`count` needs integers that are exact, and they scale their sums")
        return self.answer(Question("semiring", semiring=Count()), scores.widened()).totals[0]

    def entropy(self, scores: Scores) -> Float[Tensor, " batch"]:
        """log Z minus the expected score, in float64. Large scores would multiply the counts' rounding errors."""
        wide = scores.widened()
        sums = self.answer(Question("sums", 1), wide)
        log_partition, expected = sums.totals[0], total_score(sums.counts, wide.parts)[0]
        size = total_score(sums.counts, [part.abs() for part in wide.parts])
        if self.pruned is None and not size.is_meta and (size > LARGE_SCORE).any():
            self.choice.say_unfused("scores this large would leave an entropy no digits")
            with suppress(memory.ChartTooLarge):  # the fused chart may fit where the general one does not
                log_partition, expected = self.answer(Question("semiring", semiring=Expectation()), wide).totals
        return torch.where(sums.derivable[0], log_partition - expected, 0)

    def plain_log_partition(self, scores: Scores) -> Float[Tensor, " batch"]:
        """In plain torch operations, for third and higher derivatives."""
        self.choice.say_unfused("they take first and second derivatives, and this is a higher one", "reference")
        return ReferenceBackend(self.grammar).log_partition(fixed.without_cut_terminals(scores, self.cuts(scores)))

    def _parse_pieces(self, question: Question, pieces: Scores, nanoseconds: float) -> Answer:
        """For the pruning, which works on the host, and expects one thread there to take so many `nanoseconds`."""
        if self.device == HOST or self.choice.main.name == "cpu":
            return precision.parse(self.choice, question, pieces)
        threads = min(torch.get_num_threads(), len(pieces.terminals))
        if self.choice.is_automatic and nanoseconds < DEVICE_NANOSECONDS * threads:
            return precision.parse(Options(LGFN._text, "cpu", None).engine(pieces).choice, question, pieces)
        direction = question.direction and question.direction.mapped(lambda rate: upload(rate, self.device))
        answer = precision.parse(self.choice, question._replace(direction=direction), pieces.to(self.device))
        totals, *counts = download([answer.totals, *answer.counts])
        return Answer(totals, Counts(*counts))


engine_of = lru_cache(maxsize=64)(Engine)


def _on_host(question: Question, scores: Scores) -> tuple[Question, Scores]:
    if scores.terminals.is_cpu:
        return question, scores
    unlinked, *parts = download([scores.unlinked, *scores.parts, *(question.direction or ())])
    scores = scores.with_parts(parts[: len(scores.parts)])._replace(unlinked=unlinked)
    check_values(scores)
    return question._replace(direction=question.direction and Counts(*parts[len(scores.parts) :])), scores


def _on_device(answer: Answer, device: torch.device) -> Answer:
    return answer._replace(
        totals=upload(answer.totals, device), counts=answer.counts.mapped(lambda c: upload(c, device))
    )


@lru_cache(maxsize=64)
def _grammar(text: str) -> Grammar:
    sentinels, _, rules = text.partition("\n")
    return Grammar(rules, sentinels=sentinels)  # type: ignore[arg-type]


@lru_cache(maxsize=64)
def is_like_lgfn(text: str) -> bool:
    """Whether the grammar has LGFN's derivations, however it is spelt."""
    return text == LGFN._text or derives_as_lgfn(schedule_of(_grammar(text)))


def check_memory_for_results(scores: Scores, draws: int, kind: str, copies: int = 1) -> None:
    size = sum([part.numel() for part in scores.parts]) * scores.terminals.element_size() + 8 * len(scores.terminals)
    remedies = {"best": "ask for fewer than {:,} derivations", "sample": "ask for fewer than {:,} samples at a time"}
    remedy = remedies.get(kind, "use fewer or shorter pairs").format(draws)
    memory.require(COPIES * copies * draws * size, scores.terminals.shape, scores.terminals.device, remedy)


def expected_terminals(arrays: "ScoreArrays", backend: str, beam: float | None) -> tuple[np.ndarray, np.ndarray]:
    """LGFN's `expected_counts.terminals` and `exact`, for a compiled caller. Nothing checks or copies its scores."""
    from itgtorch.chart.host.arrays import as_scores

    scores = as_scores(arrays)
    answer = Options(LGFN._text, backend, checked_beam(beam)).engine(scores).answer(Question("sums", 1), scores)
    exact = np.ones(len(arrays.terminals), bool) if answer.exact is None else answer.exact.numpy()
    return answer.counts.terminals[0].numpy(), exact
