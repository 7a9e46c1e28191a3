"""Choosing the back ends for a grammar, a device and the user's wishes."""

import warnings
from functools import cache, lru_cache
from importlib.util import find_spec
from typing import NamedTuple

import torch

from itgtorch.chart.backends.agreement import disagreement
from itgtorch.chart.backends.fallback import say_once
from itgtorch.chart.backends.interface import Backend, GeneralBackend
from itgtorch.chart.backends.names import BACKENDS
from itgtorch.chart.backends.reference.backend import ReferenceBackend
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.schedule.folding import folded
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.errors import InputError

OLDEST_TRITON = (3, 5)


class Choice(NamedTuple):
    """`main` sums, searches and samples. `general` answers for other semirings. They are one where none is fused."""

    main: Backend
    general: GeneralBackend


def choose(name: str, grammar: Grammar, device: torch.device, by_span: bool) -> Choice:
    if name not in BACKENDS:
        raise InputError(f"unknown backend {name!r}: give one of {', '.join(BACKENDS)}")
    if name == "auto":
        has_triton = device.type == "cuda" and find_spec("triton") and _triton_or_warning(device)
        name = "cpu" if device.type == "cpu" else "triton" if has_triton else "tensor"
    elif name == "triton" and (fault := triton_fault(device)):
        raise InputError(f"backend='triton' {fault}")
    return _built(name, grammar, by_span)


@lru_cache(maxsize=64)
def _built(name: str, grammar: Grammar, by_span: bool) -> Choice:
    general = ReferenceBackend(grammar) if name == "reference" else TensorBackend(grammar)
    if name == general.name:
        return Choice(general, general)
    if (schedule := folded(schedule_of(grammar), by_span)) is None:
        say_once("this grammar attaches nulls to phrases, and they take only grammars that attach nulls to terminals")
        return Choice(general, general)
    if name == "cpu":
        from itgtorch.chart.backends.cpu.backend import CpuBackend

        return Choice(CpuBackend(schedule, general), general)
    from itgtorch.chart.backends.triton.backend import TritonBackend

    return Choice(TritonBackend(schedule, general), general)


@cache
def triton_fault(device: torch.device) -> str | None:
    """Why the Triton kernels cannot be used on this device. On first use they must agree with `tensor`."""
    if not find_spec("triton"):
        return "needs Triton: pip install 'itgtorch[triton]'"
    try:
        import triton

        if tuple(map(int, triton.__version__.split(".")[:2])) < OLDEST_TRITON:
            return f"needs Triton {'.'.join(map(str, OLDEST_TRITON))} or later for float64, not {triton.__version__}"
        from itgtorch.chart.backends.triton.launching import serves

        if not serves(device):
            return f"needs scores on the GPU that Triton serves, not on {device}, or else TRITON_INTERPRET=1"
        fault = disagreement(*_built("triton", LGFN, False), device)
    except (torch.OutOfMemoryError, MemoryError):
        raise  # which says nothing of Triton, and must not be remembered
    except Exception as error:  # the C compiler, the driver and Triton each have errors of their own
        cause = (str(error).strip().splitlines() or [""])[-1]
        return f"cannot compile or launch its kernels: {type(error).__name__}: {cause}"
    return fault and f"disagrees with backend='tensor' on {device} in {fault}; please report it with `itgtorch check`"


@cache  # so that it warns once
def _triton_or_warning(device: torch.device) -> bool:
    if fault := triton_fault(device):
        warnings.warn(f"itgtorch is using backend='tensor', because backend='triton' {fault}", stacklevel=2)
    return not fault
