import random

import pytest

from itgtorch.errors import InputError
from itgtorch.tools.symmetrize import METHODS, symmetrize

NEIGHBOURS = [(0, -1), (-1, 0), (0, 1), (1, 0), (-1, -1), (1, -1), (-1, 1), (1, 1)]


def plain(forward, reverse, method, size):
    """The pseudo-code of the Moses manual: sweep the whole grid until nothing is added."""
    if method in ("intersect", "union"):
        return forward & reverse if method == "intersect" else forward | reverse
    links, grid = forward & reverse, [(i, j) for j in range(size) for i in range(size)]

    def free(link):
        return [all(other[side] != link[side] for other in links) for side in (0, 1)]

    before = None
    while links != before:
        before = set(links)
        for i, j in grid:
            for link in [(i + di, j + dj) for di, dj in NEIGHBOURS if (i, j) in links]:
                if link in forward | reverse and any(free(link)):
                    links.add(link)
    for direction in (forward, reverse) if "final" in method else ():
        for link in grid:
            if link in direction and (all if method.endswith("and") else any)(free(link)):
                links.add(link)
    return links


@pytest.mark.parametrize("method", METHODS)
def test_equals_the_plain_sweep(method):
    generator = random.Random(0)
    for _ in range(300):
        forward = {(generator.randrange(6), j) for j in range(6) if generator.random() < 0.9}
        reverse = {(i, generator.randrange(6)) for i in range(6) if generator.random() < 0.9}
        assert symmetrize(forward, reverse, method) == plain(forward, reverse, method, 6)


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="grow-diag-final-and"):
        symmetrize([], [], "gdfa")
