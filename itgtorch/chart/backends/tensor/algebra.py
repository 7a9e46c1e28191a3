"""Semirings of matrices, for the sweep.

A value has a leading dimension of components: one, or a value and its derivative along some direction.
`lift` comes from log space and `lower` returns there. In log space a derivative is that of the logarithm.
Methods that give an `Operation` only plan it: the views are made once, and it may run many times.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import frexp, inf, log

import torch
from torch import Tensor

from itgtorch.chart.backends.tensor.stack import ALIGNMENT, Factor, Matrices

Operation = Callable[[], object]


class Log:
    """Log-sums. Products go through broadcasting, a chunk of the group at a time."""

    components = 1
    log_unit = 0.0  # chart values are held times exp(log_unit)
    skips_triangle = False  # whether `product` does so itself, or the sweep must cut the matrices into tiles
    gemm = False  # whether `product` is a plain matrix product

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def lift(self, logs: Tensor) -> Tensor:
        return logs.to(self.dtype)

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype, copy=True)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.logaddexp(a, b)

    def add_to(self, total: Tensor, term: Tensor) -> None:
        total.copy_(self.plus(total, term))

    def add_times(self, total: Tensor, a: Tensor, b: Tensor) -> None:
        self.add_to(total, self.times(a, b))

    def multiply(self, total: Tensor, factor: Tensor) -> None:
        total.add_(factor)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.logsumexp(dim)

    def clear(self, values: Tensor) -> Operation:
        return partial(values.fill_, -inf)

    def laid_out(self, buffer: Tensor, spans: int, rows: int, columns: int) -> Matrices:
        """The start of each component of `buffer`, as matrices that a product can fill."""
        strides = buffer.stride(0), rows * columns, columns, 1
        return buffer.as_strided((self.components, spans, rows, columns), strides)

    def matmul(self, a: Matrices, b: Matrices, out: Matrices, add: bool) -> Iterator[Operation]:
        def fill(x: Matrices, y: Matrices, part: Matrices) -> None:
            product = self.sum(self.times(x[..., None], y[:, :, None]), -2)
            part.copy_(self.plus(part, product) if add else product)

        budget = 2**18 if a.device.type == "cpu" else 2**26  # a CPU wants its cache, a GPU few launches
        chunk = max(1, budget // (a.shape[-2] * a.shape[-1] * b.shape[-1]))
        for parts in zip(a.split(chunk, 1), b.split(chunk, 1), out.split(chunk, 1), strict=True):
            yield partial(fill, *parts)

    def product(self, first: Factor, second: Factor, out: Matrices) -> Iterator[Operation]:
        return self.matmul(first.mT, second, out, add=False)

    def product_backward(self, other: Factor, outside: Matrices, total: Factor, of_first: bool) -> Iterator[Operation]:
        """Add to one factor's outside values, from the `other` factor and the outside values of their product.

        For the first factor, `outside` comes transposed.
        """
        return self.matmul(other, outside, total, add=True)


class Max(Log):
    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.amax(dim)


class Probability(Log):
    """Weights of at most 1, held times a large unit, so that the exponents above zero serve too."""

    gemm = True

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        # Two units multiply within range, with 2¹⁶ to spare for sums of counts and derivatives.
        self.log_unit = (frexp(torch.finfo(dtype).max)[1] - 16) // 2 * log(2)

    def lift(self, logs: Tensor) -> Tensor:
        return self.flushed(logs.exp().to(self.dtype))

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype).log()

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def add_to(self, total: Tensor, term: Tensor) -> None:
        total.add_(term)

    def add_times(self, total: Tensor, a: Tensor, b: Tensor) -> None:
        total.addcmul_(a, b)

    def multiply(self, total: Tensor, factor: Tensor) -> None:
        self.flushed(total.mul_(factor))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)

    def clear(self, values: Tensor) -> Operation:
        return values.zero_

    def flushed(self, values: Tensor) -> Tensor:
        """Without denormals, which are slow."""
        return torch.threshold_(values, torch.finfo(self.dtype).tiny, 0)

    def laid_out(self, buffer: Tensor, spans: int, rows: int, columns: int) -> Matrices:
        """Transposed, where the rows would be short or ragged: a CPU's product takes up to five times as long there."""
        if rows > columns and (columns % ALIGNMENT or columns == ALIGNMENT):
            return super().laid_out(buffer, spans, columns, rows).mT
        return super().laid_out(buffer, spans, rows, columns)

    def matmul(self, a: Matrices, b: Matrices, out: Matrices, add: bool) -> Iterator[Operation]:
        if out.stride(-1) > 1:
            a, b, out = b.mT, a.mT, out.mT
        for component in range(self.components):
            yield partial(out[component].baddbmm_, a[component], b[0], beta=int(add))
            if component:
                yield partial(out[component].baddbmm_, a[0], b[component])


class Counting(Probability):
    """Whole numbers, unscaled so that they stay exact."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def lift(self, logs: Tensor) -> Tensor:
        return super().lift(logs).round_()


class FirstOrderLog(Log):
    """The expectation semiring (Li and Eisner, 2009) in log space."""

    components = 2

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(a, b), -1), -1)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        peak = values[:1].amax(dim, keepdim=True)
        weights = (values[:1] - peak.masked_fill(peak == -inf, 0)).exp_()
        total = weights.sum(dim).clamp_(min=1)
        return torch.cat([peak.squeeze(dim) + total.log(), (weights * values[1:]).sum(dim) / total])

    def clear(self, values: Tensor) -> Operation:
        return lambda: values.zero_()[0].fill_(-inf)


class FirstOrderProbability(Probability):
    """The expectation semiring in probability space: dual numbers."""

    components = 2

    def lift(self, logs: Tensor) -> Tensor:
        weights = logs[0].exp()
        return self.flushed(torch.stack([weights, weights * logs[1]]).to(self.dtype))

    def lower(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        weights, derivatives = values.to(dtype)
        return torch.stack([weights.log(), torch.where(weights > 0, derivatives / weights, 0)])

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        product = a * b[0]
        product[1].addcmul_(a[0], b[1])
        return product

    def add_times(self, total: Tensor, a: Tensor, b: Tensor) -> None:
        total.addcmul_(a, b[0])[1].addcmul_(a[0], b[1])

    def multiply(self, total: Tensor, factor: Tensor) -> None:
        total[1].mul_(factor[0]).addcmul_(total[0], factor[1])
        total[0].mul_(factor[0])
        self.flushed(total)

    def flushed(self, values: Tensor) -> Tensor:
        return torch.hardshrink(values, torch.finfo(self.dtype).tiny, out=values)
