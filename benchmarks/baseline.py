"""LGFN's recurrence as one would write it on torch-struct: the yardstick of benchmarks/gpu.py."""

import torch
from torch import Tensor
from torch_struct import LogSemiring

ZERO = -1e5  # torch-struct's stand-in for -inf


def log_partition(link: Tensor, source_null: Tensor, target_null: Tensor) -> Tensor:
    """log Z of unpadded pairs. A source span is a matrix over target boundaries; autograd is the outside pass."""
    _, n, m = link.shape
    source, target = (torch.nn.functional.pad(null.cumsum(1), (1, 0)) for null in (source_null, target_null))
    upper = torch.ones(m + 1, m + 1, dtype=torch.bool, device=link.device).triu(1)
    before = torch.nn.functional.pad(target[:, :-1], (1, 0))[:, None, None, :] - target[:, None, :, None]
    last_link = torch.nn.functional.pad(link, (1, 0))[:, :, None, :]

    x: dict[int, Tensor] = {}  # each [batch, start, u, v], by source width
    not_a: dict[int, Tensor] = {}
    not_b: dict[int, Tensor] = {}
    for width in range(1, n + 1):
        starts = n - width + 1
        nulls = (source[:, width - 1 : n] - source[:, :starts])[:, :, None, None]
        c = (nulls + before + last_link[:, width - 1 :]).masked_fill(~upper, ZERO)
        if width == 1:
            x[width] = not_a[width] = not_b[width] = c
            continue
        splits = range(1, width)
        a = LogSemiring.matmul(
            torch.cat([x[k][:, :starts] for k in splits], -1), torch.cat([not_a[width - k][:, k:] for k in splits], -2)
        )
        b = LogSemiring.matmul(
            torch.cat([not_b[width - k][:, k:] for k in splits], -1), torch.cat([x[k][:, :starts] for k in splits], -2)
        )
        not_a[width], not_b[width] = LogSemiring.plus(b, c), LogSemiring.plus(a, c)
        x[width] = LogSemiring.plus(a, not_a[width])

    prefixes = torch.stack([x[width][:, 0, 0] for width in range(1, n + 1)], 1)
    rest = (source[:, -1:] - source[:, 1:])[:, :, None] + (target[:, -1:] - target)[:, None, :]
    return LogSemiring.sum(torch.cat([(prefixes + rest).flatten(1), source[:, -1:] + target[:, -1:]], 1))
