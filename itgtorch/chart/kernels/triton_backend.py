"""The `triton` back end: the tensor back end, with kernels in place of its chunked max-plus and log-space products."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import torch
import triton
from torch import Tensor

from itgtorch.chart.forest import Forest, Node
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.kernels import triton_products
from itgtorch.chart.scores import Scores
from itgtorch.chart.tensor.algebra import Log, Matrices, Max
from itgtorch.chart.tensor.backend import TensorBackend
from itgtorch.chart.tensor.balance import as_given
from itgtorch.chart.tensor.chart import Chart, X
from itgtorch.chart.tensor.stack import Factor
from itgtorch.errors import InputError

BLOCK = 16


class TritonLog(Log):
    skips_triangle = True

    def product(self, first: Factor, second: Factor) -> Matrices:
        return _product(first, second, maximum=False)[0]

    def product_backward(self, first: Factor, second: Factor, outside: Matrices) -> Iterator[Factor]:
        groups, size, splits, stride = _layout(first, second)
        of_first, of_second = first.new_empty(first.shape), second.new_empty(second.shape)
        tiles = triton.cdiv(size, BLOCK)
        with _launching_on(first.device):
            triton_products.log_product_backward[groups * splits, tiles, tiles](
                first, second, outside.contiguous(), of_first, of_second, size, splits, stride, BLOCK=BLOCK
            )
        yield from (of_first, of_second)


class TritonMax(Max):
    skips_triangle = True

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        self.pointers: list[Tensor] = []  # for each source width from 2: of the straight product, then the inverted

    def product(self, first: Factor, second: Factor) -> Matrices:
        best, pointers = _product(first, second, maximum=True)
        self.pointers.append(pointers)
        return best


class PointerForest(Forest):
    """Follows back-pointers in place of searching every split, so it knows only the best derivation."""

    pointers: Tensor  # [orientation, span × batch, u, v], with the spans in the order of the rows of X

    def splits(self, node: Node, step: int) -> tuple[Tensor, Tensor]:
        if step == 0:  # the root is no product
            return super().splits(node, step)
        _, s, t, u, v = node.unbind(-1)
        span = (self.first_rows[X, t - s] - self.first_rows[X, 2] + s).clamp(min=0)
        pointers = self.pointers[:, span * len(self.pairs) + self.pairs, u, v].permute(1, 2, 0)[..., None].long()
        size, lengths = self.pointers.shape[-1], torch.arange(1, 4, device=node.device)
        # The rules are A, B and C. The terminal that ends a C has up to 3 words a side.
        middle = (s[..., None, None] + 1 + pointers // size).expand(-1, -1, -1, 3), t[..., None, None] - lengths
        cut = (pointers % size).expand(-1, -1, -1, 3), v[..., None, None] - lengths
        return torch.cat(middle, 2).clamp(0, len(self.source_splits) - 1), torch.cat(cut, 2).clamp(min=0)


class TritonBackend(TensorBackend):
    log_semiring = TritonLog

    def __init__(self, grammar: Grammar, device: torch.device) -> None:
        if device.type != "cuda" and isinstance(triton_products.product, triton.JITFunction):
            raise InputError(
                f"backend='triton' needs scores on a CUDA device, not on {device}, "
                "or else TRITON_INTERPRET=1 in the environment before its first use"
            )
        super().__init__(grammar)

    def _viterbi_forest(self, scores: Scores, k: int) -> Forest:
        semiring = TritonMax(scores.terminals.dtype)
        kind = PointerForest if k == 1 and scores.terminals.shape[2] > 1 else Forest
        forest, _ = Chart(semiring, as_given(scores), scores.shapes).forest(scores, kind)
        if isinstance(forest, PointerForest):
            forest.pointers = torch.stack([torch.cat(semiring.pointers[inverted::2]) for inverted in (0, 1)])
        return forest


def _product(first: Factor, second: Factor, maximum: bool) -> tuple[Matrices, Tensor]:
    groups, size, splits, stride = _layout(first, second)
    out = first.new_empty(1, groups, size, size)
    pointers = first.new_empty((groups, size, size) if maximum else (1,), dtype=torch.int32)
    tiles = triton.cdiv(size, BLOCK)
    with _launching_on(first.device):
        triton_products.product[groups, tiles, tiles](
            first, second, out, pointers, size, splits, stride, MAX=maximum, BLOCK=BLOCK
        )
    return out, pointers


def _layout(first: Factor, second: Factor) -> tuple[int, int, int, int]:
    """The number of spans, the size of a matrix, the number of source splits, and the stride between spans."""
    _, groups, rows, size = first.shape
    assert first.stride()[1:] == second.stride()[1:] == (first.stride(1), size, 1)
    return groups, size, rows // size, first.stride(1)


def _launching_on(device: torch.device) -> AbstractContextManager:
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
