"""The small kernels around the passes. Each does for a whole pair what would take a dozen tensor operations."""

# Triton reads annotations as types of its own.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from itgtorch.chart.backends.triton.layout import (
    FACTOR,
    INSIDE_SIZE,
    IS_SAFE,
    LOG_PARTITION,
    MEAN_RATE,
    MINUS_INF,
    OUTSIDE_SIZE,
    PARTIAL_SUMS,
    SAFE_TOTAL,
    SENSITIVITY,
    SUMMARY,
    TANGENT,
    TILE,
    TOTAL,
    sizes_in,
    view_of,
)

WORDS = tl.constexpr(32)  # that a program takes
PLACES = tl.constexpr(128)  # of the partial sums, that are added at a time


@triton.jit
def _words(sizes):
    """This program's pair, and its words on either side."""
    program, blocks = tl.program_id(0), tl.maximum(sizes.N, sizes.M) // WORDS + 1
    return (program // blocks).to(tl.int64), program % blocks * WORDS + tl.arange(0, WORDS)


@triton.jit
def _add_up_nulls(runs, null, start, padded):
    total = tl.full((WORDS,), 0, tl.float64)
    for end in range(padded + 1):
        total += tl.where(start < end, tl.load(null + end - 1, end > 0, 0), 0)
        tl.store(runs + start * (padded + 1) + end, total, start <= padded)


@triton.jit
def null_runs(source_runs, target_runs, source_null, target_null, table):
    """runs[b, start, end] scores leaving words start..end-1 unaligned. Differences of a running sum fail on -inf."""
    sizes = sizes_in(table)
    b, start = _words(sizes)
    _add_up_nulls(source_runs + b * (sizes.N + 1) * (sizes.N + 1), source_null + b * sizes.N, start, sizes.N)
    _add_up_nulls(target_runs + b * (sizes.M + 1) * (sizes.M + 1), target_null + b * sizes.M, start, sizes.M)


@triton.jit
def summarise(summary, partial_sums, unlinked, table):
    """Add up each pair's `partial_sums` into its `summary`: after the inside pass, and again after the outside pass."""
    b, sizes = tl.program_id(0).to(tl.int64), sizes_in(table)
    tiles = sizes.M // TILE + 1
    places = (sizes.N + 1) * (sizes.N + 1) * tiles * tiles
    total = tl.full((PLACES,), 0, tl.float64)
    tangent, size = total, total
    for first in range(0, places, PLACES):
        place = first + tl.arange(0, PLACES)
        sums, real = partial_sums + (b * places + place) * PARTIAL_SUMS, place < places
        total += tl.load(sums + TOTAL, real, 0)
        tangent += tl.load(sums + TANGENT, real, 0)
        size += tl.load(sums + INSIDE_SIZE, real, 0).to(tl.float64) + tl.load(sums + OUTSIDE_SIZE, real, 0)
    linked = tl.log(tl.sum(total))
    no_link = tl.load(unlinked + 2 * b).to(tl.float64) + tl.load(unlinked + 2 * b + 1)
    peak = tl.maximum(linked, no_link)
    log_partition = peak + tl.log(tl.exp(linked - peak) + tl.exp(no_link - peak))  # NaN after an overflow
    own, factor = summary + b * SUMMARY, tl.exp(-log_partition)
    is_safe = log_partition >= tl.load(own + SAFE_TOTAL)
    tl.store(own + IS_SAFE, tl.where(is_safe, 1.0, 0.0))
    tl.store(own + LOG_PARTITION, log_partition)
    tl.store(own + FACTOR, factor)
    tl.store(own + MEAN_RATE, tl.sum(tangent) * factor)
    tl.store(own + SENSITIVITY, tl.where(is_safe, 0, (1 + tl.sum(size)) * factor))


@triton.jit
def _count_side(nulls, counts, view, runs, word, TARGET: tl.constexpr):
    sizes = view.sizes
    length, others, padded = (view.m, view.n, sizes.M) if TARGET else (view.n, view.m, sizes.N)
    covered = tl.full((WORDS, TILE), 0, counts.dtype.element_ty)
    for shape in range(sizes.S):
        for back in range(tl.load(view.shapes + 2 * shape + (1 if TARGET else 0))):
            for first in range(0, others, TILE):
                start, other = word[:, None] - back, first + tl.arange(0, TILE)[None, :]
                link, real = other * sizes.M + start if TARGET else start * sizes.M + other, other < others
                covered += tl.load(counts + shape * sizes.N * sizes.M + link, real & (start >= 0) & (start < length), 0)
    allowed = tl.load(runs + word * (padded + 1) + word + 1, word < length, MINUS_INF) > MINUS_INF
    count = tl.where(sizes.copies > 1, -tl.sum(covered, 1), tl.maximum(1 - tl.sum(covered, 1), 0))
    tl.store(nulls + word, tl.where(allowed, count, 0), word < padded)


@triton.jit
def count_nulls(
    source_null, target_null, counts, chart, terminals, source_runs, target_runs, rules, ways, table, pairs
):
    """A word is a null to the extent that no terminal covers it. `counts` are the terminals', or their tangents."""
    sizes = sizes_in(table)
    b, word = _words(sizes)
    view = view_of(b, sizes, chart, terminals, source_runs, target_runs, rules, ways, table, pairs)
    counts += b * sizes.S * sizes.N * sizes.M
    _count_side(source_null + b * sizes.N, counts, view, view.source_runs, word, False)
    _count_side(target_null + b * sizes.M, counts, view, view.target_runs, word, True)
