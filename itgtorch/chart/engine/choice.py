"""Choosing the back end for a grammar, a device and a question."""

import logging
import warnings
from functools import cache

import torch

from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.backends.names import BACKENDS
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.engine import first_use
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.question import Question
from itgtorch.chart.schedule.folding import folded
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.schedule.table import Tables
from itgtorch.chart.scores import Scores
from itgtorch.errors import InputError


class Choice:
    """`main` sums, searches and samples. What it cannot do goes to `general`, or to that one `in_log_space`."""

    def __init__(self, name: str, grammar: Grammar, device: torch.device, by_span: bool) -> None:
        if name not in BACKENDS:
            raise InputError(f"unknown backend {name!r}: give one of {', '.join(BACKENDS)}")
        self.is_automatic, self.device = name == "auto", device
        self.general: Backend = ReferenceBackend(grammar) if name == "reference" else TensorBackend(grammar, False)
        self.in_log_space: Backend = self.general if name == "reference" else TensorBackend(grammar, True)
        self.main: Backend = self.general
        schedule = folded(schedule_of(grammar), by_span)
        self.tables = tables = None if schedule is None else Tables(schedule)
        if name == "auto":
            name = "cpu" if device.type == "cpu" else "triton" if first_use.suits_triton(device) else "tensor"
        if name == self.general.name or (name == "triton" and self._gives_up(first_use.setup_fault(device))):
            return
        if tables is None:
            say_once(
                "this grammar attaches nulls to phrases, and they take only grammars that attach nulls to terminals"
            )
        elif name == "cpu":
            from itgtorch.chart.backends.cpu.backend import CpuBackend

            self.main = CpuBackend(tables)
        else:
            from itgtorch.chart.backends.triton.backend import TritonBackend

            self.main = TritonBackend(tables)

    def backend_for(self, question: Question, scores: Scores, dtype: torch.dtype) -> Backend:
        """The fused kernels know only sums and maxima, and need room for a link."""
        if question.semiring is not None or not scores.terminals.numel():
            return self.in_log_space
        if self.main.name == "triton":
            self._gives_up(first_use.kernel_fault(self.device, question.kind, min(question.size, 1), dtype))
        return self.main

    def say_unfused(self, reason: str, backend: str = "tensor") -> None:
        if self.main is not self.general:
            say_once(reason, backend)

    def _gives_up(self, fault: str | None) -> bool:
        """On Triton, if that has a fault. It is an error where the user has asked for Triton."""
        if fault and not self.is_automatic:
            raise InputError(f"backend='triton' {fault}")
        if fault:
            _warn_once(f"itgtorch is using backend='tensor', because backend='triton' {fault}")
            self.main = self.general
        return bool(fault)


@cache
def say_once(reason: str, backend: str = "tensor") -> None:
    logging.getLogger("itgtorch").warning("leaving the fused kernels for the slower backend=%r: %s", backend, reason)


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)
