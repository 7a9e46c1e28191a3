"""Whether tensors are real, or stand-ins that `torch.compile` or `torch.func` is passing through the code."""

import torch


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
