"""Running a user's semiring under autograd."""

from torch import Tensor

from itgtorch import semirings
from itgtorch.semirings import Semiring


def with_safe_gradients(semiring: Semiring) -> Semiring:
    return semiring if type(semiring).__module__.startswith(semirings.__name__) else _SafeAtZero(semiring)


class _SafeAtZero(Semiring):
    """No gradient goes through an infinite term of a sum. `logsumexp` gives NaN where all its terms are -inf."""

    def __init__(self, own: Semiring) -> None:
        self.own, self.matmul_is_fused = own, own.matmul_is_fused

    def convert(self, *scores: Tensor) -> Tensor:
        return self.own.convert(*scores)

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self.own.times(a, b)

    def sum(self, values: Tensor) -> Tensor:
        return self.own.sum(_cut_off(values))

    def plus(self, a: Tensor, b: Tensor) -> Tensor:
        return self.own.plus(_cut_off(a), _cut_off(b))

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return super().matmul(a, b) if type(self.own).matmul is Semiring.matmul else self.own.matmul(a, b)


def _cut_off(values: Tensor) -> Tensor:
    return values.where(~values.isinf(), values.detach()) if values.requires_grad else values
