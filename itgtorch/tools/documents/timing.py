"""What the times of subtitles say of a group. Two files of one film may differ in offset, frame rate and cuts."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from itgtorch.tools.documents.lattice import MOST, Band

NEARBY, STRIDE = 21, 10  # in groups: over which an offset is estimated, and the rate of the two clocks
# In seconds: of the times of a right group, which within a cue are only estimated, and of one that is a neighbour off.
LEAST_SPREAD, CHANCE_SPREAD = 0.75, 3.0


class Clock(NamedTuple):
    """Each is [sentence, start or end], in the target's time."""

    source: np.ndarray
    target: np.ndarray
    spread: float

    @classmethod
    def fitted(cls, source: np.ndarray, target: np.ndarray, i: np.ndarray, j: np.ndarray) -> "Clock":
        """To groups that start at the sentences `i` and `j`, of which most must be right."""
        ours, theirs = source[i, 0], target[j, 0]
        rates = (theirs[STRIDE:] - theirs[:-STRIDE]) / (ours[STRIDE:] - ours[:-STRIDE]).clip(1e-3)
        rate = np.median(rates) if len(rates) > STRIDE else 1.0
        offsets = median_filter(theirs - rate * ours, min(NEARBY, len(i)), mode="mirror")
        shown = rate * source + np.interp(np.arange(len(source)), i, offsets)[:, None]
        return cls(shown, target, max(2 * float(np.median(np.abs(shown[i, 0] - theirs))), LEAST_SPREAD))

    def agreement(self, i: np.ndarray, j: np.ndarray, edge: int) -> np.ndarray:
        """The log-odds that two sentences start, or end, one group, by a Cauchy density of the gap in time."""
        gaps = self.source[i.clip(max=len(self.source) - 1), edge] - self.target[j, edge]
        return np.log(max(CHANCE_SPREAD / self.spread, 1)) - np.log1p((gaps / self.spread) ** 2)

    def scores(self, band: Band, order: np.ndarray) -> np.ndarray:
        """[node, source sentences - 1, target sentences - 1]"""
        (i, j), places = band.nodes(), np.pad(order, (0, MOST))
        scores, starts = np.empty((len(i), MOST, MOST), np.float32), self.agreement(i, places[j], 0)
        for a, b in np.ndindex(MOST, MOST):
            scores[:, a, b] = starts + self.agreement(i + a, places[j + b], 1)
        return scores
