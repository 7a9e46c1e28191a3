"""Matrix products in any semiring, in chunks that fit a memory budget."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from itgtorch.chart.tracing import is_traced
from itgtorch.semirings import Semiring

Row = Float[Tensor, "#component #start #batch ..."]  # all the spans of one source width

# The numbers that one chunk's terms may take. A CPU wants them in its cache, and a GPU wants few launches.
CHUNK_NUMBERS = {"cpu": 1 << 19, "other": 1 << 26}


def matmul(semiring: Semiring, a: Row, b: Row) -> Row:
    if semiring.matmul_is_fused:
        return semiring.matmul(a, b)
    starts, pairs = max(a.shape[1], b.shape[1]), a.shape[2]
    a, b = (side.expand(-1, starts, -1, -1, -1).flatten(1, 2) for side in (a, b))
    budget, a_line = CHUNK_NUMBERS.get(a.device.type, CHUNK_NUMBERS["other"]), len(b) * b.shape[2] * b.shape[3]
    matrices, lines = max(budget // (a_line * a.shape[2]), 1), max(budget // a_line, 1)
    chunks = [
        _joined([recomputed(semiring.matmul, some, second) for some in first.split(lines, 2)], 2)
        for first, second in zip(a.split(matrices, 1), b.split(matrices, 1), strict=True)
    ]
    return _joined(chunks, 1).unflatten(1, (starts, pairs))


def recomputed(function: Callable[..., Tensor], *tensors: Any) -> Tensor:
    """Call `function`, and call it again in backward in place of keeping what it made along the way."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors) and not is_traced():
        return checkpoint(function, *tensors, use_reentrant=False)
    return function(*tensors)


def _joined(chunks: list[Tensor], dim: int) -> Tensor:
    return chunks[0] if len(chunks) == 1 else torch.cat(chunks, dim)
