"""Launching a kernel, on the device that Triton serves."""

import logging
import threading
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np
import torch
import triton

from itgtorch.chart.backends.triton import passes

INTERPRETED = not isinstance(passes.inside, triton.JITFunction)
LARGEST_GRID = 2**31 - 1

_launching = threading.Lock()  # the interpreter has global state


def serves(device: torch.device) -> bool:
    if INTERPRETED:
        return True
    try:
        return triton.runtime.driver.active.get_active_torch_device().type == device.type
    except RuntimeError:  # it has found no driver
        return device.type == "cuda"  # so that the launch fails with the cause


def options(kernel: Any, target: str) -> dict[str, int]:
    """A warp holds a tile with no barrier between its threads. A walker has a thread for each of its edges."""
    chosen = {"num_warps": 4 if "EDGES" in kernel.arg_names else 1, "num_stages": 1, "enable_fp_fusion": True}
    # Left to itself, NVIDIA's assembler spills a few values to save registers that no other block would use.
    return chosen | {"maxnreg": 255} if target == "cuda" else chosen


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """On a grid of one dimension, the only one that CUDA lets pass 65,535."""
    if programs > LARGEST_GRID:
        raise torch.OutOfMemoryError("too many programs for one grid")  # which has the batch halved
    device = arguments[0].device
    with _launching, torch.cuda.device(device) if device.type == "cuda" else nullcontext(), np.errstate(all="ignore"):
        if not INTERPRETED:
            _say_first_use()
            constants |= options(kernel, triton.runtime.driver.active.get_current_target().backend)
        kernel[(programs,)](*arguments, **constants)


@cache
def _say_first_use() -> None:
    logging.getLogger("itgtorch").warning(
        "loading the Triton kernels; the first run on a machine compiles them, "
        'which can take a minute (`itgtorch compile --device cuda` or itgtorch.warm_up("cuda") does that ahead of time)'
    )
