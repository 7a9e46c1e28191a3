"""The weighted alignment matrix (Liu et al., 2009): a probability for each link of one sentence pair."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.errors import InputError

if TYPE_CHECKING:
    import numpy as np

# Sums of weights that should come to a threshold, such as 1.0, may fall short of it by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, slots=True)
class WeightedMatrix:
    """Link probabilities, held sparsely: a link that is not in `weights` has probability 0."""

    weights: Mapping[Link, float]
    pair: SentencePair | None = None

    def __getitem__(self, link: Link) -> float:
        return self.weights.get(link, 0.0)

    @classmethod
    def from_alignment(cls, alignment: Alignment) -> WeightedMatrix:
        """An alignment's probabilities, or 1 for each link that has none."""
        known = alignment.probabilities or {}
        return cls({link: known.get(link, 1.0) for link in alignment.all_links}, alignment.pair)

    @classmethod
    def from_nbest(cls, alignments: Sequence[Alignment]) -> WeightedMatrix:
        """Each link's share of an n-best list's probability. An alignment's `score` is its log-probability.

        This is equation 2 of Wang, Lü and Liu. Without scores, the alignments count equally.
        """
        scores = [alignment.score or 0.0 for alignment in alignments]
        best = max(scores, default=0.0)
        shares = [math.exp(score - best) if best > -math.inf else 1.0 for score in scores]
        return cls.average([cls(dict.fromkeys(each.all_links, 1.0), each.pair) for each in alignments], shares)

    @classmethod
    def from_marginals(cls, marginals: Any, pair: SentencePair | None = None, floor: float = 1e-3) -> WeightedMatrix:
        """From a [source, target] array or tensor, such as one pair of `ITG.marginals`. Weights under `floor` go."""
        import numpy as np

        values = np.asarray(marginals.detach().cpu().double() if hasattr(marginals, "detach") else marginals)
        if values.ndim != 2 or not ((values >= 0) & (values <= 1.001)).all():
            raise InputError(f"marginals must be one matrix of probabilities; this array has shape {values.shape}")
        rows, columns = np.nonzero((values >= floor) & (values > 0))
        links = zip(rows.tolist(), columns.tolist(), strict=True)
        return cls(dict(zip(links, values[rows, columns].clip(max=1).tolist(), strict=True)), pair)

    @classmethod
    def average(cls, matrices: Sequence[WeightedMatrix], shares: Iterable[float] | None = None) -> WeightedMatrix:
        """The mean of matrices of one pair, each counting by its share."""
        shares = [1.0] * len(matrices) if shares is None else list(shares)
        whole = sum(shares)
        if matrices and (min(shares) < 0 or not whole > 0):
            raise InputError(f"the weights must not be negative, nor all 0: {shares}")
        sums: dict[Link, float] = defaultdict(float)
        for matrix, share in zip(matrices, shares, strict=True):
            for link, weight in matrix.weights.items() if share else ():
                sums[link] += share * weight
        pair = next((matrix.pair for matrix in matrices if matrix.pair), None)
        return cls({link: min(value / whole, 1.0) for link, value in sums.items()}, pair)

    def interpolate(self, other: WeightedMatrix, weight: float) -> WeightedMatrix:
        """`weight * self + (1 - weight) * other`: equation 4 of Wang, Lü and Liu."""
        return self.average([self, other], [weight, 1 - weight])

    def prune(self, threshold: float = 0.5) -> Alignment:
        """The links whose probability reaches `threshold`, with their probabilities."""
        kept = {link: weight for link, weight in self.weights.items() if weight >= threshold - _ROUNDING}
        return Alignment(kept, pair=self.pair, probabilities=kept)

    def confidence(self) -> float:
        """The mean, over the words of both sides, of the likeliest link's probability."""
        likeliest: dict[tuple[int, int], float] = defaultdict(float)  # by side and position
        for link, weight in self.weights.items():
            for word in enumerate(link):
                likeliest[word] = max(likeliest[word], weight)
        return sum(likeliest.values()) / sum(self._shape()) if likeliest else 0.0

    def _shape(self) -> list[int]:
        if self.pair:
            return [len(words) for words in self.pair]
        return [max((link[side] + 1 for link in self.weights), default=0) for side in (0, 1)]

    def dense(self) -> np.ndarray:
        """A [source, target] array, of the pair's size or else just large enough."""
        import numpy as np

        values = np.zeros(self._shape())
        for link, weight in self.weights.items():
            values[link] = weight
        return values

    def __str__(self) -> str:
        """Pharaoh links with their weights, as in `0-0:0.98 1-2:0.4`."""
        return " ".join(f"{i}-{j}:{weight:.4g}" for (i, j), weight in sorted(self.weights.items()))
