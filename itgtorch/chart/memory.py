"""Refusing a chart before it is allocated, and allocating what is large."""

import os
from collections.abc import Sequence
from contextlib import suppress
from math import inf
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.tracing import is_traced
from itgtorch.errors import InputError

ALWAYS_FITS = 2**26
HUGE_PAGES_FROM = 2**22  # bytes


class ChartTooLarge(InputError, MemoryError):
    """The chart would not fit in the memory that is free."""


def require(size: float, shape: Sequence[int], device: torch.device, remedy: str) -> None:
    """Raise unless `size` bytes are free, for a batch whose `shape` is (pairs, ..., source words, target words)."""
    if size > ALWAYS_FITS and size > free_bytes(device):
        raise too_large(size, shape, device, remedy)


def too_large(size: float, shape: Sequence[int], device: torch.device, remedy: str) -> ChartTooLarge:
    batch, *_, n, m = shape
    return ChartTooLarge(
        f"the chart for {batch} pair{'s' * (batch != 1)} of {n} × {m} words needs {size / 1e9:,.1f} GB, "
        f"and {free_bytes(device) / 1e9:,.1f} GB are free on {device}: {remedy}"
    )


def copied(tensor: Tensor) -> Tensor:
    """`tensor.clone()`. NumPy asks the system for huge pages, which makes a large copy four times as fast."""
    if is_traced() or type(tensor) is not Tensor or not tensor.is_cpu or tensor.nbytes < HUGE_PAGES_FROM:
        return tensor.clone()
    return torch.from_numpy(np.empty(tensor.shape, f"f{tensor.element_size()}")).copy_(tensor)


def free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "meta":
        return inf
    free = inf
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # a container's limit, or "max"
            free = min(free, int(Path(limit).read_text()))
    return free
