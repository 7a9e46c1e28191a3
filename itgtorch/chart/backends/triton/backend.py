"""The `triton` back end: the tensor back end, with kernels in place of its chunked max-plus and log-space products."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
import triton
from torch import Tensor

from itgtorch.chart.backends.forest import Forest, Node
from itgtorch.chart.backends.tensor.algebra import Log, Max, Operation
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.backends.tensor.balance import as_given
from itgtorch.chart.backends.tensor.chart import Chart, X
from itgtorch.chart.backends.tensor.stack import Factor, Matrices
from itgtorch.chart.backends.triton import products as triton_products
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.scores import Scores
from itgtorch.errors import InputError

BLOCK = 16


class TritonLog(Log):
    skips_triangle = True

    def product(self, first: Factor, second: Factor, out: Matrices) -> Iterator[Operation]:
        yield partial(_product, first, second, out, maximum=False)

    def product_backward(self, other: Factor, outside: Matrices, total: Factor, of_first: bool) -> Iterator[Operation]:
        yield partial(_product_backward, other, outside.mT if of_first else outside, total, of_first)


class TritonMax(Max):
    skips_triangle = True

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        self.pointers: list[Tensor] = []  # for each source width from 2

    def product(self, first: Factor, second: Factor, out: Matrices) -> Iterator[Operation]:
        yield lambda: self.pointers.append(_product(first, second, out, maximum=True))


class PointerForest(Forest):
    """Follows back-pointers in place of searching every split, so it knows only the best derivation."""

    pointers: Tensor  # [span, orientation, batch, u, v]: by width as the rows of X are, and then as in the sweep

    def splits(self, node: Node, step: int) -> tuple[Tensor, Tensor]:
        if step == 0:  # the root is no product
            return super().splits(node, step)
        _, s, t, u, v = node.unbind(-1)
        first, words = self.first_rows[X, t - s] - self.first_rows[X, 2], len(self.source_splits) - 1
        straight, inverted = (
            self.pointers[(first + start).clamp(min=0), orientation, self.pairs, u, v, None].long()
            for orientation, start in enumerate((s, words - t))
        )
        size, lengths = self.pointers.shape[-1], torch.arange(1, 4, device=node.device)
        # The rules are A, B and C. The terminal that ends a C has up to 3 words a side.
        s, t, v = (end[..., None] for end in (s, t, v))
        middle = torch.broadcast_tensors(s + 1 + straight // size, t - 1 - inverted // size, t - lengths)
        cut = torch.broadcast_tensors(straight % size, inverted % size, v - lengths)
        return torch.stack(middle, 2).clamp(0, len(self.source_splits) - 1), torch.stack(cut, 2).clamp(min=0)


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
            forest.pointers = torch.cat(semiring.pointers).unflatten(0, (-1, 2, len(forest.pairs)))
        return forest


def _product(first: Factor, second: Factor, out: Matrices, maximum: bool) -> Tensor:
    """Fill `out`. Gives the back-pointers of a maximum."""
    assert first.stride()[1:] == second.stride()[1:] and out.is_contiguous()
    spans, size, splits, stride = _layout(first)
    pointers = first.new_empty((spans, size, size) if maximum else (1,), dtype=torch.int32)
    tiles = triton.cdiv(size, BLOCK)
    with _launching_on(first.device):
        triton_products.product[spans, tiles, tiles](
            first, second, out, pointers, size, splits, stride, MAX=maximum, BLOCK=BLOCK
        )
    return pointers


def _product_backward(other: Factor, outside: Matrices, total: Factor, of_first: bool) -> None:
    assert total.is_contiguous()
    spans, size, splits, stride = _layout(other)
    tiles = triton.cdiv(size, BLOCK)
    with _launching_on(other.device):
        triton_products.log_product_backward[spans * splits, tiles, tiles](
            other, outside.contiguous(), total, size, splits, stride, OF_FIRST=of_first, BLOCK=BLOCK
        )


def _layout(factor: Factor) -> tuple[int, int, int, int]:
    """The number of spans, the size of a matrix, the number of source splits, and the stride between spans."""
    _, spans, rows, size = factor.shape
    assert factor.stride()[2:] == (size, 1)
    return spans, size, rows // size, factor.stride(1)


def _launching_on(device: torch.device) -> AbstractContextManager:
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
