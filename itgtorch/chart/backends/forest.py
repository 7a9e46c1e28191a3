"""Reading derivations off a finished chart, on its device: the best, the k best, and samples.

A derivation is the list of the edges (rule, source split, target split) that its nodes take, breadth first.
All pairs and draws advance together, one node a step.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart.scores import Scores

EMPTY = -1  # the symbol that derives no words, with score 0: it makes a unary rule binary
EDGES_AT_ONCE = 2**22
ROUNDS_BETWEEN_CHECKS = 64

Node = Int[Tensor, "draw batch 5"]  # symbol, s, t, u, v
Terminals = Float[Tensor, "draw batch shape source target"]


class Rule(NamedTuple):
    left: int
    right: int
    inverted: bool = False
    score: Float[Tensor, " batch"] | None = None


class Forest:
    """`rows[symbol][t - s][s, pair, u, v]` is a log-sum or a maximum, and `rules[symbol]` derives it.

    Symbol 0 is the root, which reaches to `ends`. Symbols past the last rules are leaves, and `terminal` is the one
    that holds links, `offset` words from where they stand in `scores`. No derivation has over `steps` inner nodes.
    """

    def __init__(
        self,
        scores: Scores,
        rows: Sequence[dict[int, Tensor]],
        rules: Sequence[Sequence[Rule | None]],
        terminal: int,
        ends: tuple[Tensor, Tensor],
        steps: int,
        offset: int = 0,
    ) -> None:
        self.scores, self.terminal, self.steps, self.offset = scores, terminal, steps, offset
        self.inner = len(rules)
        width, example = next(row for own in rows for row in own.items())
        starts, batch, size = width + example.shape[0], *example.shape[1:3]
        device = example.device
        self.pairs = torch.arange(batch, device=device)
        self.source_splits, self.target_splits = torch.arange(starts, device=device), torch.arange(size, device=device)
        self.root = torch.stack([0 * ends[0], 0 * ends[0], ends[0], 0 * ends[1], ends[1]], -1)

        # All rows in one tensor. Its first rows are -inf, and stand for every width that a symbol lacks.
        nothing = example.new_full((starts, batch, size, size), -inf)
        empty = nothing.masked_fill(self.target_splits[:, None] == self.target_splits, 0)
        pieces, first_rows = [nothing], []
        for own in (*rows, {0: empty}):
            first_rows.append([0] * (starts + 1))
            for width, row in own.items():
                first_rows[-1][width] = sum(len(piece) for piece in pieces)
                pieces.append(row)
        self.chart, self.first_rows = torch.cat(pieces), torch.tensor(first_rows, device=device)

        never = Rule(EMPTY, EMPTY, score=example.new_full((batch,), -inf))
        most = max(len(own) for own in rules)
        table = [[never] * most for _ in range(len(rows) + 1)]
        for symbol, options in enumerate(rules):
            table[symbol][: len(options)] = [rule or never for rule in options]
        self.rules = torch.tensor([[rule[:3] for rule in own] for own in table], device=device)
        free = example.new_zeros(batch)
        rule_scores = [free if rule.score is None else rule.score.to(free.dtype) for own in table for rule in own]
        self.rule_scores = torch.stack(rule_scores, -1).view(batch, len(table), most)

    def splits(self, node: Node, step: int) -> tuple[Tensor, Tensor]:
        """The splits to try, as [draw, batch, rule, splits] for each side or broadcasting to that: all of them."""
        return self.source_splits, self.target_splits

    def best(self, k: int) -> tuple[Float[Tensor, "k batch"], Terminals]:
        """The k best derivations under a chart of maxima (Lawler, 1972).

        Each follows an earlier one up to some step, takes another edge there, and the best edges from there on.
        """
        pairs, steps = self.pairs, torch.arange(self.steps, device=self.pairs.device)
        edges = pairs.new_zeros(k, len(pairs), self.steps)
        scores = self.chart.new_full((k, len(pairs)), -inf)
        terminals = self.scores.terminals.new_zeros(k, *self.scores.terminals.shape)
        # The candidates: a score, and the earlier derivation, the step and the edge.
        waiting = self._edge_scores(self.root[None], *self.splits(self.root[None], 0))[0].flatten(1).amax(1, True)
        plans = pairs.new_tensor([0, -1, 0]).expand(len(pairs), 1, 3)
        for rank in range(k):
            if rank and rank % ROUNDS_BETWEEN_CHECKS == 0 and not waiting.is_meta and not (waiting > -inf).any():
                break
            scores[rank] = waiting[:, 0]
            earlier, turn, edge = plans[:, 0].unbind(-1)
            forced = torch.where(steps == turn[:, None], edge[:, None], edges[earlier, pairs])
            edges[rank], terminals[rank], ranked = self._complete(forced, turn, k - rank)
            if rank + 1 < k:
                values, others = (torch.stack(side, 1) for side in zip(*ranked, strict=True))
                open_steps = (steps > turn[:, None])[:, :, None] & (values[:, :, 1:] > -inf)
                gains = torch.where(open_steps, values[:, :, 1:] - values[:, :, :1], -inf)
                new = torch.broadcast_tensors(pairs.new_full((), rank), steps[:, None], others[:, :, 1:])
                plans = torch.cat([plans[:, 1:], torch.stack(new, -1).flatten(1, 2)], 1)
                waiting = torch.cat([waiting[:, 1:], scores[rank, :, None] + gains.flatten(1)], 1)
                waiting, order = waiting.topk(min(k - rank - 1, waiting.shape[1]))
                plans = plans[pairs[:, None], order]
        return scores, terminals * (scores > -inf)[:, :, None, None, None]

    def sample(self, draws: int) -> Terminals:
        """Derivations drawn in proportion to their weights under a chart of log-sums."""

        def gumbel_max(_: int, scores: Tensor) -> Tensor:
            noise = torch.empty_like(scores).exponential_().clamp_(min=torch.finfo(scores.dtype).tiny)
            return (scores - noise.log_()).argmax(-1)

        edges = len(self.pairs) * self.rules.shape[1] * len(self.source_splits) * len(self.target_splits)
        group = max(1, EDGES_AT_ONCE // edges)
        return torch.cat([self._trace(min(group, draws - done), gumbel_max) for done in range(0, draws, group)])

    def _complete(self, forced: Tensor, turn: Tensor, keep: int) -> tuple[Tensor, Tensor, list[tuple[Tensor, Tensor]]]:
        """Take `forced` edges through step `turn`, then the best. Also gives the `keep` best edges of each step."""
        taken: list[Tensor] = []
        ranked: list[tuple[Tensor, Tensor]] = []

        def choose(step: int, scores: Tensor) -> Tensor:
            ranked.append(scores[0].topk(min(keep, scores.shape[-1])))
            taken.append(torch.where(step <= turn, forced[:, step], ranked[-1][1][:, 0]))
            return taken[-1][None]

        terminals = self._trace(1, choose)
        return torch.stack(taken, -1), terminals[0], ranked

    def _trace(self, draws: int, choose: Callable[[int, Tensor], Tensor]) -> Terminals:
        """Expand from the root, taking the edge that `choose(step, edge scores)` names."""
        spare = self.steps  # the slot for children that need no step
        queue = self.pairs.new_zeros(draws, len(self.pairs), spare + 1, 5)
        queue[..., 0] = EMPTY
        queue[:, :, 0] = self.root
        length = self.pairs.new_ones(draws, len(self.pairs), 1)
        children = []
        for step in range(self.steps):
            node = queue[:, :, step]
            source_splits, target_splits = self.splits(node, step)
            scores = self._edge_scores(node, source_splits, target_splits)
            rules, heights, widths = scores.shape[2:]
            scores = scores.flatten(2)
            edge = choose(step, scores)[..., None]
            possible = scores.gather(2, edge) > -inf
            rule = edge // (heights * widths)
            grid = (*node.shape[:2], rules, -1)
            middle = source_splits.expand(grid).flatten(2).gather(2, edge // widths)
            cut = target_splits.expand(grid).flatten(2).gather(2, rule * widths + edge % widths)
            symbol, s, t, u, v = node.split(1, -1)
            left, right, inverted = self.rules[symbol, rule].unbind(-1)
            early, late = torch.cat([u, cut], -1), torch.cat([cut, v], -1)
            for symbol, *span in (
                (left, s, middle, torch.where(inverted > 0, late, early)),
                (right, middle, t, torch.where(inverted > 0, early, late)),
            ):
                child = torch.cat([torch.where(possible, symbol, EMPTY), *span], -1)
                inner = (child[..., :1] >= 0) & (child[..., :1] < self.inner)
                queue.scatter_(2, torch.where(inner, length, spare)[..., None].expand(-1, -1, 1, 5), child[:, :, None])
                length = length + inner
                children.append(child)
        return self._terminals(torch.stack(children, 2))

    def _edge_scores(self, node: Node, middle: Tensor, cut: Tensor) -> Float[Tensor, "draw batch rule source target"]:
        symbol, s, t, u, v = node[:, :, None, None].unbind(-1)
        left, right, inverted = self.rules[node[..., 0], :, None].unbind(-1)
        size = len(self.target_splits)
        early, late = u * size + cut, cut * size + v
        total = self.rule_scores[self.pairs, node[..., 0], :, None, None]
        for symbol, start, end, cells in (
            (left, s, middle, torch.where(inverted > 0, late, early)),
            (right, middle, t, torch.where(inverted > 0, early, late)),
        ):
            row = self.first_rows[symbol, (end - start).clamp(min=-1)] + start
            matrices = (row * len(self.pairs) + self.pairs[:, None, None]) * size**2
            total = total + self.chart.view(-1)[matrices[..., None] + cells[..., None, :]]
        return total

    def _terminals(self, nodes: Int[Tensor, "draw batch node 5"]) -> Terminals:
        symbol, s, t, u, v = nodes.unbind(-1)
        _, shapes, n, m = self.scores.terminals.shape
        shape = sum(number * ((t - s == a) & (v - u == b)) for number, (a, b) in enumerate(self.scores.shapes))
        place = torch.where(symbol == self.terminal, (shape * n + s - self.offset) * m + u - self.offset + 1, 0)
        flat = self.scores.terminals.new_zeros(*nodes.shape[:2], 1 + shapes * n * m).scatter_(2, place, 1)
        return flat[..., 1:].unflatten(2, (shapes, n, m))
