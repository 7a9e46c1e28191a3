"""A schedule's tables, with what the CPU kernels add to them: where gradients are kept, and how leaves are built."""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.schedule.tables import LEFT, NONE, Tables


class Strips(NamedTuple):
    """The ways of the leaves, factored so that a terminal takes in its target nulls once for all its source spans:

    ways[leaf, a, b, c, d] = scales[leaf, a, b] · profiles[profile_of[leaf, a, b], d, c]
    """

    profiles: np.ndarray  # [profile, target nulls after, target nulls before], as values of a semiring
    scales: np.ndarray  # [leaf, source nulls before, source nulls after], likewise
    profile_of: np.ndarray  # NONE where there is no way
    margins: np.ndarray  # [profile, 2]: the fewest source nulls before, and after, with which it is used
    carries: np.ndarray  # [leaf]: whether its ways are the same after any number of source nulls


class Program(NamedTuple):
    joins: np.ndarray
    members: np.ndarray
    parents: np.ndarray
    roots: np.ndarray
    ways: np.ndarray
    unlinked: np.ndarray
    unambiguous: bool
    gradient_planes: np.ndarray  # by operand. NONE for one that is never a left child: a column holds its gradients.


def program_of(tables: Tables) -> Program:
    is_left = np.isin(np.arange(len(tables.members)), tables.joins[:, LEFT])
    return Program._make((*tables, np.where(is_left, is_left.cumsum() - 1, NONE)))


def strips_of(tables: Tables) -> tuple[Strips, Strips]:
    """For sums, and for maxima."""
    ways = tables.ways[: len(tables.parents) - len(tables.joins)].swapaxes(3, 4)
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
    longest = len(tables.unlinked) - 1
    carries = (ways[:, :longest] == ways[:, :1]).all((1, 2, 3, 4)) & (ways.shape[1] >= longest)
    sums = Strips(stacked, scales, profile_of, np.array(margins, np.int64).reshape(-1, 2), carries)
    return sums, Strips(np.where(stacked > 0, 0.0, -np.inf), np.where(scales > 0, 0.0, -np.inf), *sums[2:])
