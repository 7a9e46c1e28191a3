"""The checked, padded scores that every back end reads."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxtyping import Float, Int
from torch import Tensor


class Scores(NamedTuple):
    """Log-potentials of a batch, all of one dtype (float32 or float64) and device, free of NaN and +inf.

    `terminals[:, k, i, j]` scores the terminal that links all of `shapes[k][0]` source words from `i` with all of
    `shapes[k][1]` target words from `j`. `shapes[0]` is (1, 1), the plain link. A terminal that reaches past its
    pair's lengths is -inf, and a null in the padding is 0.
    """

    terminals: Float[Tensor, "batch shape source target"]
    source_null: Float[Tensor, "batch source"]
    target_null: Float[Tensor, "batch target"]
    straight: Float[Tensor, " batch"]
    inverted: Float[Tensor, " batch"]
    source_lengths: Int[Tensor, " batch"]
    target_lengths: Int[Tensor, " batch"]
    shapes: tuple[tuple[int, int], ...]

    def with_parts(self, parts: Iterable[Tensor]) -> "Scores":
        """The same pairs, with other values for the five kinds of score."""
        return Scores._make((*parts, *self[5:]))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Scores":
        """With `change` applied to every tensor, the lengths too: to move the pairs, or to choose among them."""
        return Scores._make((*map(change, self[:7]), self.shapes))

    def widened(self) -> "Scores":
        """In float64, which only Apple's GPUs lack."""
        return self if self.terminals.is_mps else self.with_parts(part.double() for part in self[:5])


class Counts(NamedTuple):
    """How often each part of `Scores` is used: in one derivation, or in expectation (the gradient of log Z)."""

    terminals: Float[Tensor, "*draw batch shape source target"]
    source_null: Float[Tensor, "*draw batch source"]
    target_null: Float[Tensor, "*draw batch target"]
    straight: Float[Tensor, "*draw batch"]
    inverted: Float[Tensor, "*draw batch"]
