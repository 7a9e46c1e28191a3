"""A hash table from pairs of ids to positive integers: an int64 array [capacity, 2] of keys and values.

The capacity is a power of two, and key 0 marks a free row. Ids start at 1; 0 is an unknown word and matches nothing.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel


@helper(allocates=False, inline=True)
def pair_key(first: int, second: int) -> np.int64:
    return (np.int64(first) << 32) | np.int64(second)


@helper(allocates=False, inline=True)
def _row(key: int, probe: int, capacity: int) -> np.uint64:
    """The row that is tried for `key` after `probe` others."""
    home = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(34)
    return (home + np.uint64(probe)) & np.uint64(capacity - 1)


@helper(allocates=False)  # no reference counting: it would cost more than the search
def row_of(table: np.ndarray, key: int) -> np.uint64:
    """The row that holds `key`, or the free row where it belongs."""
    probe = 0
    while True:
        row = _row(key, probe, len(table))
        if (table[row, 0] == key) | (table[row, 0] == 0):
            return row
        probe += 1


@helper()
def look_up(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The value of each key, or 0.

    All keys take a probe together, in a loop where no branch or address depends on the table, so that their cache
    misses overlap.
    """
    values, met = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    waiting = np.arange(len(keys)).view(np.uint64)
    count, probe = np.uint64(len(keys)), 0
    while count:
        for place in range(count):
            row = _row(keys[waiting[place]], probe, len(table))
            met[place], values[waiting[place]] = table[row, 0], table[row, 1]
        left = np.uint64(0)
        for place in range(count):
            waiting[left] = which = waiting[place]
            left += np.uint64((met[place] != keys[which]) & (met[place] != 0))
        count, probe = left, probe + 1
    return values


@helper()
def look_up_grid(table: np.ndarray, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The value [first, second] of every pair of these ids."""
    keys = np.empty((len(firsts), len(seconds)), np.int64)
    for i in range(len(firsts)):
        for j in range(len(seconds)):
            keys[i, j] = pair_key(firsts[i], seconds[j])
    return look_up(table, keys.reshape(-1)).reshape(keys.shape)


@kernel()
def build_table(keys: np.ndarray, values: np.ndarray, room: int) -> np.ndarray:
    """A table that is at most half full with `room` entries."""
    capacity = 16
    while capacity < 2 * room:
        capacity *= 2
    table = np.zeros((capacity, 2), np.int64)
    for entry in range(len(keys)):
        if keys[entry] != 0:
            row = row_of(table, keys[entry])
            table[row, 0] = keys[entry]
            table[row, 1] = values[entry]
    return table


def entries(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys in order, and their values."""
    used = table[table[:, 0] != 0]
    used = used[np.argsort(used[:, 0])]
    return used[:, 0].copy(), used[:, 1].copy()
