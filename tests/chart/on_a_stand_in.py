"""The checks of `test_waits`."""

import sys
from itertools import product
from math import inf, nan

import numpy as np
import pytest
import torch
from torch.distributions import kl_divergence

from benchmarks.device import CALLS, record_call
from benchmarks.stand_in import recorded, register_device, stand_in_device
from itgtorch import ITG, InputError, LatentITG
from itgtorch.losses import hinge, likelihood
from tests.chart.brute_force import assert_close
from tests.chart.scoring import planted_links


def the_stand_in_sees_every_kind_of_wait():
    with stand_in_device() as device:
        values = torch.ones(3).to(device)
        for work in (
            lambda: values.sum().item(),
            lambda: values.tolist(),
            lambda: values[values > 0],
            lambda: values[torch.tensor([0])],
            lambda: values.new_tensor([1.0]),
            lambda: torch.tensor([1.0], device=device),
            lambda: torch.from_numpy(np.ones(2)).to(device, non_blocking=True),
        ):
            with recorded() as record:
                work()
            assert record.waits.total() == 1, record
        with pytest.raises(RuntimeError, match="both"):
            values + torch.ones(3)


def calls_keep_within_their_waits_and_operations():
    for name in CALLS:
        record, (waits, operations) = record_call(name), (2, 150) if "step" in name else (1, 60)
        assert record.waits.total() == waits and record.operations.total() <= operations, (name, record)
        assert record.launches_before_wait[-1] == record.launches > 0, (name, record)
    assert record_call("`argmax`", lengths_on_device=True).waits.total() == 2
    assert record_call("`marginals`", backend="tensor").waits.total() == 1


def a_step_of_fit_keeps_within_its_limits(whole=False):
    from benchmarks import fit_step

    for record in map(fit_step.record_step, fit_step.WHOLE if whole else fit_step.CUT):
        assert record.operations["_fused_adamw_"] and bool(record.launches) == whole, record
        assert record.waits.total() <= 20 and record.operations.total() <= 1000, record


def a_step_of_fit_on_whole_charts_keeps_within_its_limits():
    a_step_of_fit_keeps_within_its_limits(whole=True)


def every_result_is_that_of_the_cpu():
    def results(link, **options):
        dist = ITG(link.requires_grad_(), target_lengths=[link.shape[2], 2], blocks={(2, 1): link / 2}, **options)
        gold, rival = (
            dist.argmax > 0,
            ITG(2 * link, target_lengths=[link.shape[2], 2], blocks={(2, 1): link}, **options),
        )
        found = [dist.marginals, dist.entropy, dist.exact, dist.log_prob(gold), kl_divergence(dist, rival)]
        found += [dist.given(required=gold).log_partition, dist.expand((2, 2)).max, hinge(dist, gold.flip(1), k=2)]
        assert dist.log_prob(dist.sample()).isfinite().all()
        return [*found, *torch.autograd.grad(dist.marginals.square().sum() + likelihood(dist, gold).sum(), link)]

    short, long = torch.randn(2, 3, 3), torch.cat([planted_links(24, seed=seed)[0] for seed in range(2)])
    for link, options in ((short, {"backend": "tensor"}), (1e3 * short, {"backend": "tensor"}), (long, {"beam": 4})):
        expected = results(link.clone(), **options)
        with stand_in_device() as device:
            for ours, theirs in zip(results(link.to(device), **options), expected, strict=True):
                assert ours.device == device
                assert_close(ours.cpu(), theirs, 1e-4)


def a_nan_is_named_with_the_first_result():
    with stand_in_device() as device:
        for size, options in ((2, {}), (24, {"beam": 4})):
            link = torch.zeros(1, size, size)
            link[0, 1, 0] = nan
            for result in ("log_partition", "argmax"):
                with pytest.raises(InputError, match=r"link\[0, 1, 0\] is NaN"):
                    getattr(ITG(link.to(device), **options), result)


def attention_and_categories_give_the_results_of_the_cpu():
    def results(scores, mask, rules):
        scores, factors = scores.requires_grad_(), tuple(rules)
        words = {"target_words": [None, 0, 0, 1], "source_null": -1.0, "backend": "tensor"}
        found = [ITG.from_attention(scores[..., 0], mask, **words).marginals]
        for scale in (1, 1000):  # the second needs log space
            dist = LatentITG(scale * scores, rules[:2], factors, source_null=torch.tensor(0.5), target_lengths=[4, 2])
            found += [dist.marginals, dist.entropy, dist.max, dist.log_prob(dist.argmax)]
            assert dist.log_prob(dist.sample()).isfinite().all()
        return [*found, *torch.autograd.grad(found[0].square().sum() + found[1].square().sum(), scores)]

    arguments = torch.randn(2, 3, 4, 2), torch.tensor([[1, 1, 1], [0, 1, 1]]), torch.randn(3, 2, 2)
    expected = results(*(each.clone() for each in arguments))
    with stand_in_device() as device:
        for ours, theirs in zip(results(*(each.to(device) for each in arguments)), expected, strict=True):
            assert ours.device == device
            assert_close(ours.cpu(), theirs, 1e-4)


def bad_attention_and_categories_are_named():
    with stand_in_device() as device:

        def zeros_but_the_last(value, *shape):
            values = torch.zeros(shape)
            values.view(-1)[-1] = value
            return values.to(device)

        for kind, value in (("logits", nan), ("logits", inf), ("probabilities", -1), ("cosines", -inf)):
            with pytest.raises(InputError, match=rf"scores\[0, 1, 2\] is {value}"):
                ITG.from_attention(zeros_but_the_last(value, 1, 2, 3), kind=kind)
        for name in ("source_mask", "source_words"):
            with pytest.raises(InputError, match=rf"{name}\[0, 1\] is -9"):
                ITG.from_attention(zeros_but_the_last(0, 1, 2, 3), **{name: zeros_but_the_last(-9, 1, 2).long()})
        with pytest.raises(InputError, match=r"target_null\[0, 2\] is NaN"):
            ITG.from_attention(zeros_but_the_last(0, 1, 2, 3), target_null=zeros_but_the_last(nan, 1, 3)).argmax.cpu()
        shapes = {"link": (1, 2, 3, 2), "straight": (2, 2, 2), "inverted": (2, 2, 2), "root": (2,)}
        shapes |= {"source_null": (1, 2), "target_null": (1, 3)}
        for bad, (value, shown) in product(shapes, ((nan, "NaN"), (inf, r"\+inf"))):
            scores = {name: zeros_but_the_last(value if name == bad else 0, *shape) for name, shape in shapes.items()}
            with pytest.raises(InputError, match=rf"{bad}\[.*\] is {shown}"):
                LatentITG(**scores)


if __name__ == "__main__":
    register_device()
    torch.manual_seed(0)
    for name in sys.argv[1:]:
        globals()[name]()
