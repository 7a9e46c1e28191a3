"""A sweep with its two ends: the terminals below it and the root above it.

    word(s,t)[u,v] = Σ_j nulls(u..j-1) · terminal(s..t-1, j..v-1)
    Z = nulls(all) + Σ_{t,v} X(0,t)[0,v] · nulls(t..) · nulls(v..)

Padding needs no care: its terminals weigh 0 and its nulls 1.
"""

from collections.abc import Sequence
from math import inf

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.backends.forest import EMPTY, Forest, Rule
from itgtorch.chart.backends.tensor.algebra import FirstOrderLog, Log, Max
from itgtorch.chart.backends.tensor.balance import Weights
from itgtorch.chart.backends.tensor.stack import BLANKS, padded_size
from itgtorch.chart.backends.tensor.sweep import Sweep
from itgtorch.chart.scores import Scores

ROOT, X, NOT_A, NOT_B, NULLS, TERMINAL = range(6)

# Peak memory, measured in matrices for each of the N (N + 1) / 2 source spans.
INSIDE_MATRICES, OUTSIDE_MATRICES, FOREST_MATRICES = 5, 7, 16


def pair_bytes(scores: Scores, semiring: Log, matrices: int) -> int:
    _, shapes, n, m = scores.terminals.shape
    sweep = matrices * (n + 1) * (n + BLANKS) // 2 * semiring.dtype.itemsize
    ends = (2 * shapes + 12) * n * 8
    return semiring.components * padded_size(m) ** 2 * (sweep + ends)


def require_memory(scores: Scores, semiring: Log, matrices: int) -> None:
    size = len(scores.terminals) * pair_bytes(scores, semiring, matrices)
    remedy = "use fewer pairs at a time, or prune long ones with beam= (not for count)"
    memory.require(size, scores, remedy)


class Chart:
    def __init__(
        self, semiring: Log, weights: Weights, shapes: Sequence[tuple[int, int]], sweep: Sweep | None = None
    ) -> None:
        """`sweep` is that of an earlier chart of the same kind and size, to be used again."""
        self.semiring, self.weights, self.shapes = semiring, weights, shapes
        kind = Max if isinstance(semiring, Max) else Log if semiring.components == 1 else FirstOrderLog
        self.logs = kind(weights.terminals.dtype)
        _, batch, _, n, m = weights.terminals.shape
        size = padded_size(m)
        self.source_runs = _runs(weights.source_null)
        self.target_runs = _runs(torch.nn.functional.pad(weights.target_null, (0, size - 1 - m)))
        fitting = {number: (a, b) for number, (a, b) in enumerate(shapes) if a <= n and b <= m}
        tallest = max(a for a, _ in fitting.values())
        self.sweep = sweep or Sweep(semiring, batch, n, m, tallest, weights.terminals)
        self.words = {
            number: self.sweep.lifted(
                _moved(self.target_runs, b, size)[:, None]
                + _moved(weights.terminals[:, :, number, : n - a + 1].transpose(1, 2), b, size)[..., None, :]
            )
            for number, (a, b) in fitting.items()
        }
        self.sweep.load(self.words.values(), weights.source_null.mT, weights.rules.mT)
        self.suffixes = self.source_runs[:, :, 1:, -1].mT[..., None] + self.target_runs[:, None, :, :, -1]
        self.unlinked = self.source_runs[:, :, 0, -1] + self.target_runs[:, :, 0, -1] + weights.unlinked

    def prefixes(self) -> Float[Tensor, "component source batch v"]:
        """Run the inside pass, for X(0,t)[0,v] in the semiring."""
        for _ in self.sweep.inside():
            pass
        return self.sweep.prefixes

    def log_partition(self, prefixes: Tensor) -> Float[Tensor, "component batch"]:
        linked = self.logs.sum((self._lowered(prefixes) + self.suffixes).transpose(1, 2).flatten(2), 2)
        return self.logs.plus(linked, self.unlinked)

    def expectations(self, log_partition: Tensor) -> tuple[Tensor, Tensor]:
        """Run the outside pass, for the expected counts of terminals and rules, or for their derivatives."""
        semiring, log_partition = self.semiring, log_partition.masked_fill(log_partition == -inf, 0)
        # The rules' factors take the unit from the outside values. Dividing by Z gives it back, as far as it is needed.
        boost = torch.zeros_like(log_partition)
        boost[0] = (-log_partition[0]).clamp(0, semiring.log_unit)
        outsides, rules = self.sweep.outside(self.suffixes + boost[:, None, :, None])
        terminals = _moved(self.weights.terminals, self.weights.terminals.shape[-1], self.weights.terminals.shape[-1])
        m = terminals.shape[-1]
        for number, word in self.words.items():
            a, b = self.shapes[number]
            by_end = self._lowered(semiring.sum(semiring.times(word, outsides[a - 1]), -2), 2).transpose(1, 2)
            terminals[:, :, number, : by_end.shape[2], : m - b + 1] = by_end[..., b : m + 1]
        whole = log_partition + boost
        shares = terminals - whole[..., None, None, None], self._lowered(rules, 2).mT - whole[..., None]
        terminals, rules = (share[:1].exp() * (share[1:] if len(share) > 1 else 1) for share in shares)
        return terminals, rules

    def forest(self, scores: Scores, kind: type[Forest] = Forest) -> tuple[Forest, Tensor]:
        """Run the inside pass and keep it. `scores` gives lengths and shapes. Also returns `prefixes`."""
        rows: list[dict[int, Tensor]] = [{} for _ in range(TERMINAL + 1)]
        for width in self.sweep.inside():
            for symbol, row in zip((X, NOT_A, NOT_B), self.sweep.spans(width), strict=True):
                rows[symbol][width] = self._lowered(row)[0]
        n, m = self.weights.terminals.shape[-2:]
        for width in range(n + 1):
            rows[NULLS][width] = self.source_runs[0].diagonal(width, 1, 2).T[..., None, None] + self.target_runs[0]
        for number in self.words:
            a, b = self.shapes[number]
            row = rows[TERMINAL].setdefault(a, torch.full_like(rows[X][a], -inf))
            terminals = self.weights.terminals[0, :, number, : n - a + 1, : m - b + 1]
            row.diagonal(b, -2, -1)[..., : m - b + 1] = terminals.transpose(0, 1)
        straight, inverted = self.weights.rules[0].unbind(-1)
        a_rule, b_rule, c_rule = Rule(X, NOT_A, False, straight), Rule(NOT_B, X, True, inverted), Rule(NULLS, TERMINAL)
        rules: list[list[Rule | None]] = [  # each rule keeps its place in every list
            [Rule(X, NULLS), Rule(NULLS, EMPTY, score=self.weights.unlinked[0])],
            [a_rule, b_rule, c_rule],
            [None, b_rule, c_rule],
            [a_rule, None, c_rule],
        ]
        ends = scores.source_lengths, scores.target_lengths
        return kind(scores, rows, rules, TERMINAL, ends, 2 * min(n, m)), self.sweep.prefixes

    def _lowered(self, values: Tensor, units: int = 1) -> Tensor:
        logs = self.semiring.lower(values, self.logs.dtype)
        if self.semiring.log_unit:
            logs[0] -= units * self.semiring.log_unit
        return logs


def _runs(null: Float[Tensor, "component batch word"]) -> Float[Tensor, "component batch start end"]:
    """The score of leaving words start..end-1 unaligned. Differences of one running sum would fail on -inf."""
    ends = torch.arange(null.shape[-1] + 1, device=null.device)
    runs = torch.where(ends[:, None] < ends, torch.nn.functional.pad(null, (1, 0))[:, :, None], 0).cumsum(-1)
    runs[0].masked_fill_(ends[:, None] > ends, -inf)
    return runs


def _moved(logs: Tensor, by: int, size: int) -> Tensor:
    """The last dimension moved right within `size` places, the others holding the semiring's zero."""
    moved = logs.new_zeros(*logs.shape[:-1], size)
    moved[0].fill_(-inf)
    moved[..., by : by + logs.shape[-1]] = logs[..., : size - by]
    return moved
