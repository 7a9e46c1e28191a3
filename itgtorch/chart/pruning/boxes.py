"""Finding the box of a piece that the fewest likely links leave."""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, MaxPlus, SumProduct, address, load, multiply_add, plus, splat, store
from itgtorch.chart.host.pair import fill

EVENNESS_WORTH = 0.4  # added to every loss, so that among cuts that lose next to nothing the most even wins
COARSEST_STEP = 2.0**-12  # of the losses, unless their total needs more; flat scores have only small ones, and get less
INNER_PIECE = 64.0  # the loss that steers a cut away from parting an inner piece's two words


@helper()
def _loss_sums(losses: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """[v, t]: the losses of the links before both boundaries. The rows run on for a vector past the last t.

    Many boxes tie, such as a box and the rest of its piece. Each loss is rounded to a step at which float32 adds them
    up exactly, so that the order of the search settles a tie, and the last digits of the scores do not.
    """
    own, total, largest = np.empty((len(target), len(source)), np.float64), 0.0, 0.0
    for j in range(len(target)):
        for i in range(len(source)):
            own[j, i] = INNER_PIECE * (source[i] == target[j])
            if source[i] >= 0 and target[j] >= 0:
                own[j, i] = losses[source[i], target[j]]
                largest = max(largest, own[j, i])
            total += own[j, i]
    step = 2.0**-40
    while step * 2**22 < total or step < min(largest / 256, COARSEST_STEP):
        step *= 2
    sums = np.empty((len(target) + 1, len(source) + 1 + LANES), np.float32)
    fill(sums, 0.0)
    for j in range(len(target)):
        column = 0.0
        for i in range(len(source)):
            column += np.rint(own[j, i] * (1 / step)) * step
            sums[j + 1, i + 1] = sums[j, i + 1] + column
    return sums


@helper(allocates=False)
def _best_target_span(sums: np.ndarray, n: int, s: int, t: int) -> tuple[float, int, int]:
    """The least loss of a box over source words s to t - 1, and its target span: a maximum-subarray problem."""
    best, best_u, best_v, lowest, lowest_at = -np.inf, 0, 0, 0.0, 0
    for v in range(1, len(sums)):
        gain = 2.0 * (sums[v, t] - sums[v, s]) - sums[v, n]  # kept inside, less cut off from the other rows
        if gain - lowest > best:
            best, best_u, best_v = gain - lowest, lowest_at, v
        if gain < lowest:
            lowest, lowest_at = gain, v
    return max(sums[-1, t] - sums[-1, s] - best, 0.0), best_u, best_v


@helper(allocates=False)
def _best_gains(sums: np.ndarray, n: int, s: int, first: int, out: np.ndarray) -> None:
    """The `best` of `_best_target_span` for LANES values of t at once."""
    real, tropical, cells = SumProduct(0.0, 0.0), MaxPlus(0.0, 0.0), address(sums, 0)
    two, minus, zero = splat(sums, 2.0), splat(sums, -1.0), splat(sums, 0.0)
    best, start = splat(sums, -np.inf), zero
    for v in range(1, len(sums)):
        row = v * sums.shape[1]
        gain = multiply_add(real, two, load(cells, row + first), splat(sums, -2 * cells[row + s] - cells[row + n]))
        best = multiply_add(tropical, gain, start, best)
        start = plus(tropical, start, multiply_add(real, minus, gain, zero))
    store(address(out, 0), 0, best)


@helper(allocates=False)
def _parts_a_piece(source: np.ndarray, target: np.ndarray, s: int, t: int, u: int, v: int) -> bool:
    for i in range(len(source)):
        if source[i] < 0:
            for j in range(len(target)):
                if source[i] == target[j] and (s <= i < t) != (u <= j < v):
                    return True
    return False


@helper()
def best_box(losses: np.ndarray, source: np.ndarray, target: np.ndarray) -> tuple[float, int, int, int, int]:
    """The loss and place of the box that loses least for how evenly it divides the words; an infinite loss if none.

    `losses` is by the pair's links. `source` and `target` list the piece's words, an inner piece as a negative number.
    """
    n, m = len(source), len(target)
    sums, gains = _loss_sums(losses, source, target), np.empty(LANES, np.float32)
    best, box = np.inf, (np.inf, 0, 0, 0, 0)
    for narrowest in (max(n // 5, 1), 1):  # a narrow box is a last resort: many of them would take quartic time
        for s in range(n - narrowest + 1):
            last = min(s + n - narrowest, n)
            for first in range(s + narrowest, last + 1, LANES):
                _best_gains(sums, n, s, first, gains)
                for t in range(first, min(first + LANES, last + 1)):
                    evenness = min(t - s, n - t + s) / n
                    if sums[m, t] - sums[m, s] - gains[t - first] + EVENNESS_WORTH < best * evenness:
                        loss, u, v = _best_target_span(sums, n, s, t)
                        evenness = min(evenness, 0.25 * evenness + 0.75 * min(v - u, m - v + u) / m)
                        shrinks = t - s + v - u > 2
                        if (
                            loss + EVENNESS_WORTH < best * evenness
                            and shrinks
                            and not _parts_a_piece(source, target, s, t, u, v)
                        ):
                            best, box = (loss + EVENNESS_WORTH) / evenness, (loss, s, t, u, v)
        if best < np.inf:
            break
    return box
