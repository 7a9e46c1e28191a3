"""Running the semirings of torch-struct, whose zero is a finite number that real scores can pass."""

from math import inf
from typing import Any

import torch
from torch import Tensor

from itgtorch.semirings import Semiring

STAND_IN = 1e5  # the size of torch-struct's finite "zero"
FAR = 1e30  # what replaces it: finite, because its semirings make NaN of -inf


class Guarded(Semiring):
    """A torch-struct semiring with one more component, which is 1 where a value has a derivation.

    Values without one are put back to zero after every operation, so that no stand-in leaks into a result.
    """

    def __init__(self, semiring: Any, like: Tensor) -> None:
        class Far(semiring):
            @classmethod
            def zero_(cls, values: Tensor) -> Tensor:
                semiring.zero_(values)
                return values.copy_(torch.where(values.abs() >= STAND_IN, values.sign() * FAR, values))

        self.semiring = Far
        self.zero = Far.zero_(like.new_zeros(Far.size()))
        one = like.new_zeros(Far.size(), 1)
        Far.one_(one)
        self.takes_probabilities = bool(one[0] == 1) and bool(self.zero[0] == 0)

    def convert(self, *scores: Tensor) -> Tensor:
        """Two tensors of scores are for the semirings that compare two distributions."""
        given = [part.exp() if self.takes_probabilities else part.clamp(min=-FAR) for part in scores]
        values = self.semiring.convert(given if len(given) > 1 else given[0])
        return self._guard(values, (scores[0] > -inf).to(values.dtype)[None])

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(a, b)
        return self._guard(self.semiring.times(a[:-1], b[:-1]), (a[-1:] * b[-1:]).detach())

    def sum(self, values: Tensor) -> Tensor:
        return self._guard(self.semiring.sum(values[:-1]), values[-1:].detach().amax(-1))

    def unguarded(self, values: Tensor, raw: bool) -> Tensor:
        """The semiring's own result, with true infinities."""
        values = values[:-1]
        values = torch.where(values.abs() > FAR**0.5, values.detach() * inf, values)
        return values if raw else self.semiring.unconvert(values)

    def _guard(self, values: Tensor, derivable: Tensor) -> Tensor:
        zero = self.zero.view(-1, *[1] * (values.dim() - 1))
        return torch.cat([torch.where(derivable > 0, values, zero), derivable])
