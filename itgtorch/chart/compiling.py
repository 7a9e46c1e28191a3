"""Compiling the chart's kernels ahead of time, by asking each kind of question once."""

import numpy as np
import torch

from itgtorch.chart.distribution import ITG
from itgtorch.chart.host.arrays import as_arrays
from itgtorch.chart.pruning.cuts import cut_to_keep_any, uncut

WORDS, BEAM = 24, 4.0  # so that the pair is cut


def compile_chart(device: torch.device) -> None:
    """The kernels are the same for all grammars, lengths and blocks. A device needs the host's too, for a beam."""
    for dtype in (torch.float32, torch.float64):
        link = 10 * torch.eye(WORDS, dtype=dtype, device="cpu")[None] - 5
        no_nulls = torch.full_like(link[:, 0], -torch.inf)
        _ask_everything(ITG(link.requires_grad_(), no_nulls, no_nulls, beam=BEAM))
        if device.type != "cpu":
            _ask_everything(ITG(link[:, :3, :3].to(device)))
    batch = as_arrays(ITG(link.detach()).scores)
    cut_to_keep_any(batch, 0, np.inf, uncut(batch))  # the last resort where nulls are forbidden


def _ask_everything(dist: ITG) -> None:
    dist.marginals.square().sum().backward()
    dist.topk(2)
    dist.sample()
