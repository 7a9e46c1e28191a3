"""What a back end is: it fills the charts of whole pairs under one grammar, and reads derivations out of them."""

from collections.abc import Callable
from typing import Any, Protocol

from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Scores

PairBytes = Callable[[Any, Any], Any]  # of a pair's source and target lengths, which may be arrays


class Backend(Protocol):
    name: str
    in_log_space: bool  # if not, it sums probabilities in the dtype of the scores, and reports their `error`
    pads: bool  # whether a pair costs as much as the longest of its batch

    def pair_bytes(self, question: Question, scores: Scores) -> PairBytes:
        """The memory that `answer` takes for each pair."""

    def answer(self, question: Question, scores: Scores) -> Answer:
        """On the device of the scores. Samples follow from torch's generator."""
