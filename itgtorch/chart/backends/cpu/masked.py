"""Viterbi, k-best and counting for any grammar, on the compiled chart.

The sweep of `tensor` gives the same results. This stays because a CPU has no fast max-plus product, and because it
skips the empty cells of a sparse chart: `python -m benchmarks.grammars` times both.
"""

import heapq
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch._numba.jit import kernel, thread_map
from itgtorch.chart import memory
from itgtorch.chart.backends.cpu.masked_chart import MaskedChart, MaskedPair, Rules, cell, fill_chart, terminal
from itgtorch.chart.backends.interface import Best
from itgtorch.chart.backends.leaves import leaf_table
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.links import counts_of_terminals
from itgtorch.chart.normal_form import (
    LEAF_KINDS,
    LINK,
    LINKED_ROOT,
    LONGEST_BLOCK,
    UNLINKED_ROOT,
    NormalForm,
    normal_form,
)
from itgtorch.chart.scores import Scores

Result = TypeVar("Result")


def count(scores: Scores, grammar: Grammar) -> Float[Tensor, " batch"]:
    def read(_: int, rules: Rules, pair: MaskedPair, chart: MaskedChart) -> float:
        return cell(chart, 0, 0, pair.n, 0, pair.m, 0.0) if pair.n + pair.m else 1.0

    counts = _parse(scores, normal_form(grammar), read, counting=True)
    return torch.tensor(counts, dtype=torch.float64, device=scores.terminals.device)


def best(scores: Scores, grammar: Grammar, k: int) -> Best:
    form, batch = normal_form(grammar), len(scores.terminals)
    totals = np.full((batch, k), -np.inf)
    terminals = np.zeros((batch, k, *scores.terminals.shape[1:]), np.float32)

    def read(number: int, rules: Rules, pair: MaskedPair, chart: MaskedChart) -> None:
        if pair.n + pair.m:
            _enumerate(rules, pair, chart, form.before, totals[number], terminals[number])
        else:
            totals[number, 0] = 0

    _parse(scores, form, read, counting=False)
    ranked = torch.from_numpy(totals).T.to(scores.terminals.device)
    used = torch.from_numpy(terminals).transpose(0, 1).to(scores.terminals)
    return Best(ranked, counts_of_terminals(used, ranked > -np.inf, scores))


def _parse(
    scores: Scores, form: NormalForm, read: Callable[[int, Rules, MaskedPair, MaskedChart], Result], counting: bool
) -> list[Result]:
    """Fill each pair's chart and `read` it."""
    rules, scores = _rules(form), scores.mapped(lambda field: field.detach().cpu())
    ends = (torch.stack(scores.lengths, 1) + form.before + form.after).tolist()
    largest = max(len(form.operands) * (n + 1) * (n + 2) * (m + 1) * (m + 2) * 2 for n, m in ends)
    remedy = "only grammar='lgfn' can be pruned, with beam="
    memory.require(largest * min(len(ends), torch.get_num_threads()), scores, remedy)
    table = leaf_table(scores, form)  # links and blocks come first, in the order of their shapes
    leaf_of = np.full((len(LEAF_KINDS), LONGEST_BLOCK + 1, LONGEST_BLOCK + 1), -1)
    leaf_of[tuple(zip(*table, strict=True))] = range(len(table))
    parts = (torch.stack(list(table.values()), 1), torch.stack(scores.rules, 1))
    values, rule_scores = ((part > -np.inf if counting else part).double().contiguous().numpy() for part in parts)

    def parse(number: int) -> Result:
        n, m = ends[number]
        pair = MaskedPair(values[number], leaf_of, rule_scores[number], n, m)
        slots, starts = len(form.operands) * (n + 1) * (n + 2) // 2, np.arange(m + 1)
        chart = MaskedChart(
            np.full((len(form.operands), n + 1, n + 1), -1),
            starts * (m + 1) - starts * (starts + 1) // 2,
            np.empty((slots, (m + 1) * (m + 2) // 2)),  # pages that no slot takes are never touched
            np.zeros((slots, m + 1), bool),
        )
        fill_chart(rules, pair, chart, counting)
        return read(number, rules, pair, chart)

    return thread_map(parse, range(len(ends)))


@lru_cache(maxsize=64)
def _rules(form: NormalForm) -> Rules:
    lists = [[*own.joins, *(-1 - kind for kind in own.leaves)] for own in form.operands]
    lists[LINKED_ROOT] += lists[UNLINKED_ROOT]  # so that operand 0 has all the derivations
    lists[UNLINKED_ROOT] = []
    sizes = np.array([len(own) for own in lists])
    members = np.array([own + [0] * (max(sizes.max(), 1) - len(own)) for own in lists], np.int64)
    return Rules(np.array(form.joins, np.int64).reshape(-1, 4), members, sizes)


@kernel()
def _next_edge(
    rules: Rules, pair: MaskedPair, chart: MaskedChart, node: np.ndarray, bound: float, after: int
) -> tuple[float, int]:
    """The best edge of a node that ranks behind edge `after`, whose score is `bound`. Ties rank by number."""
    operand, s, t, u, v = node[0], node[1], node[2], node[3], node[4]
    best, chosen = -np.inf, -1
    for place in range(rules.sizes[operand]):
        member = rules.members[operand, place]
        for middle in range(s, s + 1 if member < 0 else t + 1):
            if member >= 0:
                left, right = rules.joins[member, 0], rules.joins[member, 1]
                if chart.slots[left, s, middle] < 0 or chart.slots[right, middle, t] < 0:
                    continue
            for cut in range(u, u + 1 if member < 0 else v + 1):
                if member < 0:
                    score = terminal(pair, -1 - member, s, t, u, v, -np.inf)
                else:
                    inverted = rules.joins[member, 2]
                    a, b, c, d = (cut, v, u, cut) if inverted else (u, cut, cut, v)
                    score = cell(chart, left, s, middle, a, b, -np.inf) + cell(chart, right, middle, t, c, d, -np.inf)
                    if rules.joins[member, 3]:
                        score += pair.rule_scores[inverted]
                edge = (place * (pair.n + 1) + middle) * (pair.m + 1) + cut
                if score > best and (score < bound or (score == bound and edge > after)):
                    best, chosen = score, edge
    return best, chosen


@kernel()
def _enumerate(
    rules: Rules, pair: MaskedPair, chart: MaskedChart, offset: int, scores: np.ndarray, terminals: np.ndarray
) -> None:
    """Lawler's enumeration, as in `Forest.best`, but with only the next-best edge of each step kept waiting."""
    steps = 2 * (pair.n + pair.m)
    edges, nodes = np.zeros((len(scores), steps), np.int64), np.zeros((steps + 2, 5), np.int64)
    nodes[0, 2], nodes[0, 4] = pair.n, pair.m
    first, edge = _next_edge(rules, pair, chart, nodes[0], np.inf, -1)
    if edge < 0:
        return
    waiting = [(-first, 0, 0, edge, first)]  # -score, the earlier derivation, the step, the edge and its score
    for rank in range(len(scores)):
        if not waiting:
            return
        loss, earlier, turn, turning_edge, turning_score = heapq.heappop(waiting)
        scores[rank] = -loss
        step, length = 0, 1
        while step < length:
            node = nodes[step]
            if step < turn:
                edge = edges[earlier, step]
            else:
                score, edge = turning_score, turning_edge
                if step > turn:
                    score, edge = _next_edge(rules, pair, chart, node, np.inf, -1)
                if rank + 1 < len(scores):
                    runner_up, other = _next_edge(rules, pair, chart, node, score, edge)
                    if other >= 0:
                        heapq.heappush(waiting, (loss + (score - runner_up), rank, step, other, runner_up))
            edges[rank, step] = edge
            step += 1
            s, t, u, v = node[1], node[2], node[3], node[4]
            cut, middle = edge % (pair.m + 1), edge // (pair.m + 1) % (pair.n + 1)
            member = rules.members[node[0], edge // ((pair.m + 1) * (pair.n + 1))]
            if member == -1 - LINK:
                terminals[rank, pair.leaf_of[LINK, t - s, v - u], s - offset, u - offset] = 1
            elif member >= 0:
                a, b, c, d = (cut, v, u, cut) if rules.joins[member, 2] else (u, cut, cut, v)
                for child in ((rules.joins[member, 0], s, middle, a, b), (rules.joins[member, 1], middle, t, c, d)):
                    for field in range(5):
                        nodes[length, field] = child[field]
                    length += 1
