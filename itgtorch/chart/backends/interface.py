"""What a back end computes. Its results are plain tensors: `gradients` attaches them to the scores."""

from typing import NamedTuple, Protocol

from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.scores import Counts, Scores
from itgtorch.semirings import Semiring


class Sums(NamedTuple):
    """log Z in float64 and, after an outside pass, the expected counts. A pair with no derivation has -inf and 0."""

    log_partition: Float[Tensor, " batch"]
    counts: Counts | None

    @classmethod
    def blank(cls, scores: Scores, outside: bool) -> "Sums":
        return cls(scores.totals(), scores.zero_counts() if outside else None)

    @property
    def expected(self) -> Counts:
        assert self.counts is not None, "the outside pass has not run"
        return self.counts


class Best(NamedTuple):
    """The k best derivations, best first. Past the last one, scores are -inf and counts are 0."""

    scores: Float[Tensor, "k batch"]
    counts: Counts

    @classmethod
    def blank(cls, scores: Scores, k: int) -> "Best":
        return cls(scores.totals(k), scores.zero_counts(k))


class Draws(NamedTuple):
    """log Z in float64, and the terminals of independent derivations. A pair with no derivation has none."""

    log_partition: Float[Tensor, "1 batch"]
    terminals: Float[Tensor, "draw batch shape source target"]

    @classmethod
    def blank(cls, scores: Scores, draws: int) -> "Draws":
        return cls(scores.totals(1), scores.terminals.new_zeros(draws, *scores.terminals.shape))


class Backend(Protocol):
    """Parses whole pairs under one grammar. Results are on the device of the scores, and counts in their dtype."""

    name: str

    def sums(self, scores: Scores, outside: bool) -> Sums: ...

    def best(self, scores: Scores, k: int) -> Best: ...

    def sample(self, scores: Scores, draws: int) -> Draws:
        """The draws follow from torch's generator."""

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        """The Hessian of log Z times `direction`, which a fused back end expects to be of about size 1."""


class GeneralBackend(Backend, Protocol):
    """A back end for any grammar and any semiring. It also answers what a fused one cannot."""

    def evaluate(self, semiring: Semiring, *scores: Scores) -> Float[Tensor, "component batch"]:
        """The sum over derivations, which autograd follows. Several `scores` go to `convert` side by side."""

    def entropy(self, scores: Scores) -> Float[Tensor, " batch"]:
        """For scores so large that log Z minus the expected counts times the scores has lost its digits."""
