"""Compiling every kernel ahead of time, which needs no GPU, and reading what each takes from its binary."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from itgtorch.chart.backends.triton import passes, walks
from itgtorch.chart.backends.triton.backend import EDGES, OPTIONS
from itgtorch.chart.backends.triton.layout import LOG, MAX, PROBABILITY

_INT32 = dict.fromkeys(("shapes", "taken", "rivals"), "*i32") | dict.fromkeys(passes.SIZES + walks.SIZES, "i32")
_FIXED_TYPES = _INT32 | {"pairs": "*i64", "queue": "*i64"} | dict.fromkeys(("totals", "waiting", "uniforms"), "*fp64")


class Resources(NamedTuple):
    kernel: str
    semiring: str
    dtype: str
    registers: int  # of a thread
    spilled_bytes: int
    shared_bytes: int
    uses_tensor_float: bool  # TF32, which is not exact enough


def variants() -> Iterator[tuple[Any, str, str, dict[str, Any]]]:
    """Every kernel that the back end can launch: its semiring, the dtype of its chart, and its constants."""
    sums = [("probability", PROBABILITY, "fp32"), ("probability", PROBABILITY, "fp64"), ("log", LOG, "fp64")]
    maxima = [("max", MAX, "fp32"), ("max", MAX, "fp64")]
    for kernel in (passes.inside, passes.outside, passes.count_terminals):
        for name, semiring, dtype in sums + maxima * (kernel is passes.inside):
            yield kernel, name, dtype, {"SEMIRING": semiring.value, "ZERO": 0.0 if name == "probability" else -inf}
    for kernel, name, dtype in (
        (walks.next_best, "max", "fp32"),
        (walks.next_best, "max", "fp64"),
        (walks.draw, "log", "fp64"),
    ):
        yield kernel, name, dtype, {"LANES": 1, "EDGES": EDGES}


def compile_all(architecture: int) -> Iterator[Resources]:
    """For sm_80, say, give 80. Triton must not be in its interpreter."""
    for kernel, semiring, dtype, constants in variants():
        types = (
            _FIXED_TYPES | dict.fromkeys(constants, "constexpr") | ({"used": "*fp32"} if kernel is walks.draw else {})
        )
        signature = {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}
        aligned = {(place,): [["tt.divisibility", 16]] for place, kind in enumerate(signature.values()) if "*" in kind}
        source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
        compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), OPTIONS)
        usage, tensor_float = _usage(compiled.asm["cubin"]), "tf32" in compiled.asm["ptx"]
        spilled = usage["STACK"] + usage["LOCAL"]
        yield Resources(kernel.__name__, semiring, dtype, usage["REG"], spilled, compiled.metadata.shared, tensor_float)


def _usage(cubin: bytes) -> dict[str, int]:
    """A register that spills goes to the thread's stack."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(cubin)
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    return {name: int(size) for name, size in re.findall(r"\b([A-Z]+):(\d+)", report)}
