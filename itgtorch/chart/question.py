"""A question about a batch, and its answer. Both keep this form all the way from `ITG` to a back end."""

from math import inf
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Semiring


class Question(NamedTuple):
    """What to compute for each pair.

    kind         size                           totals                       counts
    sums         1 if counts are wanted, or 0   log Z                        the expected counts
    covariance   1                              not defined                  the Hessian of log Z times `direction`
    best         k                              the k best scores            those of each derivation
    sample       the number of draws            log Z                        those of each draw's terminals and nulls
    semiring     0                              the `semiring`'s components  none

    A semiring that compares two sets of scores gets the second as `direction`.
    """

    kind: Literal["sums", "covariance", "best", "sample", "semiring"]
    size: int = 0
    direction: Counts | None = None
    semiring: Semiring | None = None
    safe_totals: np.ndarray | None = None  # by pair: a log Z from which on the error needs no outside pass to bound it

    def operands(self, scores: Scores) -> list[Scores]:
        """`scores`, and after them any `direction` as the scores of the same pairs."""
        if self.direction is None:
            return [scores]
        return [scores, scores.with_parts(self.direction)._replace(unlinked=torch.zeros_like(scores.unlinked))]

    def is_recorded(self, scores: Scores) -> bool:
        """Whether autograd follows the semiring's sum, for the sake of the scores or of the semiring's own weights."""
        if self.semiring is None or not torch.is_grad_enabled():
            return False
        zero = self.blank(scores).totals
        given = [*scores.parts, *(self.direction or ()), zero, self.semiring.sum(zero[..., None])]
        return any(tensor.requires_grad for tensor in given)

    def blank(self, scores: Scores) -> "Answer":
        """The answer for pairs that have no derivation."""
        if self.semiring is not None:
            totals = self.semiring.convert(*[each.totals() for each in self.operands(scores)]).clone()
        else:
            totals = scores.totals(self.size if self.kind == "best" else 1)
        return Answer(totals, scores.zero_counts(self.size))


class Answer(NamedTuple):
    """Plain tensors, to which `gradients` attaches the scores. Where there is no derivation they are -inf and 0."""

    totals: Float[Tensor, "rank batch"]  # in float64
    counts: Counts  # each [size, batch, ...]
    error: Float[Tensor, " batch"] | None = None  # from a back end that sums probabilities: see `engine.precision`
    exact: Bool[Tensor, " batch"] | None = None  # from a pruned chart: false for a pair that has been cut

    @property
    def derivable(self) -> Bool[Tensor, "rank batch"]:
        return self.totals > -inf
