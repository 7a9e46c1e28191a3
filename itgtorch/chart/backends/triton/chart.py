"""A batch's chart on the device, and the launches that fill it and read it. `layout` shows how it lies in memory."""

from math import exp, inf, log, nan
from typing import Any

import numpy as np
import torch
import triton
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.backends.interface import Best
from itgtorch.chart.backends.triton import launching, passes, walks
from itgtorch.chart.backends.triton.layout import CELLS, TILE, TableSizes
from itgtorch.chart.backends.triton.program import Rows, by_join, by_rule, rows_of
from itgtorch.chart.links import counts_of_terminals, coverage, word_masks
from itgtorch.chart.schedule.folding import Folded
from itgtorch.chart.schedule.tables import rounded_size, tables_of
from itgtorch.chart.scores import Counts, Scores

EDGES = 128  # one for each thread of a program
INTERPRETER_LANES = 1024  # the interpreter pays for each program, so there one takes many walkers
RANKS_BETWEEN_CHECKS = 64
GRADIENT_LIFT = 20.0  # nats by which the outside values are held high, so that their underflow hardly counts


def planes_of(rows: Rows, outside: bool) -> int:
    return len(rows.members) + len(rows.parts) * (1 + outside)


def chart_tiles(n: Any, m: Any, planes: int) -> Any:
    side = m // TILE.value + 1
    return planes * (n * (n + 1) // 2) * (side * (side + 1) // 2)


class DeviceChart:
    """After the inside pass: of Viterbi scores, or else of `sums`, with their tangents if there are `rates`."""

    def __init__(
        self,
        schedule: Folded,
        scores: Scores,
        dtype: torch.dtype,
        sums: bool,
        outside: bool,
        rates: Scores | None = None,
    ) -> None:
        self.schedule, self.scores, self.rows = schedule, scores, rows_of(schedule, rates is not None)
        self.batch, shapes, self.n, self.m = scores.terminals.shape
        self.tiles, self.has_tangents = self.m // TILE.value + 1, rates is not None
        device, planes = scores.terminals.device, planes_of(self.rows, outside)
        tables = tables_of(schedule, *rounded_size(self.n, self.m))
        lengths = np.array(torch.stack(scores.lengths).tolist(), np.int64)
        terminals, rules = scores.terminals, by_join(schedule, scores)
        self.spans = rules.shape[2:]
        rows = self.rows.joins, len(self.rows.parts), len(self.rows.members), len(self.rows.roots)
        by_rules = rules.shape[1], self.spans[:2].numel(), self.spans[2:].numel()
        sizes = TableSizes._make(
            (shapes, self.n, self.m, *rows, planes, *tables.ways.shape[1:], *by_rules, 1 + self.has_tangents)
        )
        if rates is not None:
            terminals, rules = (
                torch.cat([terminals, rates.terminals], 1),
                torch.cat([rules, by_join(schedule, rates)], 1),
            )
        table = np.concatenate([np.ravel(part) for part in (sizes, *self.rows[1:], scores.shapes, [0] * 8)])
        tiles = chart_tiles(lengths[0], lengths[1], planes)
        with np.errstate(divide="ignore"):
            ways, unlinked_ways = np.log(tables.ways), np.log(tables.unlinked[lengths[0], lengths[1]])
        runs = _runs(scores.source_null), _runs(scores.target_null)
        unlinked = runs[0][:, 0, -1] + runs[1][:, 0, -1] + scores.unlinked
        self.unlinked = torch.stack([unlinked, torch.from_numpy(unlinked_ways).to(unlinked)], 1)
        self.chart = torch.empty(max(int(tiles.sum()), 1) * CELLS.value, dtype=dtype, device=device)
        self.inputs = [
            *(part.to(device, dtype).contiguous() for part in (terminals, *runs, rules, torch.from_numpy(ways))),
            torch.from_numpy(table.astype(np.int32)).to(device),
            torch.from_numpy(np.stack([*lengths, tiles.cumsum() - tiles], 1)).to(device),
        ]
        self.tallies = self.chart.new_zeros(self.batch, sums * (self.n + 1) ** 2 * self.tiles**2, passes.TALLIES.value)
        for width in range(1, self.n + 1):
            launching.launch(
                passes.inside, self._programs(width), self.tallies, self.chart, *self.inputs, width, SUMS=sums
            )

    def log_partition(self, ceiling: Tensor | None = None) -> Float[Tensor, " batch"]:
        """With a `ceiling` on the log of every outside value, NaN where underflow can have changed Z."""
        total = torch.logaddexp(self._tallied(passes.TOTAL).log(), self.unlinked.sum(1))
        if ceiling is None:
            return total
        least = ceiling + log(self._underflow()) + 2 * log((self.n + 1) * (self.m + 1))
        return total.masked_fill(total < least, nan)

    def outside(self) -> tuple[Float[Tensor, " batch"], Counts]:
        """log Z, and the expected counts or their tangents. log Z is NaN where the range of the floats fell short.

        A value that underflows takes from Z at most the least float times its outside value, and an outside value
        that does takes from a count at most that times its inside value. An overflow shows in those sums too.
        """
        log_partition, scores = self.log_partition(), self.scores
        mean = self._tallied(passes.TANGENT) * (-log_partition).exp()
        ones = torch.ones_like(mean)
        seeds = torch.stack([-mean if self.has_tangents else ones, ones, GRADIENT_LIFT - log_partition], 1).to(
            self.chart
        )
        by_cell, boundaries = self.spans[2] > 1, (self.batch, self.n + 1, self.n + 1)
        uses = self.chart.new_zeros(
            *boundaries, *(self.spans[2:] if by_cell else [self.tiles] * 2), max(self.rows.joins, 1)
        )
        scratch = self.chart.new_empty(self._programs(1) * max(len(self.rows.members), 1) * CELLS.value)
        for width in range(self.n, 0, -1):
            launching.launch(
                passes.outside,
                self._programs(width),
                self.tallies,
                uses,
                seeds,
                scratch,
                self.chart,
                *self.inputs,
                width,
            )
        terminals = self.chart.new_empty(scores.terminals.shape)
        launching.launch(
            passes.count_terminals, terminals.shape[:3].numel() * self.tiles, terminals, self.chart, *self.inputs
        )
        sizes = (self._tallied(passes.INSIDE_SIZE) + self._tallied(passes.OUTSIDE_SIZE)) * exp(-GRADIENT_LIFT)
        sure = ((sizes + (-log_partition).exp()) * (self._underflow() * self.n * self.m) <= 1) & (log_partition < inf)

        uses = uses if by_cell else uses.sum((3, 4), keepdim=True)
        uses = uses.unflatten(-1, (4, -1)).sum(-2) if self.has_tangents and self.rows.joins else uses
        rules = [count[0] * exp(-GRADIENT_LIFT) for count in by_rule(self.schedule, uses[None], scores)]
        terminals *= exp(-GRADIENT_LIFT)
        terminals = terminals if self.has_tangents else terminals.clamp_(max=1)
        # A word is a null to the extent that no terminal covers it.
        sides = zip(coverage(terminals, scores.shapes), word_masks(scores), scores.parts[1:3], strict=True)
        source_null, target_null = (
            (-covered if self.has_tangents else (1 - covered).clamp_(min=0)).mul_(words & (null > -inf))
            for covered, words, null in sides
        )
        return torch.where(sure, log_partition, nan), Counts(terminals, source_null, target_null, *rules)

    def best(self, k: int) -> Best:
        scores, steps, (programs, shape) = self.scores, self._steps(), _walkers(self.batch)
        used, totals, repeats = self.chart.new_zeros(k, *scores.terminals.shape), scores.totals(k), scores.totals(k)
        boxes = self.n + 1, self.n + 1, *self.spans[2:]
        uses = self.chart.new_zeros(k, self.batch, *boxes, max(self.rows.joins, 1))
        queue, waiting = (
            totals.new_empty(self.batch, steps, dtype=torch.int64),
            totals.new_full((self.batch, k, steps), -inf),
        )
        taken, rivals = (torch.empty_like(waiting, dtype=torch.int32) for _ in range(2))
        state = (
            used,
            uses,
            totals,
            repeats,
            queue,
            taken,
            waiting,
            rivals,
            torch.empty_like(waiting, dtype=self.chart.dtype),
        )
        for rank in range(k):
            if rank and rank % RANKS_BETWEEN_CHECKS == 0 and not (waiting > -inf).any():
                break
            launching.launch(
                walks.next_best,
                programs,
                *state,
                self.unlinked,
                self.chart,
                *self.inputs,
                self.batch,
                steps,
                k,
                rank,
                **shape,
            )
        if k > 1:  # each walk stands for as many ranks as it has repeats
            ends = repeats.exp().round().clamp(1, k).cumsum(0).T.contiguous()
            ranks = torch.arange(k, device=ends.device, dtype=ends.dtype).repeat(self.batch, 1)
            chosen = torch.searchsorted(ends, ranks, right=True).T, torch.arange(self.batch, device=ends.device)
            totals, used, uses = totals[chosen], used[chosen], uses[chosen]
        counts = counts_of_terminals(used, totals > -inf, scores)
        return Best(totals, Counts(*counts[:3], *by_rule(self.schedule, uses, scores)))

    def draw(self, log_partition: Tensor, draws: int) -> Float[Tensor, "draw batch shape source target"]:
        """This uses up the chart. A pair whose log Z is NaN gets no links."""
        used = self.chart.new_zeros(draws, *self.scores.terminals.shape, dtype=torch.float32)
        steps, (programs, shape) = self._steps(), _walkers(draws * self.batch)
        uniforms = torch.rand(draws, self.batch, steps, dtype=torch.float64, device=used.device)
        state = used, torch.empty_like(uniforms, dtype=torch.int64), uniforms, log_partition, self.unlinked
        launching.launch(
            walks.draw,
            programs,
            *state,
            self.chart.log_(),
            *self.inputs,
            self.batch,
            draws * self.batch,
            steps,
            **shape,
        )
        return used

    def _tallied(self, tally: Any) -> Float[Tensor, " batch"]:
        return self.tallies[..., tally.value].sum(1, dtype=torch.float64)

    def _underflow(self) -> float:
        """The most that one underflow loses, in units of the rounding error."""
        limits = torch.finfo(self.chart.dtype)
        return limits.tiny / limits.eps

    def _programs(self, width: int) -> int:
        return self.batch * (self.n - width + 1) * self.tiles**2

    def _steps(self) -> int:
        """The most nodes of a derivation: the root, a node over each terminal, and the joins between them."""
        return 2 * min(self.n, self.m)


def _walkers(count: int) -> tuple[int, dict[str, int]]:
    """The number of programs for so many walkers, and the shape of each."""
    lanes = min(triton.next_power_of_2(count), INTERPRETER_LANES) if launching.INTERPRETED else 1
    return triton.cdiv(count, lanes), {"LANES": lanes, "EDGES": EDGES}


def _runs(null: Float[Tensor, "batch word"]) -> Float[Tensor, "batch start end"]:
    """The score of leaving words start..end-1 unaligned. Differences of one running sum would fail on -inf."""
    steps = torch.nn.functional.pad(null, (1, 0))
    return steps[:, None].expand(-1, steps.shape[1], -1).triu(1).cumsum(-1)
