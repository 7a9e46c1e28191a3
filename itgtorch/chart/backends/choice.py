"""Choosing the back ends for a grammar, a device and the user's wishes."""

import warnings
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import torch

from itgtorch.chart.backends.agreement import disagreement
from itgtorch.chart.backends.interface import Backend, GeneralBackend
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.errors import InputError

BACKENDS = ("auto", "cpu", "tensor", "triton", "reference")


class Choice(NamedTuple):
    """`main` sums and samples. `general` answers for other semirings and for second derivatives."""

    main: Backend
    general: GeneralBackend
    compiled_search: bool = False  # whether `cpu.masked` finds the best derivations and counts them


def choose(name: str, grammar: Grammar, device: torch.device, by_span: bool) -> Choice:
    if name not in BACKENDS:
        raise InputError(f"unknown backend {name!r}: give one of {', '.join(BACKENDS)}")
    general = ReferenceBackend(grammar) if name == "reference" else TensorBackend(grammar)
    if by_span and name in ("cpu", "triton"):
        raise InputError(
            f"backend={name!r} is fused for one score a rule, and cannot take scores by span: use 'auto' or 'tensor'"
        )
    if by_span or name in ("tensor", "reference"):
        return Choice(general, general)
    on_cpu = name == "cpu" or (name == "auto" and device.type == "cpu")
    if grammar != LGFN:
        return Choice(general, general, compiled_search=on_cpu)
    if on_cpu:
        from itgtorch.chart.backends.cpu.backend import CpuBackend

        return Choice(CpuBackend(), general)
    if name == "triton" and (fault := triton_fault(device)):
        raise InputError(f"backend='triton' {fault}")
    if name == "triton" or (device.type == "cuda" and find_spec("triton") and _triton_or_warning(device)):
        from itgtorch.chart.backends.triton.backend import TritonBackend

        return Choice(TritonBackend(), general)
    return Choice(general, general)


@cache
def triton_fault(device: torch.device) -> str | None:
    """Why the Triton kernels cannot be used on this device. On first use they must agree with `tensor`."""
    if not find_spec("triton"):
        return "needs Triton: pip install 'itgtorch[triton]'"
    try:
        from itgtorch.chart.backends.triton.backend import INTERPRETED, TritonBackend

        if device.type != "cuda" and not INTERPRETED:
            return f"needs scores on a CUDA device, not on {device}, or else TRITON_INTERPRET=1 before its first use"
        fault = disagreement(TritonBackend(), TensorBackend(LGFN), device)
    except (torch.OutOfMemoryError, MemoryError):
        raise  # which says nothing of Triton, and must not be remembered
    except Exception as error:  # the C compiler, the driver and Triton each have errors of their own
        cause = (str(error).strip().splitlines() or [""])[-1]
        return (
            f"cannot compile or launch its kernels, for which it needs a C compiler ({type(error).__name__}: {cause})"
        )
    return fault and f"disagrees with backend='tensor' on {device} in {fault}; please report it with `itgtorch check`"


@cache  # so that it warns once
def _triton_or_warning(device: torch.device) -> bool:
    if fault := triton_fault(device):
        warnings.warn(f"itgtorch is using backend='tensor', because backend='triton' {fault}", stacklevel=2)
    return not fault
