"""Whether two systems' alignment error rates differ by more than chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.metrics import corpus_statistics


class Comparison(NamedTuple):
    """The first system's AER minus the second's, its 95% interval, and the two-sided p-value of no difference."""

    difference: float
    low: float
    high: float
    p_value: float


def _errors_and_sizes(gold: Sequence[Alignment], system: Sequence[Alignment]) -> np.ndarray:
    predicted, sure, found, acceptable = np.array(corpus_statistics(gold, system), dtype=float).reshape(-1, 4).T
    return np.stack([predicted + sure - found - acceptable, predicted + sure], axis=1)


def _aer(sums: np.ndarray) -> np.ndarray:
    return 100 * sums[..., 0] / np.maximum(sums[..., 1], 1)


def compare_systems(
    gold: Sequence[Alignment],
    first: Sequence[Alignment],
    second: Sequence[Alignment],
    *,
    trials: int = 10_000,
    seed: int = 0,
) -> Comparison:
    """A paired randomisation test, which swaps the systems on random pairs, and a paired bootstrap interval."""
    one, other = _errors_and_sizes(gold, first), _errors_and_sizes(gold, second)
    observed = float(_aer(one.sum(0)) - _aer(other.sum(0)))
    random, size = np.random.default_rng(seed), len(one)
    step = max(1, 1_000_000 // max(size, 1))
    as_large, resampled = 0, []
    for start in range(0, trials, step):
        shape = (min(step, trials - start), size)
        moved = random.integers(2, size=shape) @ (other - one)
        as_large += int((abs(_aer(one.sum(0) + moved) - _aer(other.sum(0) - moved)) >= abs(observed) - 1e-9).sum())
        drawn = random.integers(max(size, 1), size=shape)
        resampled.append(_aer(one[drawn].sum(1)) - _aer(other[drawn].sum(1)))
    low, high = np.percentile(np.concatenate(resampled), [2.5, 97.5])
    return Comparison(observed, float(low), float(high), (as_large + 1) / (trials + 1))
