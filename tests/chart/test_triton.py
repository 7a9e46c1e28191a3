"""What is special to the `triton` back end. The shared suite checks its results."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

from benchmarks import device as device_benchmark
from itgtorch import ITG, InputError
from itgtorch.chart.backends import choice
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.inputs import BLOCK_SHAPES
from tests.chart.brute_force import assert_close, random_pair

chart = pytest.importorskip("itgtorch.chart.backends.triton.chart")
launching = pytest.importorskip("itgtorch.chart.backends.triton.launching")
CUDA = torch.device("cuda")
COMPILE = """
import sys, torch
from itgtorch import ITG, InputError
from itgtorch.chart.backends.triton.resources import compile_all

kernels = compile_all(int(sys.argv[1]))
print(*{(each.spilled_bytes, each.uses_tensor_float, 0 < each.registers <= 255) for each in kernels})
try:
    ITG(torch.zeros(1, 2, 2), backend="triton")
except InputError as error:
    print(error)
"""


@pytest.mark.parametrize("scale", [1, 3000])  # probability space, and log space
def test_pairs_across_tiles_in_memory_full_of_nan(triton_device, scale, monkeypatch):
    empty = torch.empty
    monkeypatch.setattr(
        torch,
        "empty",
        lambda *a, **options: empty(*a, **options).fill_(
            torch.nan if options.get("dtype", torch.int8).is_floating_point else 0
        ),
    )
    arguments = random_pair(3, 33, ((2, 3),), batch=2, scale=scale) | {
        "target_lengths": [16, 33],
        "source_lengths": [3, 2],
    }
    truth = ITG(**arguments, backend="cpu")
    link, block = arguments.pop("link").to(triton_device), arguments.pop("blocks")[2, 3].to(triton_device)
    others = {name: torch.as_tensor(value).to(triton_device) for name, value in arguments.items()}
    dist = ITG(link, **others, blocks={(2, 3): block}, backend="triton")
    for ours, theirs in zip(*([*each.expected_counts, *each.topk(2)] for each in (dist, truth)), strict=True):
        assert_close(ours, theirs, 1e-8)


def test_walkers_in_the_shape_that_a_gpu_has_and_with_more_edges_than_fit(triton_device, monkeypatch):
    monkeypatch.setattr(chart, "INTERPRETER_LANES", 1)
    monkeypatch.setattr(chart, "EDGES", 8)
    link = torch.randn(2, 3, 4, device=triton_device)
    dist = ITG(link, backend="triton")
    assert_close(dist.topk(3)[1], ITG(link, backend="tensor").topk(3)[1])
    assert_close(ITG(60 * link, backend="triton").sample(), dist.argmax)


@pytest.mark.parametrize("query", device_benchmark.QUERIES)
def test_at_most_250_operations_whatever_the_batch(query):
    if not launching.INTERPRETED:
        pytest.skip("the count is taken on CPU tensors")
    assert device_benchmark.count_operations(query, 2) == device_benchmark.count_operations(query, 32)
    assert device_benchmark.count_operations(query, 32, BLOCK_SHAPES) <= 250


def test_new_lengths_launch_the_kernels_that_are_compiled_already(triton_device, monkeypatch):
    from itgtorch.chart.backends.triton import resources, walks

    ITG(torch.zeros(1, 1, 1, device=triton_device), backend="triton")  # the check on first use needs true launches
    compiled = [(kernel, constants | {"LANES": 1}) for kernel, _, _, constants in resources.variants()]

    def launch(kernel, programs, *arguments, **constants):
        assert (kernel, constants | {"LANES": 1}) in compiled
        sizes = {name for name, value in zip(kernel.arg_names, arguments, strict=False) if isinstance(value, int)}
        assert sizes <= {"width", *walks.SIZES}
        launched.add(kernel)

    launched = set()
    monkeypatch.setattr(launching, "launch", launch)
    for n, m in ((1, 16), (17, 50)):
        dist = ITG(torch.zeros(1, n, m, device=triton_device), backend="triton")
        dist.marginals, dist.topk(2), dist.sample()
    assert launched == {kernel for kernel, _ in compiled}


def test_a_chart_that_starts_past_two_to_the_31_elements(triton_device):
    """The pages before it are never touched."""
    from itgtorch.chart.backends.triton import passes

    scores, far = ITG(torch.randn(1, 3, 3, device=triton_device)).scores, 2**31 // chart.CELLS.value + 5
    schedule = choice.choose("triton", LGFN, scores.terminals.device, by_span=False).main.schedule
    filled = chart.DeviceChart(schedule, scores, torch.float32, sums=False, outside=False)
    expected, filled.inputs[-1][0, 2] = filled.best(1), far
    filled.chart = filled.chart.new_empty(far * chart.CELLS.value + len(filled.chart))
    for width in (1, 2, 3):
        given = filled.tallies, filled.chart, *filled.inputs, width
        launching.launch(passes.inside, filled._programs(width), *given, SUMS=False)
    torch.testing.assert_close(filled.best(1), expected)


def test_a_grid_too_large_has_the_batch_halved(triton_device, monkeypatch):
    link = torch.randn(4, 2, 2, device=triton_device)
    dist = ITG(link, backend="triton")
    monkeypatch.setattr(launching, "LARGEST_GRID", 4)
    assert_close(dist.marginals, ITG(link, backend="tensor").marginals, 1e-6)


def test_an_old_triton_is_named_as_the_cause(first_use, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    with pytest.raises(InputError, match=r"needs Triton 3\.5 or later for float64, not 3\.2\.0"):
        chosen("triton")


def test_every_kernel_compiles_for_amd():
    script = """
from triton.backends.compiler import GPUTarget
from itgtorch.chart.backends.triton.resources import compiled, variants
target = GPUTarget("hip", "gfx942", 64)
print(sum("hsaco" in compiled(kernel, dtype, constants, target).asm for kernel, _, dtype, constants in variants()))
"""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout == "11\n", run.stderr


@pytest.mark.parametrize("architecture", [80, pytest.param(90, marks=pytest.mark.thorough)])
def test_every_kernel_compiles_without_spills_or_tf32(architecture):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run(
        [sys.executable, "-c", COMPILE, str(architecture)], env=environment, capture_output=True, text=True
    )
    assert run.stdout.splitlines()[:1] == ["(0, False, True)"], run.stderr
    assert "needs scores on the GPU that Triton serves" in run.stdout


@pytest.fixture
def first_use(monkeypatch):
    """As if no back end had been checked yet."""
    for name in ("triton_fault", "_triton_or_warning"):
        monkeypatch.setattr(choice, name, choice.cache(getattr(choice, name).__wrapped__))


def chosen(name):
    return choice.choose(name, LGFN, CUDA, by_span=False).main.name


def test_auto_takes_triton_on_cuda_and_does_without_it(first_use, monkeypatch):
    monkeypatch.setattr(choice, "disagreement", lambda *_: None)
    assert chosen("auto") == "triton"
    choice.triton_fault.cache_clear()
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    assert chosen("auto") == "tensor"
    with pytest.raises(InputError, match=r"pip install 'itgtorch\[triton\]'"):
        chosen("triton")


def no_compiler(*_, **__):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize(
    ("launch", "message"),
    [
        (no_compiler, "cannot compile or launch its kernels: RuntimeError: Failed to find C"),
        (lambda *_, **__: None, "disagrees"),
    ],
)
def test_kernels_that_fail_or_disagree_are_not_used(first_use, monkeypatch, launch, message):
    check = choice.disagreement
    monkeypatch.setattr(choice, "disagreement", lambda ours, twin, _: check(ours, twin, torch.device("cpu")))
    monkeypatch.setattr(launching, "launch", launch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [chosen("auto"), chosen("auto")] == ["tensor", "tensor"]
    assert len(caught) == 1 and message in str(caught[0].message)
    with pytest.raises(InputError, match=message):
        chosen("triton")


def test_the_compiled_kernels_match_the_reference_with_no_fault(shared_data):
    if not (emulator := shared_data.parent / "ptx").is_dir():
        pytest.skip("../shared/ptx is absent")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.chart.compiled_kernels", emulator, "80"]
    run = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
