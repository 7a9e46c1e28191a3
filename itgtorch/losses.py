"""Losses that train any `ITG` on gold links. Each gives one value for each pair.

Gold is often outside the grammar, so each loss aims at the best alignments within it: those that have no wrong link
and as many sure links as can be. A possible link is neither asked for nor penalised. `sure` and `possible` are boolean
masks in the shape of the links.

>>> import torch
>>> from itgtorch import ITG
>>> likelihood(ITG(torch.zeros(1, 2, 2)), torch.eye(2, dtype=torch.bool)[None]).exp().round()
tensor([7.])
"""

from itgtorch.chart import hinge, likelihood, mira

__all__ = ["hinge", "likelihood", "mira"]
