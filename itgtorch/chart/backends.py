"""The back ends behind `ITG`."""

from typing import Any

import torch

from itgtorch.chart.grammar import Grammar
from itgtorch.chart.scores import Counts, Scores


class Backend:
    def __init__(self, grammar: Grammar, beam: float | None) -> None:
        self.grammar, self.beam = grammar, beam

    def sums(self, scores: Scores, outside: bool) -> Any:
        from itgtorch.chart.kernels import cpu

        return cpu.inside_outside(scores, beam=self.beam, outside=outside)

    def best(self, scores: Scores, k: int) -> Any:
        from itgtorch.chart.kernels import cpu

        return cpu.kbest(scores, k, beam=self.beam)

    def sample(self, scores: Scores, draws: int) -> Counts:
        from itgtorch.chart.kernels import cpu

        return cpu.sample(scores, draws, int(torch.randint(2**31 - 1, ())), beam=self.beam)


def choose_backend(name: str, grammar: Grammar, beam: float | None, device: torch.device) -> Backend:
    return Backend(grammar, beam)


Sums = Best = Any
