"""What is special to the `triton` back end. The shared suite checks its results."""

import os
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import pytest
import torch

from itgtorch import ITG, InputError
from itgtorch.chart.engine import choice, engine, first_use
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.question import Question
from tests.chart.brute_force import assert_close, random_pair

chart = pytest.importorskip("itgtorch.chart.backends.triton.chart")
launching = pytest.importorskip("itgtorch.chart.backends.triton.launching")
CUDA = torch.device("cuda")
COMPILE = """
import sys, torch
from itgtorch import ITG, InputError
from benchmarks.kernel_resources import compile_all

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


def test_new_lengths_launch_the_kernels_that_are_compiled_already(triton_device, monkeypatch):
    from benchmarks import kernel_resources
    from itgtorch.chart.backends.triton import walks

    monkeypatch.setattr(first_use, "kernel_fault", lambda *_: None)
    compiled = [(kernel, constants | {"LANES": 1}) for kernel, _, _, constants in kernel_resources.variants()]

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
    table = ITG(scores.terminals[0], backend="triton")._options.engine(scores).choice.main.tables.up_to(3, 3)
    filled = chart.DeviceChart(table, Question("best", 1), scores)
    expected, filled.inputs[-1][0, 2] = filled.best(1), far
    filled.chart = filled.chart.new_empty(far * chart.CELLS.value + len(filled.chart))
    for width in (1, 2, 3):
        given = filled.partial_sums, filled.chart, *filled.inputs, width
        launching.launch(passes.inside, filled._programs(width), *given, SUMS=False)
    torch.testing.assert_close(filled.best(1)[:2], expected[:2])


def test_a_grid_too_large_has_the_batch_halved(triton_device, monkeypatch):
    link = torch.randn(4, 2, 2, device=triton_device)
    dist = ITG(link, backend="triton")
    monkeypatch.setattr(launching, "LARGEST_GRID", 4)
    assert_close(dist.marginals, ITG(link, backend="tensor").marginals, 1e-6)


def test_an_old_triton_is_named_as_the_cause(unchecked, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    with pytest.raises(InputError, match=r"needs Triton 3\.5 or later for float64, not 3\.2\.0"):
        chosen("triton")


def test_every_kernel_compiles_for_amd():
    script = """
from triton.backends.compiler import GPUTarget
from benchmarks.kernel_resources import compiled, variants
target = GPUTarget("hip", "gfx942", 64)
print(sum("hsaco" in compiled(kernel, dtype, constants, target).asm for kernel, _, dtype, constants in variants()))
"""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout == "17\n", run.stderr


@pytest.mark.parametrize("architecture", [80, pytest.param(90, marks=pytest.mark.thorough)])
def test_every_kernel_compiles_without_spills_or_tf32(architecture):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run(
        [sys.executable, "-c", COMPILE, str(architecture)], env=environment, capture_output=True, text=True
    )
    assert run.stdout.splitlines()[:1] == ["(0, False, True)"], run.stderr
    assert "needs scores on the GPU that Triton serves" in run.stdout


@pytest.fixture
def unchecked(monkeypatch):
    """As if no back end had been chosen or checked yet."""
    for module, name in ((first_use, "setup_fault"), (first_use, "kernel_fault"), (choice, "_warn_once")):
        monkeypatch.setattr(module, name, cache(getattr(module, name).__wrapped__))
    monkeypatch.setattr(engine, "engine_of", cache(engine.Engine))


def chosen(name):
    return choice.Choice(name, LGFN, CUDA, by_span=False).main.name


def test_auto_takes_triton_on_cuda_and_does_without_it(unchecked, monkeypatch):
    assert chosen("auto") == "triton"
    first_use.setup_fault.cache_clear()
    monkeypatch.setattr(first_use, "find_spec", lambda name: None)
    assert chosen("auto") == "tensor"
    with pytest.raises(InputError, match=r"pip install 'itgtorch\[triton\]'"):
        chosen("triton")


@pytest.mark.parametrize(
    ("result", "needed"),
    [
        ("argmax", {"null_runs", "inside", "next_best"}),
        ("log_partition", {"null_runs", "inside", "summarise", "outside"}),
        ("marginals", {"null_runs", "inside", "summarise", "outside", "count_terminals", "count_nulls"}),
    ],
)
def test_the_check_on_first_use_launches_only_the_kernels_that_the_call_needs(unchecked, monkeypatch, result, needed):
    launched = set()
    monkeypatch.setattr(launching, "INTERPRETED", False)
    monkeypatch.setattr(launching, "serves", lambda _: True)
    monkeypatch.setattr(launching, "launch", lambda kernel, *_, **__: launched.add(kernel.__name__))
    with pytest.raises(InputError, match="disagrees"):
        getattr(ITG(torch.zeros(1, 2, 2), backend="triton"), result)
    assert launched == needed


def no_compiler(*_, **__):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize(
    ("launch", "message"),
    [
        (no_compiler, "cannot compile or launch its kernels: RuntimeError: Failed to find C"),
        (lambda *_, **__: None, "disagrees"),
    ],
)
def test_kernels_that_fail_or_disagree_are_not_used(unchecked, monkeypatch, launch, message):
    def automatic(name, grammar, device, by_span):  # as on CUDA
        made = Choice("triton", grammar, device, by_span)
        made.is_automatic = name == "auto"
        return made

    Choice, link = choice.Choice, torch.randn(1, 2, 2)
    expected = ITG(link, backend="reference").marginals
    monkeypatch.setattr(engine, "Choice", automatic)
    for name, value in (("INTERPRETED", False), ("serves", lambda _: True), ("launch", launch)):
        monkeypatch.setattr(launching, name, value)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for dist in (ITG(link), ITG(link)):
            assert_close(dist.marginals, expected, 1e-6)
            assert dist.backend == "tensor"
    assert len(caught) == 1 and message in str(caught[0].message)
    with pytest.raises(InputError, match=message):
        ITG(link, backend="triton").marginals  # noqa: B018


def test_the_compiled_kernels_match_the_reference_with_no_fault(shared_data):
    if not (emulator := shared_data.parent / "ptx").is_dir():
        pytest.skip("../shared/ptx is absent")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.chart.compiled_kernels", emulator, "80"]
    run = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
