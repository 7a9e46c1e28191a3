"""What makes the tensor back end fit for a GPU, by counting, and its sizes past the reach of enumeration."""

import weakref
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from itgtorch import ITG
from itgtorch.chart import memory
from tests.chart.brute_force import BLOCKS, assert_close, each_tensor, random_pair, tensors

READS = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select")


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


def census(n, m, batch=2, work=lambda dist: dist.log_partition.sum().backward()):
    dist = ITG(torch.zeros(batch, n, m, requires_grad=True), backend="tensor")
    with Census() as counted:
        work(dist)
    return counted


@pytest.mark.parametrize(("m", "longer"), [(3, 15), (16, 31), (32, 70)])  # in one, two and four tiles
def test_launches_are_linear_in_the_source_length_and_bounded_in_the_target_length(m, longer):
    small, middle, large = (census(n, m).launches.total() for n in (6, 12, 18))
    assert large - middle == middle - small > 0
    assert census(6, longer, batch=5).launches.total() == small


@pytest.mark.parametrize(("n", "m", "tiles"), [(5, 5, 1), (12, 20, 2), (7, 40, 4)])
def test_the_host_waits_once_after_the_sweep(n, m, tiles):
    launches = census(n, m).launches
    assert sum(launches[name] for name in READS) == 1
    assert launches["baddbmm_"] == (n - 1) * tiles * 3  # inside, and outside of each child


def test_everything_but_trees_runs_on_a_device_that_cannot_be_read():
    link = torch.empty(2, 3, 4, device="meta", requires_grad=True)
    dist = ITG(link, source_lengths=[3, 1], blocks={(1, 2): link})
    train(dist)
    results = [dist.argmax, *dist.topk(2), dist.log_prob(dist.sample((2,))), dist.entropy, dist.count, link.grad]
    assert all(result.is_meta for result in results)


def test_memory_is_quadratic_in_both_lengths():
    peaks = {n: census(n, n - 1).peak / n**4 for n in (16, 32)}
    assert peaks[32] < peaks[16] and peaks[32] < 8 * 4  # eight float32s for each (s, t, u, v)


@pytest.mark.parametrize("work", [lambda dist: dist.marginals, lambda dist: dist.count, lambda dist: dist.max, train])
@pytest.mark.parametrize(("n", "m"), [(24, 23), (20, 15), (12, 31), (12, 39), (3, 15)])
def test_the_size_that_is_checked_covers_the_peak(n, m, work, monkeypatch):
    sizes = []
    monkeypatch.setattr(memory, "require", lambda size, *_: sizes.append(size))
    peak = census(n, m, batch=2, work=work).peak
    assert peak <= max(sizes) <= 2 * peak


@pytest.mark.parametrize(
    ("n", "m"), [(5, 2), (4, 8), (3, 9), (5, 15), (4, 16), (4, 17), (3, 25), (3, 33), (4, 33), (9, 7)]
)
def test_odd_sizes_with_fresh_memory_full_of_nan(n, m, device, monkeypatch):
    monkeypatch.setattr(
        "itgtorch.chart.backends.tensor.stack._block", lambda like, size: like.new_full([size], torch.nan)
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


@pytest.mark.parametrize("batch", [8, 11])
def test_groups_that_take_turns_in_one_chart_give_what_the_whole_batch_does(batch, monkeypatch):
    arguments = random_pair(5, 6, BLOCKS[:4], batch=batch, forbid=0.1, dtype=torch.float32)
    arguments["link"][::2, range(4), [1, 3, 0, 2]] += 200  # these are redone in float64
    each_tensor(torch.Tensor.requires_grad_, arguments)
    results = []
    for cache_bytes in (2**40, 0):
        monkeypatch.setattr("itgtorch.chart.backends.tensor.backend.CACHE_BYTES", cache_bytes)
        dist = ITG(**arguments, backend="tensor")
        loss = dist.log_partition.sum() + dist.marginals.square().sum()
        results.append([dist.log_partition, dist.count, dist.entropy, *torch.autograd.grad(loss, tensors(arguments))])
    for grouped, whole in zip(*results, strict=True):
        assert_close(grouped, whole, 1e-5)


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
