"""The checks of `test_waits`."""

import sys
from math import nan

import numpy as np
import pytest
import torch
from torch.distributions import kl_divergence

from benchmarks.device import CALLS, record_call
from benchmarks.stand_in import recorded, stand_in_device
from itgtorch import ITG, InputError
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


if __name__ == "__main__":
    torch.manual_seed(0)
    for name in sys.argv[1:]:
        globals()[name]()
