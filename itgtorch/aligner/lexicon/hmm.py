"""Forward-backward for the HMM alignment model (Vogel et al., 1996), in one direction.

Each word of one side is made by a word of the other side, or by none; the chain then stays where it was. A jump of up
to REACH words has its own weight, and a share of the mass is spread evenly over the sentence, so a step is linear in
its length.
"""

from typing import Any

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, SumProduct, address, lane_sum, load, multiply_add, plus, splat, store

REACH = 7
TAPS = 2 * REACH + 1  # jumps[REACH + d] weighs a jump of d words, and jumps[TAPS] a jump to anywhere
MARGIN = 2 * REACH + 2  # zeros between two rows, so that a jump off one does not land on the next
JUMP_UNIT = 4096  # jump counts are fixed-point, so that their sum is the same in any order
REAL = SumProduct(0.0)


@helper(allocates=False, inline=True)
def padded(size: int) -> int:
    """The width of a row for `size` words: whole vectors, with at least one place to spare."""
    return (size + LANES) // LANES * LANES


@helper(allocates=False)
def _spread(values: Any, start: int, taps: Any, step: int, total: Any) -> Any:
    """`total` plus the sum over d of taps[d] * values[start + step * d :], in three chains that run side by side."""
    second = third = splat(values, 0)
    for tap in range(0, TAPS, 3):
        total = multiply_add(REAL, splat(values, taps[tap]), load(values, start + step * tap), total)
        second = multiply_add(REAL, splat(values, taps[tap + 1]), load(values, start + step * (tap + 1)), second)
        third = multiply_add(REAL, splat(values, taps[tap + 2]), load(values, start + step * (tap + 2)), third)
    return plus(REAL, total, plus(REAL, second, third))


@helper(allocates=False)
def _sweeps(
    emissions: np.ndarray, null: np.ndarray, size: int, jumps: np.ndarray, work: np.ndarray, counts: np.ndarray
) -> None:
    steps, width = emissions.shape
    stride = width + MARGIN
    plane = (steps + 2) * stride
    emission, taps = address(emissions, 0), address(jumps, 0)
    posterior = address(work, 0)  # row j, `width` apart: word j is made by word i
    state = address(work, plane + MARGIN)  # row j: the chain is at i before word j; it starts at -1
    ahead = address(work, 2 * plane + MARGIN)  # row j: word j's emission at i, times all that follows
    later = address(work, 3 * plane)  # all that follows, given the chain's place
    scales = address(work, 3 * plane + width)  # 1 over the total of the row of `state`
    zero, anywhere = splat(work, 0), jumps[TAPS] / size

    state[-1] = scales[0] = 1
    for j in range(steps):
        total, rescale, stay = zero, splat(work, scales[j]), splat(work, null[j] * scales[j])
        for i in range(0, width, LANES):
            moved = multiply_add(
                REAL, _spread(state, j * stride + i + REACH, taps, -1, zero), rescale, splat(work, anywhere)
            )
            made = multiply_add(REAL, moved, load(emission, j * width + i), zero)
            store(posterior, j * width + i, made)
            store(state, (j + 1) * stride + i, multiply_add(REAL, load(state, j * stride + i), stay, made))
            total = plus(REAL, total, made)
        state[(j + 1) * stride - 1] = state[j * stride - 1] * null[j] * scales[j]
        scales[j + 1] = 1 / (lane_sum(total) + null[j])

    # The chain ends with a jump to the place after the last word.
    ending = anywhere / scales[steps]
    for jump in range(1, min(REACH, size + 1) + 1):
        ending += jumps[REACH + jump] * state[steps * stride + size - jump]
    for i in range(size):
        later[i] = (anywhere + (jumps[REACH + size - i] if size - i <= REACH else 0)) / ending
    far = 0.0
    for j in range(steps - 1, -1, -1):
        total, rescale = zero, splat(work, scales[j])
        for i in range(0, width, LANES):
            follows = load(later, i)
            store(posterior, j * width + i, multiply_add(REAL, load(posterior, j * width + i), follows, zero))
            made = multiply_add(REAL, multiply_add(REAL, load(emission, j * width + i), rescale, zero), follows, zero)
            store(ahead, j * stride + i, made)
            total = plus(REAL, total, made)
        leap, stay = anywhere * lane_sum(total), splat(work, null[j] * scales[j])
        far += leap / scales[j]
        for i in range(0, width, LANES):
            kept = multiply_add(REAL, load(later, i), stay, splat(work, leap))
            store(later, i, _spread(ahead, j * stride + i - REACH, taps, 1, kept))

    if len(counts):
        for tap in range(TAPS):
            total = second = zero
            for place in range(-1, steps * stride, 2 * LANES):
                total = multiply_add(REAL, load(state, place), load(ahead, place + tap - REACH), total)
                second = multiply_add(
                    REAL, load(state, place + LANES), load(ahead, place + LANES + tap - REACH), second
                )
            counts[tap] += np.int64(lane_sum(plus(REAL, total, second)) * jumps[tap] * JUMP_UNIT)
        counts[TAPS] += np.int64(far * JUMP_UNIT)


@helper()
def forward_backward(
    emission: np.ndarray, null: np.ndarray, size: int, jumps: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The posterior [made, given] that a word is made by one of `size` given words. Rows are `padded` with zeros.

    `emission[j, i]` and `null[j]` already include the prior of being linked or not. The chain starts before the first
    word and ends after the last. Expected jumps are added to `counts`, unless it is empty.
    """
    steps, width = emission.shape
    work = np.zeros(3 * (steps + 2) * (width + MARGIN) + width + steps + 4 * LANES, np.float32)
    _sweeps(emission, null, size, jumps, work, counts)
    return work[: steps * width].reshape(steps, width)
