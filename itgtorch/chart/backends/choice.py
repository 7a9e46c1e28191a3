"""Choosing a back end, and the ones that run on compiled kernels."""

from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from math import inf
from numbers import Real

import torch
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.interface import Backend, Best, Sums, hessian_product
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.gradients import with_covariance, with_gradient
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.links import counts_of_terminals
from itgtorch.chart.scores import Counts, Scores
from itgtorch.errors import InputError

BACKENDS = ("auto", "cpu", "tensor", "triton", "reference")


def choose_backend(name: str, grammar: Grammar, beam: float | None, scores: Scores) -> Backend:
    if name not in BACKENDS:
        raise InputError(f"unknown backend {name!r}: give one of {', '.join(BACKENDS)}")
    if beam is not None:
        if not isinstance(beam, Real) or not beam >= 0:
            raise InputError(f"beam must be a width in nats, 0 or more, or None for the whole chart, not {beam!r}")
        if grammar != LGFN or name not in ("auto", "cpu"):
            raise InputError("beam needs grammar='lgfn' and backend='auto' or 'cpu': only that chart can be pruned")
    if not len(scores.terminals) or (grammar == LGFN and not scores.terminals.numel()):
        return LinklessBackend(grammar)
    if beam is not None:
        return CpuBackend(grammar, float(beam) if beam < inf else None)
    device = scores.terminals.device
    if name == "auto":
        name = (
            "cpu" if device.type == "cpu" else "triton" if device.type == "cuda" and find_spec("triton") else "tensor"
        )
    if name == "cpu":
        return CpuBackend(grammar) if grammar == LGFN else MaskedBackend(grammar)
    if name == "reference" or grammar != LGFN:  # spans with one empty side are no matrix products
        return Backend(grammar)
    if name == "triton":
        if not find_spec("triton"):
            raise InputError("backend='triton' needs Triton: pip install 'itgtorch[triton]'")
        from itgtorch.chart.backends.triton.backend import TritonBackend

        return TritonBackend(grammar, device)
    return TensorBackend(grammar)


class CpuBackend(TensorBackend):
    """LGFN on the Numba kernels, wherever the scores are. Counts and second derivatives need the tensor chart."""

    def sums(self, scores: Scores, outside: bool) -> Sums:
        from itgtorch.chart.backends.cpu import backend as cpu

        sums, device = cpu.inside_outside(self._admitted(scores), self.beam, outside), scores.terminals.device
        return Sums(sums.log_partition.to(device), sums.counts and _moved(sums.counts, device), sums.exact.to(device))

    def best(self, scores: Scores, k: int) -> Best:
        from itgtorch.chart.backends.cpu import backend as cpu

        best, device = cpu.kbest(self._admitted(scores), k, self.beam), scores.terminals.device
        return Best(best.scores.to(device), _moved(best.counts, device), best.exact.to(device))

    def sample(self, scores: Scores, draws: int) -> Tensor:
        from itgtorch.chart.backends.cpu import backend as cpu

        seed = int(torch.randint(2**62, (), device="cpu"))
        return cpu.sample(self._admitted(scores), draws, seed, self.beam).terminals.to(scores.terminals.device)

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        from itgtorch.chart.backends.cpu import backend as cpu
        from itgtorch.chart.pruning import nested

        pieces = None if self.beam is None else cpu.pieces(_on_cpu(scores), self.beam)
        if pieces is None:
            return super().covariance(scores, direction)
        unpruned, host = CpuBackend(self.grammar), torch.device("cpu")

        def whole(part: Scores) -> Tensor:
            sums = unpruned.sums(part, outside=True)
            return with_gradient(sums.log_partition, part, lambda: with_covariance(sums.expected, part, unpruned))

        log_partition = partial(nested.log_partition, pieces=pieces, whole=whole)
        product = hessian_product(log_partition, scores.mapped(Tensor.cpu), _moved(direction, host))
        return _moved(product, scores.terminals.device)

    def refined_entropy(self, scores: Scores, estimate: Tensor) -> Tensor:
        if self.beam is None:
            with suppress(memory.ChartTooLarge):
                return super().refined_entropy(scores, estimate)
        return estimate

    def _admitted(self, scores: Scores) -> Scores:
        from itgtorch.chart.backends.cpu import backend as cpu

        scores = _on_cpu(scores)
        remedy = "prune it with beam=, such as beam=10" if self.beam is None else "split the pair"
        memory.require(cpu.chart_bytes(scores.source_lengths, scores.target_lengths, self.beam), scores, remedy)
        return scores


class MaskedBackend(Backend):
    """Any grammar: Viterbi, k-best and counting on a Numba chart, and the rest on the reference recurrence."""

    def best(self, scores: Scores, k: int) -> Best:
        from itgtorch.chart.backends.cpu import masked

        best, terminals = (part.to(scores.terminals.device) for part in masked.kbest(_on_cpu(scores), self.grammar, k))
        return Best(best, counts_of_terminals(terminals, best > -inf, scores))

    def count(self, scores: Scores) -> Tensor:
        from itgtorch.chart.backends.cpu import masked

        return masked.count(_on_cpu(scores), self.grammar).to(scores.terminals.device)


class LinklessBackend(Backend):
    """LGFN where the tensors have no room for a link, so that the only derivation leaves every word unaligned."""

    def sums(self, scores: Scores, outside: bool) -> Sums:
        total = (scores.source_null.sum(1) + scores.target_null.sum(1)).detach()
        return Sums(total, counts_of_terminals(torch.zeros_like(scores.terminals), total > -inf, scores))

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        return Counts(*map(torch.zeros_like, direction))

    def best(self, scores: Scores, k: int) -> Best:
        best = torch.nn.functional.pad(self.sums(scores, False).log_partition[None], (0, 0, 0, k - 1), value=-inf)
        return Best(best, counts_of_terminals(self.sample(scores, k), best > -inf, scores))

    def sample(self, scores: Scores, draws: int) -> Tensor:
        return scores.terminals.new_zeros(draws, *scores.terminals.shape)

    def count(self, scores: Scores) -> Tensor:
        return (self.sums(scores, False).log_partition > -inf).double()


def _on_cpu(scores: Scores) -> Scores:
    return scores.mapped(lambda part: part.detach().cpu())


def _moved(counts: Counts, device: torch.device) -> Counts:
    return Counts(*(count.to(device) for count in counts))
