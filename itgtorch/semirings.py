"""Semirings: what to add and multiply as the chart goes over a pair's derivations. `ITG.evaluate` runs them.

A value is a tensor whose first dimension holds the semiring's components. Its other dimensions are the chart's, and
broadcast. Every method works on a whole batch, on the device of its arguments.

>>> from itgtorch import ITG
>>> dist = ITG(torch.tensor([[[0.0, 2.0], [2.0, 0.0]]]))
>>> dist.evaluate(Count()).tolist(), dist.evaluate(KBest(3), raw=True).tolist()
([7.0], [[4.0], [2.0], [2.0]])
"""

from abc import ABC, abstractmethod
from math import inf
from numbers import Integral

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.errors import InputError

__all__ = ["Count", "Expectation", "KBest", "Log", "Max", "Semiring"]


class Semiring(ABC):
    """The base of every semiring. A subclass defines `times` and `sum`, and `convert` unless its values are scores."""

    matmul_is_fused = False
    """Whether `matmul` needs no memory for its terms. If not, the chart calls it on chunks."""

    keeps_float64 = False
    """Whether the result stays in float64, in place of taking the dtype of the scores."""

    def convert(self, scores: Float[Tensor, "..."], /) -> Float[Tensor, "component ..."]:
        """The values of parts with these scores. A score of -inf must give the semiring's zero, and 0 its one."""
        return scores[None]

    @abstractmethod
    def times(self, a: Tensor, b: Tensor, /) -> Tensor:
        """The value of two parts of one derivation together. The order of the two must not matter."""

    @abstractmethod
    def sum(self, values: Float[Tensor, "component ... term"], /) -> Float[Tensor, "component ..."]:
        """The value of the alternatives that lie along the last dimension."""

    def result(self, values: Float[Tensor, "component batch"], /) -> Tensor:
        """What `evaluate` gives without `raw`: the first component, unless a subclass says otherwise."""
        return values[0]

    def plus(self, a: Tensor, b: Tensor, /) -> Tensor:
        """The `sum` of two alternatives. Override it only for speed."""
        return self.sum(torch.stack(torch.broadcast_tensors(a, b), -1))

    def matmul(self, a: Tensor, b: Tensor, /) -> Tensor:
        """The matrix product over the last two dimensions. Override it only for speed."""
        return self.sum(self.times(a[..., :, None, :], b.mT[..., None, :, :]))

    def _settled(self, values: Tensor) -> Tensor:
        """The sweep passes each finished product through this, so that a semiring can keep it in range."""
        return values


class Log(Semiring):
    """log Z: the logarithm of the summed exponentials of the derivations' scores."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, values: Tensor) -> Tensor:
        peak, weights = _relative_weights(values)
        return peak + weights.sum(-1).masked_fill(peak == -inf, 1).log()


class Max(Semiring):
    """The score of the best derivation."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, values: Tensor) -> Tensor:
        return values.amax(-1)

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(a, b)


class KBest(Semiring):
    """The scores of the `k` best derivations, one a component, best first and then -inf."""

    k: int

    def __init__(self, k: int) -> None:
        if not isinstance(k, Integral) or k < 1:
            raise InputError(f"k must be a positive integer, not {k!r}")
        self.k = int(k)

    def convert(self, scores: Tensor) -> Tensor:
        return torch.cat([scores[None], scores.new_full((self.k - 1, *scores.shape), -inf)])

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._combinations(a, b).topk(self.k, 0).values

    def sum(self, values: Tensor) -> Tensor:
        return values.movedim(0, -1).flatten(-2).topk(self.k).values.movedim(-1, 0)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        # Each of the k best sums comes from one of the k terms whose own best is highest.
        a, b = torch.broadcast_tensors(a[..., :, None, :], b.mT[..., None, :, :])
        terms = (a[:1] + b[:1]).topk(min(self.k, a.shape[-1])).indices.expand(*a.shape[:-1], -1)
        return self.sum(self._combinations(a.gather(-1, terms), b.gather(-1, terms)))

    def _combinations(self, a: Tensor, b: Tensor) -> Tensor:
        """The i-th best of `a` with the j-th best of `b` is behind i · j - 1 others, so only i · j ≤ k can count."""
        return torch.cat([a[rank - 1 : rank] + b[: self.k // rank] for rank in range(1, self.k + 1)])


class Count(Semiring):
    """The number of derivations that no -inf forbids. It is a float64, so it is exact up to 2⁵³."""

    matmul_is_fused = keeps_float64 = True

    def convert(self, scores: Tensor) -> Tensor:
        return (scores > -inf).to(scores.dtype)[None]

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def sum(self, values: Tensor) -> Tensor:
        return values.sum(-1)

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b


class Expectation(Semiring):
    """The expected score of a derivation (Li and Eisner, 2009). The components are log Z and that expectation.

    `dist.evaluate(Expectation(), other)` takes the expectation, under `dist`, of the scores of `other`.
    """

    def convert(self, scores: Tensor, values: Tensor | None = None) -> Tensor:
        return torch.stack([scores, torch.where(scores > -inf, scores if values is None else values, 0)])

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def sum(self, values: Tensor) -> Tensor:
        peak, weights = _relative_weights(values[0])
        total = weights.sum(-1).masked_fill(peak == -inf, 1)
        mean = (weights * torch.where(weights > 0, values[1], 0)).sum(-1) / total
        return torch.stack([peak + total.log(), mean])

    def result(self, values: Tensor) -> Tensor:
        return values[1]


def _relative_weights(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The highest of the last dimension, and each weight over the highest. Where all are -inf, the weights are 0.

    `torch.logsumexp` would give NaN derivatives there.
    """
    peak = logs.detach().amax(-1)
    return peak, (logs - peak.masked_fill(peak == -inf, 0)[..., None]).exp()
