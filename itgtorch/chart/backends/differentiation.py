"""Autograd as a back end's own tool, whatever grad mode its caller is in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import inf

import torch
from torch import Tensor

from itgtorch.chart.scores import Scores


@contextmanager
def recording(scores: Scores) -> Iterator[Scores]:
    """A float64 copy of the scores, whose parts autograd follows until the block ends."""
    with torch.inference_mode(False), torch.enable_grad():
        copy = scores.widened().mapped(lambda tensor: tensor.detach().clone())
        yield copy.with_parts([part.requires_grad_() for part in copy.parts])


def gradient(totals: Tensor, inputs: Sequence[Tensor], graph: bool = False) -> list[Tensor]:
    """Of the sum of `totals`, leaving out the pairs whose total is -inf."""
    if not totals.requires_grad:  # the grammar derives nothing
        return [torch.zeros_like(part) for part in inputs]
    total = totals.masked_fill(totals == -inf, 0).sum()
    return list(torch.autograd.grad(total, inputs, create_graph=graph, materialize_grads=True))
