"""Compiling every kernel ahead of time, which needs no GPU, and reading what each takes from its binary."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from itgtorch.chart.backends.triton import pairs, passes, walks
from itgtorch.chart.backends.triton.chart import EDGES
from itgtorch.chart.backends.triton.launching import options

_FIXED_TYPES = {
    **dict.fromkeys(("table", "taken", "rivals"), "*i32"),
    **dict.fromkeys(("width", *walks.SIZES), "i32"),
    **dict.fromkeys(("pairs", "queue"), "*i64"),
    **dict.fromkeys(("totals", "repeats", "waiting", "uniforms", "summary"), "*fp64"),
}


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
    walker = {"LANES": 1, "EDGES": EDGES}
    for dtype in ("fp32", "fp64"):
        yield passes.inside, "probability", dtype, {"SUMS": True}
        yield passes.outside, "probability", dtype, {}
        yield passes.count_terminals, "probability", dtype, {}
        yield pairs.null_runs, "any", dtype, {}
        yield pairs.summarise, "probability", dtype, {}
        yield pairs.count_nulls, "probability", dtype, {}
        yield passes.inside, "max", dtype, {"SUMS": False}
        yield walks.next_best, "max", dtype, walker
    yield walks.draw, "log", "fp64", walker


def compiled(kernel: Any, dtype: str, constants: dict[str, Any], target: GPUTarget) -> Any:
    """Triton must not be in its interpreter."""
    types = _FIXED_TYPES | dict.fromkeys(constants, "constexpr")
    signature = {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}
    aligned = {(place,): [["tt.divisibility", 16]] for place, kind in enumerate(signature.values()) if "*" in kind}
    source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
    return triton.compile(source, target, options(kernel, target.backend))


def compile_all(architecture: int) -> Iterator[Resources]:
    """For sm_80, say, give 80."""
    for kernel, semiring, dtype, constants in variants():
        binary = compiled(kernel, dtype, constants, GPUTarget("cuda", architecture, 32))
        usage, tensor_float = _usage(binary.asm["cubin"]), "tf32" in binary.asm["ptx"]
        spilled = usage["STACK"] + usage["LOCAL"]
        yield Resources(kernel.__name__, semiring, dtype, usage["REG"], spilled, binary.metadata.shared, tensor_float)


def _usage(cubin: bytes) -> dict[str, int]:
    """A register that spills goes to the thread's stack."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(cubin)
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    return {name: int(size) for name, size in re.findall(r"\b([A-Z]+):(\d+)", report)}
