"""Every derivation of a small pair, listed straight from a grammar's masks, and random pairs to list them for."""

from collections import Counter
from functools import cache
from itertools import product
from math import inf

import numpy as np
import torch

from itgtorch import Grammar

BLOCKS = ((1, 2), (2, 1), (1, 3), (3, 1), (2, 2), (2, 3), (3, 2), (3, 3))


@cache
def derivations(grammar, n, m, shapes=((1, 1),)):
    """How many derivations have each (terminals as (i, j, a, b), scored straight rules, scored inverted rules)."""
    before, after = int(grammar.sentinels == "both"), int(grammar.sentinels != "none")
    wordless = Counter({(frozenset(), 0, 0): 1})

    @cache
    def derive(symbol, s, t, u, v):
        real = min(s, u) >= 0 and t <= n and v <= m
        if symbol == 0 and (s, t, u, v) in ((-1, 0, -1, 0), (n, n + 1, m, m + 1)):
            return wordless
        if symbol == 0:
            return Counter({(frozenset([(s, u, t - s, v - u)]), 0, 0): 1} if real and (t - s, v - u) in shapes else {})
        if symbol == 1:
            return wordless if (t - s, v - u) == (1, 0) and 0 <= s < n else Counter()
        if symbol == 2:
            return wordless if (t - s, v - u) == (0, 1) and 0 <= u < m else Counter()
        found = sum((derive(child, s, t, u, v) for child in np.flatnonzero(grammar.unary[symbol])), Counter())
        for inverted, mask in enumerate((grammar.straight, grammar.inverted)):
            for (left, right), middle, cut in product(np.argwhere(mask[symbol]), range(s, t + 1), range(u, v + 1)):
                targets = ((cut, v), (u, cut)) if inverted else ((u, cut), (cut, v))
                spans = (s, middle, *targets[0]), (middle, t, *targets[1])
                if (s, t, u, v) in spans:
                    continue
                for (x, x_count), (y, y_count) in product(
                    derive(left, *spans[0]).items(), derive(right, *spans[1]).items()
                ):
                    scored = bool(x[0] and y[0])
                    rules = x[1] + y[1] + (scored and not inverted), x[2] + y[2] + (scored and inverted)
                    found[x[0] | y[0], *rules] += x_count * y_count
        return found

    return derive(3, -before, n + after, -before, m + after) if n + m + after else wordless


def random_pair(n, m, shapes=(), *, batch=1, scale=1.0, forbid=0.0, dtype=torch.float64):
    """The arguments of `ITG`, with a share `forbid` of the word scores at -inf."""

    def scores(*shape, forbid=forbid):
        values = scale * torch.randn(batch, *shape, dtype=dtype)
        return values.masked_fill(torch.rand(values.shape) < forbid, -inf)

    words = {"link": scores(n, m), "source_null": scores(n), "target_null": scores(m)}
    rules = {"straight": scores(forbid=0), "inverted": scores(forbid=0)}
    return {**words, **rules, "blocks": {shape: scores(n, m) for shape in shapes}}


def each_tensor(function, arguments):
    return {
        name: each_tensor(function, value) if isinstance(value, dict) else function(value)
        for name, value in arguments.items()
    }


def tensors(arguments):
    return [part for value in arguments.values() for part in (value.values() if isinstance(value, dict) else [value])]


def assert_close(actual, expected, tolerance=1e-9):
    actual, expected = (torch.as_tensor(side, dtype=torch.float64).detach().cpu() for side in (actual, expected))
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


class Enumeration:
    """The distribution over the one pair of `arguments`, as differentiable float64 tensors with a row an alignment."""

    def __init__(self, arguments, grammar="lgfn"):
        grammar = Grammar.named(grammar) if isinstance(grammar, str) else grammar
        _, n, m = arguments["link"].shape
        shapes = ((1, 1), *arguments["blocks"])
        found = derivations(grammar, n, m, shapes)
        terminals, links = np.zeros((len(found), len(shapes), n, m)), np.zeros((len(found), n, m))
        for row, (parts, _, _) in enumerate(found):
            for i, j, a, b in parts:
                terminals[row, shapes.index((a, b)), i, j] = links[row, i : i + a, j : j + b] = 1
        uses = [terminals[:, 0], ~links.any(2), ~links.any(1), np.array([key[1:] for key in found]), terminals[:, 1:]]
        uses = torch.from_numpy(np.concatenate([use.reshape(len(found), -1 if use.size else 0) for use in uses], 1))
        parts = torch.cat([part.flatten() for part in tensors(arguments)]).double()
        allowed = ~(uses[:, parts == -inf] > 0).any(1)
        self.links = torch.from_numpy(links)[allowed]
        self.repeats = torch.tensor(list(found.values()))[allowed]
        self.scores = uses[allowed] @ parts.masked_fill(parts == -inf, 0)
        weights = self.scores + self.repeats.double().log()
        self.log_partition = weights.logsumexp(0)
        self.log_probs = weights.log_softmax(0)
        self.marginals = (self.log_probs.exp()[:, None, None] * self.links).sum(0)
        self.entropy = -(self.log_probs.exp() * (self.log_probs - self.repeats.double().log())).sum()
        self.count = self.repeats.sum()

    def best(self, k):
        ranked = self.scores.repeat_interleave(self.repeats.clamp(max=k)).sort(descending=True).values[:k]
        return torch.nn.functional.pad(ranked, (0, k - len(ranked)), value=-inf)

    def rows(self, links):
        """The row of each alignment in `links`. Raises KeyError for one that the grammar lacks."""
        known = {tuple(own.flatten().tolist()): row for row, own in enumerate(self.links)}
        return torch.tensor([known[tuple(own)] for own in links.flatten(1).tolist()], dtype=torch.int64)


def spanned_derivations(grammar, n, m):
    """Each derivation without blocks as (links, scored rules as (inverted, s, t, u, v)), listed one by one."""
    before, after = int(grammar.sentinels == "both"), int(grammar.sentinels != "none")

    @cache
    def derive(symbol, s, t, u, v):
        if symbol == 0 and (s, t, u, v) in ((-1, 0, -1, 0), (n, n + 1, m, m + 1)):
            return [((), ())]
        if symbol < 3:
            fits = (t - s, v - u) == [(1, 1), (1, 0), (0, 1)][symbol]
            real = (symbol == 2 or 0 <= s < n) and (symbol == 1 or 0 <= u < m)
            return [(((s, u),) * int(symbol == 0), ())] * int(fits and real)
        found = [each for child in np.flatnonzero(grammar.unary[symbol]) for each in derive(child, s, t, u, v)]
        for inverted, mask in enumerate((grammar.straight, grammar.inverted)):
            rule = (inverted, max(s, 0), min(t, n), max(u, 0), min(v, m))
            for (left, right), middle, cut in product(np.argwhere(mask[symbol]), range(s, t + 1), range(u, v + 1)):
                targets = ((cut, v), (u, cut)) if inverted else ((u, cut), (cut, v))
                spans = (s, middle, *targets[0]), (middle, t, *targets[1])
                if (s, t, u, v) not in spans:
                    for x, y in product(derive(left, *spans[0]), derive(right, *spans[1])):
                        found.append((x[0] + y[0], x[1] + y[1] + (rule,) * bool(x[0] and y[0])))
        return found

    return derive(3, -before, n + after, -before, m + after)
