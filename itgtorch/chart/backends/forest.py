"""Reading derivations off a finished chart of any grammar, on its device: the best, the k best, and samples.

A derivation is the list of the edges (rule, source split, target split) that its nodes take, breadth first.
All pairs and draws advance together, one node a step.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart.backends.leaves import chart_words, leaf_rows, root_ends, users_boundary
from itgtorch.chart.links import nulls_of_terminals
from itgtorch.chart.question import Answer
from itgtorch.chart.schedule.normal_form import (
    CLOSING,
    LEAF_KINDS,
    LINK,
    LINKED_ROOT,
    OPENING,
    UNLINKED_ROOT,
    NormalForm,
    source_starts,
)
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import upload

# The symbols are the form's operands, then the top, then the kinds of leaf, and last this one.
EMPTY = -1  # it derives no words, with score 0, and so makes a unary rule binary
FREE, STRAIGHT, INVERTED, UNLINKED, NEVER = range(5)  # which score a rule adds
EDGES_AT_ONCE = 2**22
ROUNDS_BETWEEN_CHECKS = 64

Nodes = Int[Tensor, "draw batch *step 5"]  # symbol, s, t, u, v
Terminals = Float[Tensor, "draw batch shape source target"]


class Rule(NamedTuple):
    left: int
    right: int = EMPTY
    inverted: bool = False
    score: int = FREE


class Trace(NamedTuple):
    """Derivations: the node of each step, the score that its rule adds, and all the children."""

    nodes: Nodes
    rule_scores: Int[Tensor, "draw batch step"]
    children: Nodes


class Forest:
    """The derivations under a chart of log-sums or maxima, `rows[operand][t - s]` of shape [start, batch, u, v]."""

    def __init__(self, scores: Scores, form: NormalForm, rows: Sequence[dict[int, Tensor]]) -> None:
        self.scores, self.form, self.top = scores, form, len(rows)
        device, (n, m) = scores.terminals.device, chart_words(scores, form)
        self.steps = 2 * (n + m) + 1  # the top, a node over each leaf, and the joins between them
        self.pairs = torch.arange(len(scores.terminals), device=device)
        self.source_splits, self.target_splits = torch.arange(n + 1, device=device), torch.arange(m + 1, device=device)
        source_end, target_end = root_ends(scores, form)
        zero = torch.zeros_like(source_end)
        self.root = torch.stack([zero + self.top, zero, source_end, zero, target_end], -1)
        self._gather_chart([*rows, {}, *leaf_rows(scores, form)], n, m)

        joins = [Rule(j.left, j.right, j.inverted, (STRAIGHT + j.inverted) * j.scored) for j in form.joins]
        rules = [
            [joins[number] for number in own.joins] + [Rule(self.top + 1 + kind) for kind in own.leaves]
            for own in form.operands
        ]
        rules.append([Rule(LINKED_ROOT), Rule(UNLINKED_ROOT, score=UNLINKED), Rule(EMPTY, score=UNLINKED)])
        rules += [[]] * (len(self.places) - len(rules))
        most = max(map(len, rules))
        self.rules = upload(np.array([own + [Rule(EMPTY, score=NEVER)] * (most - len(own)) for own in rules]), device)

    def _gather_chart(self, rows: list[dict[int, Tensor]], n: int, m: int) -> None:
        """Put all matrices in `chart`. `places[symbol, s, t]` says which is a span's; matrix 0 is -inf throughout."""
        nothing = self.scores.terminals.new_full((1, len(self.pairs), m + 1, m + 1), -inf)
        empty = nothing.masked_fill(self.target_splits[:, None] == self.target_splits, 0)
        anchors = [(own.opens, own.closes) for own in self.form.operands]
        anchors += [(kind == OPENING, kind == CLOSING) for kind in (None, *LEAF_KINDS, None)]  # the top, and EMPTY
        places, matrices, count = torch.zeros(len(anchors), n + 1, n + 1, dtype=torch.long, device="cpu"), [nothing], 1
        for symbol, own in enumerate([*rows, {0: empty}]):
            for width, row in own.items():
                first = source_starts(self.form, n, width, *anchors[symbol]).start
                spans = places[symbol].diagonal(width)  # those with no source word may all share one matrix
                spans = spans[first : first + len(row)] if width else spans
                spans.copy_(torch.arange(count, count + len(row), device="cpu"))
                matrices.append(row)
                count += len(row)
        self.chart, self.places = torch.cat(matrices), upload(places, nothing.device)

    def best(self, k: int) -> Answer:
        """The k best derivations under a chart of maxima (Lawler, 1972).

        Each follows an earlier one up to some step, takes another edge there, and the best edges from there on.
        """
        pairs, steps = self.pairs, torch.arange(self.steps, device=self.pairs.device)
        edges, scores = pairs.new_zeros(k, len(pairs), self.steps), self.scores.totals(k)
        counts = self.scores.zero_counts(k)
        # The candidates: a score, and the earlier derivation, the step and the edge.
        waiting = self._edge_scores(self.root[None])[0].flatten(1).amax(1, True).double()
        plans = upload(np.array([0, -1, 0]), pairs.device).expand(len(pairs), 1, 3)
        for rank in range(k):
            if rank and rank % ROUNDS_BETWEEN_CHECKS == 0 and not waiting.is_meta and not (waiting > -inf).any():
                break
            scores[rank] = waiting[:, 0]
            earlier, turn, edge = plans[:, 0].unbind(-1)
            forced = torch.where(steps == turn[:, None], edge[:, None], edges[earlier, pairs])
            edges[rank], trace, ranked = self._complete(forced, turn, k - rank)
            for whole, part in zip(counts, self._counts(trace, scores[rank] > -inf), strict=True):
                whole[rank] = part
            if rank + 1 < k:
                values, others = (torch.stack(side, 1) for side in zip(*ranked, strict=True))
                open_steps = (steps > turn[:, None])[:, :, None] & (values[:, :, 1:] > -inf)
                gains = torch.where(open_steps, values[:, :, 1:] - values[:, :, :1], -inf)
                new = torch.broadcast_tensors(pairs.new_full((), rank), steps[:, None], others[:, :, 1:])
                plans = torch.cat([plans[:, 1:], torch.stack(new, -1).flatten(1, 2)], 1)
                waiting = torch.cat([waiting[:, 1:], scores[rank, :, None] + gains.flatten(1)], 1)
                waiting, order = waiting.topk(min(k - rank - 1, waiting.shape[1]))
                plans = plans[pairs[:, None], order]
        return Answer(scores, counts)

    def sample(self, draws: int, log_partition: Float[Tensor, "1 batch"]) -> Answer:
        """Derivations drawn in proportion to their weights under a chart of log-sums."""

        def gumbel_max(_: int, scores: Tensor) -> Tensor:
            noise = torch.empty_like(scores).exponential_().clamp_(min=torch.finfo(scores.dtype).tiny)
            return (scores - noise.log_()).argmax(-1)

        edges = len(self.pairs) * self.rules.shape[1] * len(self.source_splits) * len(self.target_splits)
        group = max(1, EDGES_AT_ONCE // edges)
        traces = (self._trace(min(group, draws - done), gumbel_max) for done in range(0, draws, group))
        terminals = torch.cat([self._terminals(trace.children) for trace in traces])
        nulls = nulls_of_terminals(terminals, log_partition > -inf, self.scores)
        return Answer(log_partition, Counts(terminals, *nulls, *self.scores.zero_counts(draws)[3:]))

    def _complete(self, forced: Tensor, turn: Tensor, keep: int) -> tuple[Tensor, Trace, list[tuple[Tensor, Tensor]]]:
        """Take `forced` edges through step `turn`, then the best. Also gives the `keep` best edges of each step."""
        taken: list[Tensor] = []
        ranked: list[tuple[Tensor, Tensor]] = []

        def choose(step: int, scores: Tensor) -> Tensor:
            ranked.append(scores[0].topk(min(keep, scores.shape[-1])))
            taken.append(torch.where(step <= turn, forced[:, step], ranked[-1][1][:, 0]))
            return taken[-1][None]

        trace = self._trace(1, choose)
        return torch.stack(taken, -1), trace, ranked

    def _trace(self, draws: int, choose: Callable[[int, Tensor], Tensor]) -> Trace:
        """Expand from the root, taking the edge that `choose(step, edge scores)` names."""
        spare = self.steps  # the slot for children that need no step
        queue = self.pairs.new_zeros(draws, len(self.pairs), spare + 1, 5)
        queue[..., 0] = EMPTY
        queue[:, :, 0] = self.root
        length = self.pairs.new_ones(draws, len(self.pairs), 1)
        heights, widths = len(self.source_splits), len(self.target_splits)
        children, rule_scores = [], []
        for step in range(self.steps):
            node = queue[:, :, step]
            scores = self._edge_scores(node).flatten(2)
            edge = choose(step, scores)[..., None]
            possible = scores.gather(2, edge) > -inf
            middle, cut = edge // widths % heights, edge % widths
            symbol, s, t, u, v = node.split(1, -1)
            left, right, inverted, rule_score = self.rules[symbol, edge // (heights * widths)].unbind(-1)
            rule_scores.append(torch.where(possible, rule_score, NEVER))
            early, late = torch.cat([u, cut], -1), torch.cat([cut, v], -1)
            for symbol, *span in (
                (left, s, middle, torch.where(inverted > 0, late, early)),
                (right, middle, t, torch.where(inverted > 0, early, late)),
            ):
                symbol = torch.where(possible, symbol, EMPTY)
                child, inner = torch.cat([symbol, *span], -1), (symbol >= 0) & (symbol < self.top)
                queue.scatter_(2, torch.where(inner, length, spare)[..., None].expand(-1, -1, 1, 5), child[:, :, None])
                length = length + inner
                children.append(child)
        return Trace(queue[:, :, :spare], torch.cat(rule_scores, 2), torch.stack(children, 2))

    def _edge_scores(self, node: Nodes) -> Float[Tensor, "draw batch rule source target"]:
        """The score of each rule at each source and target split, with the values of its children."""
        symbol, s, t, u, v = node[:, :, None, None].unbind(-1)
        left, right, inverted, rule_score = self.rules[node[..., 0], :, None].unbind(-1)
        middle, cut, size = self.source_splits, self.target_splits, len(self.target_splits)
        rules = [rule[self._rule_index(rule, node[:, :, None])] for rule in self.scores.rules]
        free = self.scores.unlinked.new_zeros(())
        options = torch.cat(torch.broadcast_tensors(free, *rules, self.scores.unlinked[None, :, None], free - inf), -1)
        total = options.expand(len(node), -1, -1).gather(2, rule_score[..., 0])[..., None, None]
        early, late = u * size + cut, cut * size + v
        for symbol, start, end, cells in (
            (left, s, middle, torch.where(inverted > 0, late, early)),
            (right, middle, t, torch.where(inverted > 0, early, late)),
        ):
            matrices = (self.places[symbol, start, end] * len(self.pairs) + self.pairs[:, None, None]) * size**2
            total = total + self.chart.view(-1)[matrices[..., None] + cells[..., None, :]]
        return total

    def _rule_index(self, rule: Tensor, nodes: Int[Tensor, "draw batch step 5"]) -> tuple[Tensor, ...]:
        """Where in a rule's scores, or in its counts, each of the nodes belongs."""
        lengths = (*[self.scores.source_lengths] * 2, *[self.scores.target_lengths] * 2)[: rule.dim() - 1]
        ends = (users_boundary(nodes[..., 1 + end], words[:, None], self.form) for end, words in enumerate(lengths))
        return self.pairs[:, None].expand(nodes.shape[:-1]), *ends

    def _counts(self, trace: Trace, exists: Tensor) -> list[Tensor]:
        """Of the one derivation of each pair in `trace`."""
        terminals = self._terminals(trace.children)[0] * exists[:, None, None, None]
        rules = []
        for kind, rule in zip((STRAIGHT, INVERTED), self.scores.rules, strict=True):
            used = ((trace.rule_scores == kind) & exists[:, None]).to(rule.dtype)
            rules.append(torch.zeros_like(rule).index_put_(self._rule_index(rule, trace.nodes), used, accumulate=True))
        return [terminals, *nulls_of_terminals(terminals, exists, self.scores), *rules]

    def _terminals(self, nodes: Nodes) -> Terminals:
        symbol, s, t, u, v = nodes.unbind(-1)
        (_, shapes, n, m), before = self.scores.terminals.shape, self.form.before
        shape = sum(number * ((t - s == a) & (v - u == b)) for number, (a, b) in enumerate(self.scores.shapes))
        place = torch.where(symbol == self.top + 1 + LINK, (shape * n + s - before) * m + u - before + 1, 0)
        flat = self.scores.terminals.new_zeros(*nodes.shape[:2], 1 + shapes * n * m).scatter_(2, place, 1)
        return flat[..., 1:].unflatten(2, (shapes, n, m))
