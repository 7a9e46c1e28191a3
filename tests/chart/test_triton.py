"""The Triton kernels against their plain twins. The shared suite runs the whole back end too."""

import os
import subprocess
import sys
from math import inf

import pytest
import torch

from itgtorch import ITG, InputError
from itgtorch.chart import choice as backends
from itgtorch.chart.backends.tensor.algebra import Log, Max
from itgtorch.chart.grammar import LGFN
from tests.chart.brute_force import assert_close

COMPILE = """
import itertools, torch, triton
from triton.backends.compiler import GPUTarget
from itgtorch import ITG, InputError
from itgtorch.chart.backends.triton.backend import BLOCK
from itgtorch.chart.backends.triton.products import log_product_backward, product

flags = [(product, "MAX"), (log_product_backward, "OF_FIRST")]
variants = [(kernel, {flag: value}) for kernel, flag in flags for value in (True, False)]
for (kernel, constants), dtype, arch in itertools.product(variants, ("*fp32", "*fp64"), (80, 90)):
    constants = constants | {"BLOCK": BLOCK}
    types = dict(pointers="*i32", size="i32", splits="i32", stride="i32") | dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(kernel, {name: types.get(name, dtype) for name in kernel.arg_names}, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", arch, 32))
    print(f"sm_{arch}" in compiled.asm["ptx"] and len(compiled.asm["cubin"]) > 0)
try:
    ITG(torch.zeros(1, 2, 2), backend="triton")
except InputError as error:
    print(error)
"""


def triangles(*shape, device, dtype):
    """Random matrices that are -inf on and below the diagonal, and here and there above it."""
    values = 30 * torch.randn(shape, dtype=dtype)
    return values.masked_fill((torch.rand(shape) < 0.2) | ~torch.ones(shape[-2:], dtype=torch.bool).triu(1), -inf).to(
        device
    )


@pytest.mark.parametrize(
    ("size", "splits", "dtype"), [(5, 3, torch.float64), (17, 2, torch.float32), (35, 1, torch.float64)]
)
def test_products_equal_their_twins(triton_device, size, splits, dtype):
    from itgtorch.chart.backends.triton.backend import TritonLog, TritonMax

    def planned(method, *arguments, out, **options):
        for operation in method(*arguments, out, **options):
            operation()
        return out

    def product(semiring):
        return planned(semiring.product, first, second, out=torch.full_like(outside, torch.nan))

    spans = 2 if size < 10 else 1
    first, second = (triangles(1, spans, splits + 1, size, size, device=triton_device, dtype=dtype) for _ in range(2))
    first, second = (stack.flatten(2, 3)[:, :, size:] for stack in (first.mT.contiguous(), second))
    outside, tolerance = (
        triangles(1, spans, size, size, device=triton_device, dtype=dtype),
        100 * torch.finfo(dtype).eps,
    )

    assert_close(product(TritonLog(dtype)), product(Log(dtype)), tolerance)
    sides = (True, first, second, outside.mT, torch.tril), (False, second, first, outside, torch.triu)
    for of_first, own, other, parent, above in sides:
        ours, twin = (
            planned(kind(dtype).product_backward, other, parent, out=2 * own.contiguous(), of_first=of_first)
            for kind in (TritonLog, Log)
        )
        assert not ours.isnan().any()
        assert_close(*(above(side.view(-1, size, size)) for side in (ours, twin)), tolerance)

    semiring = TritonMax(dtype)
    best, pointers = product(semiring)[0], semiring.pointers[0].long()
    assert torch.equal(best, product(Max(dtype))[0])
    assert torch.equal(first[0].gather(1, pointers.mT).mT + second[0].gather(1, pointers), best)


def test_viterbi_and_log_space_across_tiles(triton_device):
    link = torch.randn(1, 2, 18, dtype=torch.float64) + 3000 * torch.eye(18)[[17, 16]]
    dist = ITG(link.to(triton_device), inverted=-3000, backend="triton")
    truth = ITG(link, inverted=-3000, backend="reference")
    assert_close(ITG(link.to(triton_device), backend="triton").argmax, link > 1000)
    assert_close(dist.marginals, truth.marginals)


def test_kernels_compile_for_sm_80_and_sm_90():
    pytest.importorskip("triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    run = subprocess.run([sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True)
    assert run.stdout.splitlines()[:16] == ["True"] * 16, run.stderr
    assert "needs scores on a CUDA device" in run.stdout


def test_auto_takes_triton_on_cuda_and_does_without_it(monkeypatch):
    pytest.importorskip("triton")
    with torch._subclasses.FakeTensorMode():
        on_cuda = torch.empty(1, 1, 2, 2, device="cuda")
    scores = ITG(torch.zeros(1, 2, 2)).scores._replace(terminals=on_cuda)
    assert type(backends.choose_backend("auto", LGFN, None, scores)).__name__ == "TritonBackend"
    monkeypatch.setattr(backends, "find_spec", lambda name: None)
    assert type(backends.choose_backend("auto", LGFN, None, scores)).__name__ == "TensorBackend"
    with pytest.raises(InputError, match=r"pip install 'itgtorch\[triton\]'"):
        backends.choose_backend("triton", LGFN, None, scores)
