"""Whether tensors are real, or stand-ins that `torch.compile` or `torch.func` is passing through the code."""

import torch

from itgtorch.errors import InputError


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def refuse_jit_trace() -> None:
    """`torch.jit.trace` sees neither the kernels nor the branches on values, and would replay its example's results."""
    if torch.jit.is_tracing():
        raise InputError("torch.jit.trace would keep the results of its example as constants: use torch.compile")
