"""Matrix products over the rows of a chart with categories, in any semiring of one component."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from itgtorch.semirings import Semiring

Row = Float[Tensor, "start batch u category v"]
CHUNK = 2**20  # terms at a time, in a semiring that has no fused matrix product


def matmul(semiring: Semiring, a: Tensor, b: Tensor) -> Tensor:
    if semiring.matmul_is_fused:
        return semiring.matmul(a, b)
    chunks = a.split(max(1, CHUNK // b.numel()), 1)
    if len(chunks) > 1 and torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
        return torch.cat([checkpoint(semiring.matmul, chunk, b, use_reentrant=False) for chunk in chunks], 1)
    return torch.cat([semiring.matmul(chunk, b) for chunk in chunks], 1)


def applied(semiring: Semiring, matrix: Float[Tensor, "batch 1 new category"], row: Row) -> Row:
    matrices = matrix.expand(*row.shape[:3], -1, -1).flatten(0, 2)
    return matmul(semiring, matrices, row.flatten(0, 2)).unflatten(0, row.shape[:3])
