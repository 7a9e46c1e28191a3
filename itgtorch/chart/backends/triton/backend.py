"""The `triton` back end: LGFN in fused kernels, in probability space, redone more widely where that is out of range."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from math import inf, log, nan
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import triton
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.balance import balanced, in_range
from itgtorch.chart.backends.buckets import Cost, in_buckets
from itgtorch.chart.backends.interface import Best, Draws, Sums
from itgtorch.chart.backends.triton import passes, walks
from itgtorch.chart.backends.triton.layout import INSIDE_PLANES, LOG, MAX, OUTSIDE_PLANES, PROBABILITY, TILE
from itgtorch.chart.links import counts_of_terminals, coverage, word_masks
from itgtorch.chart.scores import Counts, Scores

Result = TypeVar("Result")

INTERPRETED = not isinstance(passes.inside, triton.JITFunction)
# Left to itself, ptxas spills a few values to save registers that no other block would use.
OPTIONS = {"num_warps": 4, "maxnreg": 255, "enable_fp_fusion": True}
EDGES = 128  # one for each thread of a program
INTERPRETER_LANES = 1024  # the interpreter pays for each program, so there one takes many walkers
LARGEST_GRID = 2**31 - 1
RANKS_BETWEEN_CHECKS = 64

_launching = threading.Lock()  # the interpreter has global state


class Precision(NamedTuple):
    semiring: int
    dtype: torch.dtype

    def lift(self, logs: Tensor) -> Tensor:
        return (logs.exp() if self.semiring == PROBABILITY.value else logs).to(self.dtype).contiguous()


class TritonBackend:
    name = "triton"

    def sums(self, scores: Scores, outside: bool) -> Sums:
        def parse(precision: Precision, bucket: Scores) -> Sums:
            chart = _FusedChart(precision, bucket, OUTSIDE_PLANES if outside else INSIDE_PLANES)
            log_partition = chart.log_partition()
            return Sums(log_partition, chart.expected_counts(log_partition) if outside else None)

        weights, taken = balanced(scores)
        blank, planes = partial(Sums.blank, outside=outside), OUTSIDE_PLANES if outside else INSIDE_PLANES
        attempts = [partial(_fitted, parse, blank, planes, 0, each) for each in _precisions(scores.terminals.dtype)]
        sums = in_range(attempts, weights)
        counts = sums.counts and sums.counts.mapped(lambda count: count.to(scores.terminals.dtype))
        return Sums(sums.log_partition + taken, counts)

    def best(self, scores: Scores, k: int) -> Best:
        def parse(precision: Precision, bucket: Scores) -> Best:
            totals, terminals = _FusedChart(precision, bucket, INSIDE_PLANES).best(k)
            return Best(totals, counts_of_terminals(terminals, totals > -inf, bucket))

        precision = Precision(MAX.value, scores.terminals.dtype)
        return _fitted(parse, partial(Best.blank, k=k), INSIDE_PLANES, 1, precision, scores.mapped(Tensor.detach))

    def sample(self, scores: Scores, draws: int) -> Draws:
        def parse(precision: Precision, bucket: Scores) -> Draws:
            chart = _FusedChart(precision, bucket, INSIDE_PLANES)
            log_partition = chart.log_partition()
            return Draws(log_partition[None], chart.draw(log_partition, draws))

        (weights, taken), blank = balanced(scores), partial(Draws.blank, draws=draws)
        attempts = [partial(_fitted, parse, blank, INSIDE_PLANES, 1, each) for each in _precisions(torch.float64)]
        drawn = in_range(attempts, weights, batch_dim=1)
        return Draws(drawn.log_partition + taken, drawn.terminals.to(scores.terminals.dtype))


def _precisions(dtype: torch.dtype) -> list[Precision]:
    scaled = [Precision(PROBABILITY.value, each) for each in dict.fromkeys([dtype, torch.float64])]
    return [*scaled, Precision(LOG.value, torch.float64)]


def _chart_cells(n: Any, m: Any, planes: int) -> Any:
    return planes * n * (n + 1) // 2 * (m + 1) ** 2


def _fitted(
    parse: Callable[[Precision, Scores], Result],
    blank: Callable[[Scores], Result],
    planes: int,
    batch_dim: int,
    precision: Precision,
    scores: Scores,
) -> Result:
    """`parse`, on as many pairs at a time as fit. Beside its chart, a pair has a few float64 copies of its weights."""
    _, shapes, n, m = scores.terminals.shape
    weights = 32 * (shapes * n * m + (n + 1) ** 2 + (m + 1) ** 2)
    cost = Cost(lambda n, m: _chart_cells(n, m, planes) * precision.dtype.itemsize + weights, pays_for_padding=False)
    return in_buckets(partial(parse, precision), partial(blank, scores), cost, scores, batch_dim=batch_dim)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """On a grid of one dimension, the only one that CUDA lets pass 65,535."""
    if programs > LARGEST_GRID:
        raise torch.OutOfMemoryError("too many programs for one grid")  # which has the batch halved
    device = arguments[0].device
    with _launching, torch.cuda.device(device) if device.type == "cuda" else nullcontext(), np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, **constants, **OPTIONS)


class _FusedChart:
    """A batch's chart after the inside pass. `layout` shows how it lies in memory."""

    def __init__(self, precision: Precision, scores: Scores, planes: int) -> None:
        self.precision, self.scores, self.planes = precision, scores, planes
        self.batch, shapes, self.n, self.m = scores.terminals.shape
        self.sizes, self.tiles = (shapes, self.n, self.m, planes), self.m // TILE.value + 1
        device, lengths = scores.terminals.device, np.array(torch.stack(scores.lengths).tolist(), np.int64)
        cells = _chart_cells(lengths[0], lengths[1], planes)
        self.pairs = torch.from_numpy(np.stack([*lengths, cells.cumsum() - cells], 1)).to(device)
        self.shapes = torch.tensor(scores.shapes, dtype=torch.int32, device=device)
        self.runs = _runs(scores.source_null), _runs(scores.target_null)
        self.logs = scores.terminals, *self.runs, torch.stack(scores.rules, 1)
        self.unlinked = self.runs[0][:, 0, -1] + self.runs[1][:, 0, -1] + scores.unlinked
        self.weights = [precision.lift(part) for part in self.logs]
        zero = 0.0 if precision.semiring == PROBABILITY.value else -inf
        self.constants = {"SEMIRING": precision.semiring, "ZERO": zero}
        self.chart = torch.empty(max(int(cells.sum()), 1), dtype=precision.dtype, device=device)
        self.prefixes = self.chart.new_full((self.batch, self.n + 1, self.m + 1), zero)
        for width in range(1, self.n + 1):
            arguments = self.chart, self.prefixes, *self.weights, self.shapes, self.pairs, *self.sizes, width
            launch(passes.inside, self._programs(width), *arguments, **self.constants)

    def log_partition(self) -> Float[Tensor, " batch"]:
        """NaN where underflow can have taken more than a rounding error from Z.

        Balancing keeps every outside value under 1, so a value that underflows takes no more than itself.
        """
        in_logs = self.precision.semiring != PROBABILITY.value
        prefixes = self.prefixes if in_logs else self.prefixes.double().log()
        total = torch.logaddexp((prefixes + self._suffixes()).logsumexp((1, 2)), self.unlinked)
        limits = torch.finfo(self.precision.dtype)
        least = log(limits.tiny / limits.eps) + 2 * log((self.n + 1) * (self.m + 1))
        return total if in_logs else total.masked_fill(total < least, nan)

    def expected_counts(self, log_partition: Tensor) -> Counts:
        exists = log_partition > -inf
        seeds = self.precision.lift(
            torch.where(exists[:, None, None], self._suffixes() - log_partition[:, None, None], -inf)
        )
        uses = self.chart.new_zeros(self.batch, self.n * self.tiles**2, 2)
        terminals, source_runs, target_runs, rules = self.weights
        for width in range(self.n, 0, -1):
            arguments = self.chart, seeds, uses, rules, self.pairs, self.n, self.m, self.planes, width
            launch(passes.outside, self._programs(width), *arguments, **self.constants)
        counts = torch.zeros_like(terminals)
        inputs = self.chart, terminals, source_runs, target_runs, self.shapes, self.pairs, *self.sizes
        launch(passes.count_terminals, self.batch * self.n * self.tiles, counts, *inputs, **self.constants)
        # A word is a null to the extent that no terminal covers it.
        counts, nulls = counts.clamp_(max=1), (self.scores.source_null, self.scores.target_null)
        sides = zip(coverage(counts, self.scores.shapes), word_masks(self.scores), nulls, strict=True)
        whole = exists[:, None].to(counts.dtype)
        source_null, target_null = (
            torch.where(words & (null > -inf), whole - covered, 0).clamp_(min=0) for covered, words, null in sides
        )
        return Counts(counts, source_null, target_null, *uses.sum(1).unbind(1))

    def best(self, k: int) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch shape source target"]]:
        used, totals = self.chart.new_zeros(k, *self.scores.terminals.shape), self.scores.totals(k)
        steps, (programs, shape) = self._steps(), _walkers(self.batch)
        queue, waiting = self.pairs.new_empty(self.batch, steps), totals.new_full((self.batch, k, steps), -inf)
        taken, rivals = (torch.empty_like(waiting, dtype=torch.int32) for _ in range(2))
        state = used, totals, queue, taken, waiting, rivals, torch.empty_like(waiting, dtype=self.chart.dtype)
        inputs = self.chart, *self.weights, self.unlinked, self.shapes, self.pairs, *self.sizes, self.batch, steps, k
        for rank in range(k):
            if rank and rank % RANKS_BETWEEN_CHECKS == 0 and not (waiting > -inf).any():
                break
            launch(walks.next_best, programs, *state, *inputs, rank, **shape)
        return totals, used

    def draw(self, log_partition: Tensor, draws: int) -> Float[Tensor, "draw batch shape source target"]:
        """This uses up the chart. A pair whose log Z is NaN gets no links."""
        chart = self.chart.log_() if self.precision.semiring == PROBABILITY.value else self.chart
        used = chart.new_zeros(draws, *self.scores.terminals.shape, dtype=torch.float32)
        steps, (programs, shape) = self._steps(), _walkers(draws * self.batch)
        uniforms = torch.rand(draws, self.batch, steps, dtype=torch.float64, device=chart.device)
        state = used, torch.empty_like(uniforms, dtype=torch.int64), uniforms, log_partition
        inputs = chart, *(part.contiguous() for part in self.logs), self.unlinked, self.shapes, self.pairs, *self.sizes
        launch(walks.draw, programs, *state, *inputs, self.batch, draws * self.batch, steps, **shape)
        return used

    def _programs(self, width: int) -> int:
        return self.batch * (self.n - width + 1) * self.tiles**2

    def _steps(self) -> int:
        """The most nodes of a derivation: the root, a node over each terminal, and the joins between them."""
        return 2 * min(self.n, self.m)

    def _suffixes(self) -> Float[Tensor, "batch t v"]:
        """The score of the nulls after the last terminal. Those of the padding are 0."""
        return self.runs[0][:, :, -1, None] + self.runs[1][:, None, :, -1]


def _walkers(count: int) -> tuple[int, dict[str, int]]:
    """The number of programs for so many walkers, and the shape of each."""
    lanes = min(triton.next_power_of_2(count), INTERPRETER_LANES) if INTERPRETED else 1
    return triton.cdiv(count, lanes), {"LANES": lanes, "EDGES": EDGES}


def _runs(null: Float[Tensor, "batch word"]) -> Float[Tensor, "batch start end"]:
    """The score of leaving words start..end-1 unaligned. Differences of one running sum would fail on -inf."""
    steps = torch.nn.functional.pad(null, (1, 0))
    return steps[:, None].expand(-1, steps.shape[1], -1).triu(1).cumsum(-1)
