"""What each word is worth, from the linear relaxation of alignment without the grammar.

Every derivation covers each word once, so taking a word's price off every score that covers it changes no
posterior. With the dual prices, the *surplus* of a terminal (its score less its words' prices) is positive on the
best matching and negative elsewhere. No derivation scores more than all the prices and positive surpluses together.
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch.chart.host.pair import NEVER, Pair, fill, pack, unpack

SWEEPS = 8  # in which the prices settle
LOWEST_BONUS = -20.0
LOWEST_FIRST_PRICE = -1e3  # a null below this stands in for -inf
MARGIN = 30.0  # the lead of a word's only option over the second that it lacks


class Matching(NamedTuple):
    prices: np.ndarray  # of the source words, then the target words; never below the word's null score
    terminals: np.ndarray  # the boxes of those that beat leaving their words null
    surplus: np.ndarray
    bonus: float  # the better rule's score, counted with each terminal since each but the first brings one rule


@helper()
def match(pair: Pair, rule: float) -> Matching:
    """`rule` is the score of the better rule."""
    n, m, bonus = pair.n, pair.m, max(rule, LOWEST_BONUS)
    terminals, surplus = np.empty(pair.terminals.size, np.int64), np.empty(pair.terminals.size, np.float64)
    terminals = terminals[: _list_gainful(pair, bonus, terminals, surplus)]
    nulls, prices = np.empty(n + m, np.float64), np.empty(n + m, np.float64)
    for word in range(n + m):
        nulls[word] = pair.source_run[word, word + 1] if word < n else pair.target_run[word - n, word - n + 1]
        prices[word] = nulls[word] if nulls[word] > LOWEST_FIRST_PRICE else 0.0

    # options[starts[word] : starts[word + 1]] are the terminals that cover a word.
    starts = np.empty(n + m + 1, np.int64)
    fill(starts, 0)
    highest = 0.0
    for option in range(len(terminals)):
        s, t, u, v = unpack(terminals[option])
        score = surplus[option] + bonus
        highest = max(highest, score)
        for start, end in ((s, t), (n + u, n + v)):
            for word in range(start, end):
                starts[word] += 1
                score -= prices[word]
        surplus[option] = score
    for word in range(n + m):
        starts[word + 1] += starts[word]
    options = np.empty(starts[n + m], np.uint32)
    for option in range(len(terminals)):
        s, t, u, v = unpack(terminals[option])
        for start, end in ((s, t), (n + u, n + v)):
            for word in range(start, end):
                starts[word] -= 1
                options[starts[word]] = option

    for sweep in range(SWEEPS):
        _sweep(nulls, starts, options, prices, surplus, 0.5 if sweep < SWEEPS - 1 else 1.0, MARGIN + highest)
    return Matching(prices, terminals, surplus, bonus)


@helper(allocates=False)
def _list_gainful(pair: Pair, bonus: float, boxes: np.ndarray, scores: np.ndarray) -> int:
    count = 0
    for k in range(len(pair.shapes)):
        height, width = pair.shapes[k, 0], pair.shapes[k, 1]
        for s in range(pair.n - height + 1):
            source = pair.source_run[s, s + height] - bonus
            for u in range(pair.m - width + 1):
                if pair.terminals[k, s, u] > source + pair.target_run[u, u + width]:
                    boxes[count], scores[count] = pack(s, s + height, u, u + width), pair.terminals[k, s, u]
                    count += 1
    return count


@helper(allocates=False)
def _sweep(
    nulls: np.ndarray,
    starts: np.ndarray,
    options: np.ndarray,
    prices: np.ndarray,
    surplus: np.ndarray,
    share: float,
    widest: float,
) -> None:
    """Coordinate descent. Any price between a word's two best options is optimal; `share` 1 takes the lowest.

    The midpoint converges best. The lowest leaves the most in the surpluses.
    """
    for word in range(len(nulls)):
        best = null = nulls[word] - prices[word]
        second = NEVER
        first, end = np.uint64(starts[word]), np.uint64(starts[word + 1])
        for index in range(first, end):
            value = surplus[options[index]]
            lower = value if value < best else best  # which compile to single instructions, as `min` and `max` do not
            best, second = value if value > best else best, lower if lower > second else second
        if best > NEVER:
            change = max(best - share * min(best - second, widest), null)
            prices[word] += change
            for index in range(first, end if change else first):
                surplus[options[index]] -= change
