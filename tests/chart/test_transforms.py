"""`ITG` under torch.compile, torch.func and torch.vmap, and on a device without float64."""

import pytest
import torch
from torch.utils._pytree import tree_map

from itgtorch import ITG, InputError
from itgtorch.chart import inputs
from tests.chart.brute_force import assert_close


def loss_of(engine, **options):
    def loss(link, inverted):
        dist = ITG(link, inverted=inverted, source_lengths=[3, 2], backend=engine.backend, **options)
        return dist.log_partition.sum() + dist.marginals.square().sum() + dist.max.sum()

    return loss


def arguments(engine, *batch):
    return [torch.randn(*batch, *shape, device=engine.device, requires_grad=True) for shape in ((2, 3, 2), (2,))]


def assert_all_close(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        assert_close(a, b, 1e-5)


@pytest.mark.parametrize("beam", [None, 10])
def test_compile_as_one_graph(engine, beam):
    torch.compiler.reset()
    loss, given = loss_of(engine, beam=beam), arguments(engine)
    ours, theirs = torch.compile(loss, fullgraph=True, backend="aot_eager")(*given), loss(*given)
    assert_all_close([ours, *torch.autograd.grad(ours, given)], [theirs, *torch.autograd.grad(theirs, given)])


def test_compile_with_the_default_compiler_takes_the_other_results_and_still_checks_its_input():
    def results(link):
        dist = ITG(link, grammar="hag", blocks={(1, 2): link})
        return (
            dist.entropy,
            dist.log_prob(dist.argmax),
            dist.topk(2)[0],
            dist.count,
            dist.sample((50,)),
            dist.sample((50,)),
        )

    link, compiled = torch.randn(2, 3, 2), torch.compile(results, fullgraph=True)
    *ours, first, second = compiled(link)
    assert_all_close(ours, results(link)[:-2])
    assert not torch.equal(first, second)
    with pytest.raises(InputError, match="NaN"):
        compiled(link * torch.nan)


def test_grad_and_vmap(engine):
    loss, given = loss_of(engine), arguments(engine, 2)
    each = torch.stack([loss(*row) for row in zip(*given, strict=True)])
    expected = torch.autograd.grad(each.sum(), given)
    assert_all_close(torch.func.grad(loss, (0, 1))(given[0][0], given[1][0]), [part[0] for part in expected])
    assert_all_close(torch.vmap(torch.func.grad(loss, (0, 1)))(*given), expected)
    mapped = torch.vmap(loss)(*given)
    assert_all_close([mapped, *torch.autograd.grad(mapped.sum(), given)], [each, *expected])


def test_jacobians_and_samples_under_vmap():
    link = torch.randn(1, 2, 3, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(lambda link: ITG(link).marginals, link)
    assert_close(torch.func.jacrev(lambda link: ITG(link).marginals)(link), expected)
    assert_close(torch.func.jacrev(torch.func.grad(lambda link: ITG(link).log_partition[0]))(link), expected)
    samples = torch.vmap(lambda link: ITG(link).sample(), randomness="different")(link.expand(2000, 1, 2, 3))
    assert_close(samples.mean(0), ITG(link).marginals, 0.05)


class OnApple(torch.Tensor):
    """A CPU tensor that refuses float64 as `mps` does. A build without `mps` lets it claim only the meta device."""

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("the MPS framework doesn't support float64")
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device="meta")
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), options=None):
        arguments, options = tree_map(
            lambda item: item.held if isinstance(item, cls) else item, (arguments, options or {})
        )
        result = operator(*arguments, **options)
        return result if options.get("device") == torch.device("cpu") else tree_map(cls, result)


def test_scores_on_a_device_without_float64_are_parsed_on_the_cpu(monkeypatch):
    move = torch.Tensor.to

    def to(tensor, place, **options):
        if isinstance(place, torch.device) and place.type == "meta":
            return tensor if isinstance(tensor, OnApple) else OnApple(tensor)
        return (
            tensor.held
            if isinstance(tensor, OnApple) and place == torch.device("cpu")
            else move(tensor, place, **options)
        )

    def results(dist):
        return [dist.marginals, dist.log_partition, dist.entropy, *dist.topk(2), dist.exact, dist.log_prob(dist.argmax)]

    assert inputs.WITHOUT_FLOAT64 == ("mps",)
    monkeypatch.setattr(inputs, "WITHOUT_FLOAT64", ("meta",))
    link = torch.randn(2, 3, 4)
    expected = results(ITG(link, inverted=link[:, 0, 0], beam=10))
    monkeypatch.setattr(torch.Tensor, "to", to)
    dist = ITG(OnApple(link), inverted=OnApple(link[:, 0, 0]), source_lengths=OnApple(torch.tensor([3, 3])), beam=10)
    assert dist.backend == "cpu" and dist.count.is_cpu and dist.sample().is_meta
    assert_all_close([result.held for result in results(dist)], expected)
