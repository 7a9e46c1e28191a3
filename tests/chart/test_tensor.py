"""What makes the tensor back end fit for a GPU, by counting, and its sizes past the reach of enumeration."""

import weakref
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from itgtorch import ITG
from itgtorch.chart.backends.tensor import loops, products, splits
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.engine import precision
from itgtorch.semirings import Log
from tests.chart.brute_force import BLOCKS, assert_close, each_tensor, random_pair, tensors


class Census(TorchDispatchMode):
    """Counts the operators that compute, and the peak of the bytes that they hold."""

    def __init__(self):
        super().__init__()
        self.launches, self.live, self.peak = Counter(), {}, 0

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **(options or {}))
        if not operator.is_view:
            self.launches[operator.overloadpacket.__name__] += 1
        for storage in (item.untyped_storage() for item in tree_leaves(result) if isinstance(item, torch.Tensor)):
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
                self.peak = max(self.peak, sum(self.live.values()))
        return result


def train(dist):
    (dist.log_partition.sum() + dist.marginals.square().sum()).backward()


@pytest.fixture(autouse=True)
def stacks_that_torch_can_see(monkeypatch):
    monkeypatch.setattr(splits, "HUGE_PAGE_BYTES", 2**60)


def census(n, m, batch=2, work=lambda dist: dist.log_partition.sum().backward(), grammar="lgfn"):
    dist = ITG(torch.zeros(batch, n, m, requires_grad=True), backend="tensor", grammar=grammar)
    work(ITG(torch.zeros(1, 2, m, requires_grad=True), backend="tensor", grammar=grammar))  # fills the caches
    with Census() as counted:
        work(dist)
    return counted


@pytest.mark.parametrize("m", [3, 16])  # whole matrices, and halves
def test_launches_are_linear_in_the_source_length_whatever_the_batch(m):
    small, middle, large = (census(n, m).launches.total() for n in (6, 12, 18))
    assert large - middle == middle - small > 0
    assert census(6, m, batch=5).launches.total() == small


def test_everything_but_trees_runs_on_a_device_that_cannot_be_read():
    link = torch.empty(2, 3, 4, device="meta", requires_grad=True)
    dist = ITG(link, source_lengths=[3, 1], blocks={(1, 2): link})
    train(dist)
    results = [dist.argmax, *dist.topk(2), dist.log_prob(dist.sample((2,))), dist.entropy, dist.count, link.grad]
    assert all(result.is_meta for result in results)


@pytest.mark.parametrize(("grammar", "sizes", "floats"), [("lgfn", (16, 32), 9), ("btg", (8, 20), 40)])
def test_memory_is_quadratic_in_both_lengths(grammar, sizes, floats, monkeypatch):
    monkeypatch.setattr(loops, "MOST_KEPT", 0)
    small, large = (census(n, n - 1, grammar=grammar).peak / 2 / n**4 for n in sizes)
    assert large < small and large < 4 * floats  # float32s for each (s, t, u, v)


@pytest.mark.parametrize("work", [lambda dist: dist.marginals, lambda dist: dist.count, lambda dist: dist.max, train])
@pytest.mark.parametrize(("n", "m"), [(24, 23), (20, 15), (12, 31), (12, 39), (8, 15)])
def test_the_size_that_is_checked_covers_the_peak(n, m, work, monkeypatch):
    sizes, pair_bytes = [], TensorBackend.pair_bytes
    monkeypatch.setattr(
        TensorBackend, "pair_bytes", lambda *a: sizes.append(2 * pair_bytes(*a)(n, m)) or pair_bytes(*a)
    )
    monkeypatch.setitem(products.CHUNK_NUMBERS, "cpu", 1 << 16)
    peak = census(n, m, batch=2, work=work).peak
    assert peak <= max(sizes) <= 2.5 * peak


@pytest.mark.parametrize(
    ("n", "m"), [(5, 2), (4, 8), (3, 9), (5, 15), (4, 16), (4, 17), (3, 25), (3, 33), (4, 33), (9, 7)]
)
def test_odd_sizes_with_fresh_memory_full_of_nan(n, m, device, monkeypatch):
    monkeypatch.setattr(
        splits, "_allocate", lambda like, *shape, zeroed=False: like.new_full(shape, 0 if zeroed else torch.nan)
    )
    arguments = random_pair(n, m, BLOCKS[: m % 9], batch=2, forbid=0.05)
    each_tensor(torch.Tensor.requires_grad_, arguments)
    results = []
    for backend, place in (("tensor", device), ("reference", "cpu")):
        dist = ITG(**each_tensor(lambda part, place=place: part.to(place), arguments), backend=backend)
        loss = dist.log_partition.sum() + dist.marginals.square().sum()
        results.append([dist.marginals, dist.count, *dist.topk(3), *torch.autograd.grad(loss, tensors(arguments))])
    for ours, theirs in zip(*results, strict=True):
        assert_close(ours, theirs)


@pytest.mark.parametrize("grammar", ["lgfn", "lg", "hag"])
@pytest.mark.parametrize("scale", [1, 3000])  # probability space, and log space
def test_splits_in_place_give_what_stacked_ones_do(grammar, scale, monkeypatch):
    monkeypatch.setattr(splits, "SMALLEST_HALVED", 4)
    monkeypatch.setattr(loops, "MOST_KEPT", 0)
    arguments = each_tensor(torch.Tensor.requires_grad_, random_pair(5, 4, BLOCKS[:4], batch=2, scale=scale))
    dist = ITG(**arguments, grammar=grammar, backend="tensor")
    in_place, stacked = dist.log_partition, dist.evaluate(Log())
    assert_close(in_place, stacked)
    for ours, theirs in zip(
        *(torch.autograd.grad(z.sum(), tensors(arguments), retain_graph=True) for z in (in_place, stacked)), strict=True
    ):
        assert_close(ours, theirs)


def test_an_ambiguous_grammar_that_overflows_float32_is_redone(monkeypatch):
    monkeypatch.setattr(precision, "AMBIGUOUS_SHARE", 3.6)  # a ceiling of 86 nats
    link = torch.zeros(1, 6, 6)
    assert_close(ITG(link, grammar="btg").marginals, ITG(link, grammar="btg", backend="reference").marginals, 1e-6)


def test_reduced_matmul_precision_does_not_reach_the_chart(device):
    link = torch.randn(2, 24, 24, device=device)
    expected = ITG(link, backend="tensor").marginals
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(ITG(link, backend="tensor").marginals, expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has one setting for all libraries")
def test_nor_does_the_setting_of_one_library(device):
    link = torch.randn(2, 24, 24, device=device)
    expected = ITG(link, backend="tensor").marginals
    library, reduced = (torch.backends.cuda, "tf32") if device == "cuda" else (torch.backends.mkldnn, "bf16")
    before, library.matmul.fp32_precision = library.matmul.fp32_precision, reduced
    try:
        assert torch.equal(ITG(link, backend="tensor").marginals, expected)
        assert library.matmul.fp32_precision == reduced
    finally:
        library.matmul.fp32_precision = before
