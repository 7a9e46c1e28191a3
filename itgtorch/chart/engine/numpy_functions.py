"""The functions of torch that `scaling` calls, for NumPy's arrays.

On the host, NumPy starts an operation in a third of torch's time. It also wakes no OpenMP threads, which would spin
beside the chart's own, and would hang in a forked process.
"""

from typing import Any

import numpy as np
import torch

DTYPES: dict[Any, Any] = {torch.float32: np.float32, torch.float64: np.float64}
NEGLIGIBLE = -80.0

amax, cat, log, logaddexp, stack, sub = np.maximum.reduce, np.concatenate, np.log, np.logaddexp, np.stack, np.subtract
maximum = clamp_min = np.maximum


def asarray(values: np.ndarray, dtype: Any) -> np.ndarray:
    return np.asarray(values, DTYPES.get(dtype, dtype))


def empty_like(values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    return np.empty(values.shape, DTYPES[dtype])


def addcmul(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return total + first * second


def threshold(values: np.ndarray, lowest: float, replacement: float) -> np.ndarray:
    return np.where(values > lowest, values, replacement)


def nan_to_num(values: np.ndarray, neginf: float = 0) -> np.ndarray:
    return np.where(values > -np.inf, values, neginf)


def logsumexp(values: np.ndarray, axis: int) -> np.ndarray:
    weights = values.swapaxes(0, axis).copy()  # NumPy reduces a short inner axis many times slower than the first
    peak = amax(weights, 0, keepdims=True)
    weights -= nan_to_num(peak)
    np.exp(np.maximum(weights, NEGLIGIBLE, out=weights), out=weights)  # exp is many times slower where it underflows
    return (np.log(np.add.reduce(weights, 0)) + peak).swapaxes(0, axis).squeeze(axis)
