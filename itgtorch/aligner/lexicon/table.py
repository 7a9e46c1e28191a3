"""A hash table from pairs of ids to positive integers, with linear probing.

Ids start at 1; 0 is an unknown word and matches nothing. Most pairs of words in a sentence pair have no entry, so a
Bloom filter with one hash function stands in front of the table. It is small enough to stay in the cache.
"""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel


class Table(NamedTuple):
    rows: np.ndarray  # int64 [capacity, key or value]. The capacity is a power of two, and key 0 marks a free row.
    bloom: np.ndarray  # uint8 [capacity]: each key sets one bit, at the row where its probing starts

    def copy(self) -> "Table":
        return Table(self.rows.copy(), self.bloom.copy())


class Matches(NamedTuple):
    """Space for a sparse matrix: the cells of a sentence pair that have an entry in a table, and their values."""

    cells: np.ndarray  # uint16 [match, source or target position]
    values: np.ndarray

    @classmethod
    def empty(cls, cells: int) -> "Matches":
        return cls(np.empty((cells, 2), np.uint16), np.empty(cells, np.int64))


@helper(allocates=False, inline=True)
def pair_key(first: int, second: int) -> np.int64:
    return (np.int64(first) << 32) | np.int64(second)


@helper(allocates=False, inline=True)
def _hashed(table: Table, key: int) -> tuple[np.uint64, np.uint64]:
    """The first row to probe for `key`, and the key's bit in that byte of the Bloom filter."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    return mixed >> np.uint64(34) & np.uint64(len(table.rows) - 1), mixed >> np.uint64(31) & np.uint64(7)


@helper(allocates=False)
def _row_of(table: Table, key: int) -> np.uint64:
    """The row that holds `key`, or the free row where it belongs."""
    row = _hashed(table, key)[0]
    while (table.rows[row, 0] != key) & (table.rows[row, 0] != 0):
        row = (row + np.uint64(1)) & np.uint64(len(table.rows) - 1)
    return row


@helper(allocates=False)
def add(table: Table, key: int, value: int) -> bool:
    """Add `value` to the key's entry, and return whether the entry is new. The table must have a free row."""
    row = _row_of(table, key)
    table.rows[row, 1] += value
    if table.rows[row, 0] == key:
        return False
    home, bit = _hashed(table, key)
    table.rows[row, 0] = key
    table.bloom[home] |= np.uint64(1) << bit
    return True


@helper(allocates=False)
def look_up(table: Table, firsts: np.ndarray, seconds: np.ndarray, cells: np.ndarray, found: Matches) -> np.int64:
    """Write to `found` those `cells` (i, j) for which (firsts[i], seconds[j]) has an entry, and return their number.

    The first probes have a loop of their own, in which no branch depends on the table, so their cache misses overlap.
    """
    for place in range(len(cells)):
        key = pair_key(firsts[cells[place, 0]], seconds[cells[place, 1]])
        row = _hashed(table, key)[0]
        found.values[place] = table.rows[row, 1] | -np.int64((table.rows[row, 0] != key) & (table.rows[row, 0] != 0))
    count = np.uint64(0)
    for place in range(len(cells)):
        i, j, value = cells[place, 0], cells[place, 1], found.values[place]
        if value < 0:  # another key was there
            value = table.rows[_row_of(table, pair_key(firsts[i], seconds[j])), 1]
        found.cells[count, 0], found.cells[count, 1], found.values[count] = i, j, value
        count += np.uint64(value > 0)
    return np.int64(count)


@helper(allocates=False)
def look_up_all(table: Table, firsts: np.ndarray, seconds: np.ndarray, found: Matches) -> int:
    """`look_up` for every cell, row by row."""
    cells, bloom, count = found.cells, table.bloom, np.uint64(0)
    for i in range(len(firsts)):
        first = firsts[i]
        for j in range(len(seconds)):
            home, bit = _hashed(table, pair_key(first, seconds[j]))
            cells[count, 0], cells[count, 1] = i, j
            count += np.uint64(bloom[home]) >> bit & np.uint64(1)
    return look_up(table, firsts, seconds, cells[: np.int64(count)], found)


@kernel()
def _fill(table: Table, keys: np.ndarray, values: np.ndarray) -> None:
    for entry in range(len(keys)):
        if keys[entry] != 0:
            add(table, keys[entry], values[entry])


def build_table(keys: np.ndarray, values: np.ndarray, spare: int = 0) -> Table:
    """A table that is still at most half full after `spare` more entries. Keys of 0 are left out."""
    capacity = max(1 << (2 * (int(np.count_nonzero(keys)) + spare) - 1).bit_length(), 16)
    table = Table(np.zeros((capacity, 2), np.int64), np.zeros(capacity, np.uint8))
    _fill(table, np.array(keys, np.int64), np.array(values, np.int64))
    return table


def entries(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The keys in order, and their values."""
    used = table.rows[table.rows[:, 0] != 0]
    used = used[np.argsort(used[:, 0])]
    return used[:, 0].copy(), used[:, 1].copy()
