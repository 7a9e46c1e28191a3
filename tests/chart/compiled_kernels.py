"""Run every Triton kernel as compiled PTX in an emulator, against the reference: `python -m ... FOLDER CAPABILITY`.

The emulator must be Triton's driver from the start, so `test_triton` runs this as a process of its own.
"""

import sys
from unittest.mock import patch

import torch

from itgtorch import ITG
from itgtorch.chart.host.pair import chart_nanoseconds
from itgtorch.chart.pruning import cuts
from tests.chart.brute_force import assert_close, each_tensor, random_pair, tensors

CHART_LIKE = ("chart", "source_runs", "partial_sums")  # arguments in the dtype of the chart


def fill_fresh_memory_with_nan():
    def filled(allocate):
        def run(*arguments, **options):
            memory = allocate(*arguments, **options)
            return memory.fill_(torch.nan if memory.is_floating_point() else 2**30)

        return run

    torch.empty, torch.empty_like, torch.Tensor.new_empty = map(
        filled, (torch.empty, torch.empty_like, torch.Tensor.new_empty)
    )


def results(backend, arguments):
    dist = ITG(**arguments, source_lengths=[3, 2], target_lengths=[17, 5], backend=backend)
    second = torch.autograd.grad(dist.marginals.square().sum(), tensors(arguments))
    assert dist.log_prob(dist.sample((2,))).isfinite().all()
    return [dist.log_partition, *dist.expected_counts, *dist.topk(3), *second]


def main(folder, capability):
    sys.path.insert(0, folder)
    import emulator

    emulator.install(int(capability))
    from benchmarks import kernel_resources
    from itgtorch.chart.backends.triton import launching

    launched, launch = set(), launching.launch

    def record(kernel, programs, *arguments, **constants):
        chart = arguments[next(place for place, name in enumerate(kernel.arg_names) if name in CHART_LIKE)]
        launched.add((kernel, f"fp{8 * chart.element_size()}", constants.get("SUMS")))
        launch(kernel, programs, *arguments, **constants)

    launching.launch = record
    fill_fresh_memory_with_nan()
    torch.manual_seed(0)
    for dtype, spans, tolerance in ((torch.float32, (4, 4), 1e-4), (torch.float64, (4, 4, 18, 18), 1e-9)):
        arguments = random_pair(3, 17, ((2, 3),), batch=2, forbid=0.1, dtype=dtype)
        arguments["inverted"] = torch.randn(2, *spans, dtype=dtype)
        arguments = each_tensor(torch.Tensor.requires_grad_, arguments)
        for ours, theirs in zip(results("triton", arguments), results("reference", arguments), strict=True):
            assert_close(ours, theirs, tolerance)
    with patch.object(cuts, "QUICKEST_CUT", chart_nanoseconds(3, 3)):
        link = torch.randn(2, 5, 5, dtype=torch.float64, requires_grad=True)
        ours, theirs = (ITG(link, target_lengths=[5, 4], beam=0, backend=name) for name in ("triton", "cpu"))
        assert not ours.exact.any()
        assert_close(ours.marginals, theirs.marginals)
    assert torch.autograd.gradcheck(lambda x: ITG(x[:, :3], backend="triton").marginals, link, fast_mode=True)
    assert launched == {(kernel, dtype, each.get("SUMS")) for kernel, _, dtype, each in kernel_resources.variants()}
    assert not emulator.faults, emulator.faults


if __name__ == "__main__":
    main(*sys.argv[1:])
