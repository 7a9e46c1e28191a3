"""A batch's chart on the device, and the launches that fill it and read it. `layout` shows how it lies in memory.

Nothing here waits for the device, but for a search of very many derivations.
"""

from math import inf
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from itgtorch.chart.backends.triton import launching, layout, pairs, passes, walks
from itgtorch.chart.backends.triton.layout import CELLS, TILE, TableSizes
from itgtorch.chart.backends.triton.rules import by_join, by_rule
from itgtorch.chart.links import nulls_of_terminals, over_terminals
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.table import Table
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import upload

EDGES = 128  # one for each thread of a program
INTERPRETER_LANES = 1024  # the interpreter pays for each program, so there one takes many walkers
RANKS_BETWEEN_CHECKS = 64


def planes_of(table: Table, question: Question) -> int:
    return len(table.members) + len(table.parts) * (1 if question.kind == "best" else 2)


def chart_tiles(n: Any, m: Any, planes: int) -> Any:
    side = m // TILE.value + 1
    return planes * (n * (n + 1) // 2) * (side * (side + 1) // 2)


class DeviceChart:
    """After the inside pass: of Viterbi scores, or else of sums, with their tangents along any direction."""

    def __init__(self, table: Table, question: Question, scores: Scores) -> None:
        self.batch, shapes, self.n, self.m = scores.terminals.shape
        self.table, self.scores, self.question, self.tiles = table, scores, question, self.m // TILE.value + 1
        n, m = (side.numpy() for side in scores.lengths)
        self.longest, self.copies = int(n.max()), 1 + (question.direction is not None)
        self.joins = table.parts[: table.joins // self.copies**2]  # those of the grammar itself
        terminals, rules = scores.terminals.contiguous(), by_join(self.joins, scores)
        self.spans, origins, planes = rules.shape[2:], rules.shape[1], planes_of(table, question)
        if question.direction is not None:
            terminals = torch.cat([terminals, _onto_terminals(question.direction, scores)], 1)
            rules = torch.cat([rules, by_join(self.joins, scores.with_parts(question.direction))], 1)
        rows = table.joins, len(table.parts), len(table.members), len(table.roots)
        by_rules = origins, self.spans[:2].numel(), self.spans[2:].numel()
        sizes = TableSizes._make((shapes, self.n, self.m, *rows, planes, *table.ways.shape[1:], *by_rules, self.copies))
        flat = [np.ravel(each) for each in (sizes, *table[1:4], scores.shapes, [0] * 8)]
        tiles, floats = chart_tiles(n, m, planes), f"f{terminals.element_size()}"
        with np.errstate(divide="ignore"):
            ways, unlinked = np.log(table.ways), np.stack([0 * n, np.log(table.unlinked[n, m])], 1)
        host = ways.astype(floats), np.concatenate(flat).astype(np.int32), np.stack([n, m, tiles.cumsum() - tiles], 1)
        runs = [terminals.new_empty(self.batch, words + 1, words + 1) for words in (self.n, self.m)]
        self.inputs = [terminals, *runs, rules, *(upload(each, terminals.device) for each in host)]
        self.chart = terminals.new_empty(max(int(tiles.sum()), 1) * CELLS.value)

        nulls = scores.source_null.contiguous(), scores.target_null.contiguous()
        launching.launch(pairs.null_runs, self._word_programs(), *runs, *nulls, self.inputs[-2])
        self.unlinked = upload(unlinked.astype(floats), terminals.device)  # its score, and the log of its ways
        torch.add(runs[0][:, 0, -1] + runs[1][:, 0, -1], scores.unlinked, out=self.unlinked[:, 0])
        sums = question.kind != "best"
        places = sums * (self.n + 1) ** 2 * self.tiles**2
        self.partial_sums = self.chart.new_zeros(self.batch, places, layout.PARTIAL_SUMS.value)
        for width in range(1, self.longest + 1):
            self._launch(passes.inside, self._programs(width), [self.partial_sums], width, SUMS=sums)

    def outside(self, with_counts: bool) -> Answer:
        """log Z, its error, and the expected counts or their tangents. A pair whose log Z is safe skips the pass."""
        scores, by_cell, safe_totals = self.scores, self.spans[2] > 1, self.question.safe_totals
        given = np.zeros((self.batch, layout.SUMMARY.value))
        given[:, layout.SAFE_TOTAL.value] = inf if safe_totals is None else safe_totals
        summary, boundaries = upload(given, self.chart.device), (self.batch, self.n + 1, self.n + 1)
        boxes = *boundaries, *(self.spans[2:] if by_cell else [self.tiles] * 2)
        uses = self.chart.new_zeros(*boxes, max(self.table.joins, 1))
        scratch = self.chart.new_empty(self._programs(1) * max(len(self.table.members), 1) * CELLS.value)
        launching.launch(pairs.summarise, self.batch, summary, self.partial_sums, self.unlinked, self.inputs[-2])
        for width in range(self.longest, 0, -1):
            self._launch(passes.outside, self._programs(width), [self.partial_sums, uses, summary, scratch], width)
        launching.launch(pairs.summarise, self.batch, summary, self.partial_sums, self.unlinked, self.inputs[-2])
        # Each of a cell's products may underflow, and lose at most the least normal float.
        error = summary[:, layout.SENSITIVITY.value] * (torch.finfo(self.chart.dtype).tiny * self.n * self.m)
        totals = summary[None, :, layout.LOG_PARTITION.value]
        if not with_counts:
            return Answer(totals, scores.zero_counts(0), error)
        terminals, *nulls = (self.chart.new_empty(1, *part.shape) for part in scores.parts[:3])
        self._launch(passes.count_terminals, terminals.shape[:4].numel() * self.tiles, [terminals, summary])
        self._launch(pairs.count_nulls, self._word_programs(), [*nulls, terminals])
        uses = uses if by_cell else uses.sum((3, 4), keepdim=True)
        uses = uses.unflatten(-1, (4, -1)).sum(-2) if self.copies > 1 and self.table.joins else uses
        return Answer(totals, Counts(terminals, *nulls, *by_rule(self.joins, uses[None], scores)), error)

    def best(self, k: int) -> Answer:
        scores, steps, (programs, shape) = self.scores, self._steps(), _walkers(self.batch)
        used, totals, repeats = self.chart.new_zeros(k, *scores.terminals.shape), scores.totals(k), scores.totals(k)
        uses = self.chart.new_zeros(k, self.batch, self.n + 1, self.n + 1, *self.spans[2:], max(self.table.joins, 1))
        queue = totals.new_empty(self.batch, steps, dtype=torch.int64)
        waiting = totals.new_full((self.batch, k, steps), -inf)
        taken, rivals = (torch.empty_like(waiting, dtype=torch.int32) for _ in range(2))
        rival_scores = torch.empty_like(waiting, dtype=self.chart.dtype)
        state = [used, uses, totals, repeats, queue, taken, waiting, rivals, rival_scores, self.unlinked]
        for rank in range(k):
            if rank and rank % RANKS_BETWEEN_CHECKS == 0 and not (waiting > -inf).any():
                break
            self._launch(walks.next_best, programs, state, self.batch, steps, k, rank, **shape)
        if k > 1:  # each walk stands for as many ranks as it has repeats
            ends = repeats.exp().round().clamp(1, k).cumsum(0).T.contiguous()
            ranks = torch.arange(k, device=ends.device, dtype=ends.dtype).repeat(self.batch, 1)
            chosen = torch.searchsorted(ends, ranks, right=True).T, torch.arange(self.batch, device=ends.device)
            totals, used, uses = totals[chosen], used[chosen], uses[chosen]
        nulls = nulls_of_terminals(used, totals > -inf, scores)
        return Answer(totals, Counts(used, *nulls, *by_rule(self.joins, uses, scores)))

    def draw(self, sums: Answer, draws: int) -> Counts:
        """This uses up the chart. A pair whose log Z is NaN gets no links."""
        used, (programs, shape) = (
            self.chart.new_zeros(draws, *self.scores.terminals.shape),
            _walkers(draws * self.batch),
        )
        uniforms = torch.rand(draws, self.batch, self._steps(), dtype=torch.float64, device=used.device)
        state = [used, torch.empty_like(uniforms, dtype=torch.int64), uniforms, sums.totals.clone(), self.unlinked]
        self.chart.log_()
        self._launch(walks.draw, programs, state, self.batch, draws * self.batch, self._steps(), **shape)
        return Counts(used, *nulls_of_terminals(used, sums.derivable, self.scores), *self.scores.zero_counts(draws)[3:])

    def _launch(self, kernel: Any, programs: int, own: list[Tensor], *sizes: int, **constants: Any) -> None:
        launching.launch(kernel, programs, *own, self.chart, *self.inputs, *sizes, **constants)

    def _programs(self, width: int) -> int:
        return self.batch * (self.n - width + 1) * self.tiles**2

    def _word_programs(self) -> int:
        return self.batch * (max(self.n, self.m) // pairs.WORDS.value + 1)

    def _steps(self) -> int:
        """The most nodes of a derivation: the root, a node over each terminal, and the joins between them."""
        return 2 * min(self.n, self.m)


def _walkers(count: int) -> tuple[int, dict[str, int]]:
    """The number of programs for so many walkers, and the shape of each."""
    lanes = min(triton.next_power_of_2(count), INTERPRETER_LANES) if launching.INTERPRETED else 1
    return triton.cdiv(count, lanes), {"LANES": lanes, "EDGES": EDGES}


def _onto_terminals(rates: Counts, scores: Scores) -> Tensor:
    """The terminals' rates in an equivalent direction that is 0 at the nulls. A null is a word with no terminal."""
    sides = zip((rates.source_null, rates.target_null), zip(*scores.shapes, strict=True), strict=True)
    source, target = (over_terminals(null, lengths, null) for null, lengths in sides)
    return rates.terminals - source[..., :, None] - target[..., None, :]
