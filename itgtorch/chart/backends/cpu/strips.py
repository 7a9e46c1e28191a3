"""The number of ways to attach nulls to each leaf, factored into a source part and a target part."""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.schedule.table import Table

NONE = -1


class Strips(NamedTuple):
    """With these, a terminal takes in its target nulls once for all its source spans:

    ways[leaf, a, b, c, d] = scales[leaf, a, b] · profiles[profile_of[leaf, a, b], d, c]
    """

    profiles: np.ndarray  # [profile, target nulls after, target nulls before], as values of a semiring
    scales: np.ndarray  # [leaf, source nulls before, source nulls after], likewise
    profile_of: np.ndarray  # NONE where there is no way
    margins: np.ndarray  # [profile, 2]: the fewest source nulls before, and after, with which it is used
    carries: np.ndarray  # [leaf]: whether its ways are the same after any number of source nulls


def strips_of(table: Table) -> tuple[Strips, Strips]:
    """For sums, and for maxima."""
    ways = table.ways[: len(table.parts) - table.joins].swapaxes(3, 4)
    scales, profile_of = np.zeros(ways.shape[:3]), np.full(ways.shape[:3], NONE)
    numbers: dict[bytes, int] = {}
    profiles: list[np.ndarray] = []
    margins = []
    for index in map(tuple, np.argwhere(ways.any((3, 4)))):
        scales[index] = ways[index][ways[index] > 0][0]
        profile = ways[index] / scales[index]
        number = profile_of[index] = numbers.setdefault(profile.tobytes(), len(numbers))
        if number == len(profiles):
            profiles.append(profile)
            margins.append(index[1:])
        margins[number] = tuple(map(min, margins[number], index[1:]))
    stacked = np.ascontiguousarray(np.reshape(profiles, (-1, *ways.shape[3:])), np.float64)
    longest = len(table.unlinked) - 1
    carries = (ways[:, :longest] == ways[:, :1]).all((1, 2, 3, 4)) & (ways.shape[1] >= longest)
    sums = Strips(stacked, scales, profile_of, np.array(margins, np.int64).reshape(-1, 2), carries)
    return sums, Strips(np.where(stacked > 0, 0.0, -np.inf), np.where(scales > 0, 0.0, -np.inf), *sums[2:])
