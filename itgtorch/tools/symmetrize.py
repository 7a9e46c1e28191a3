"""Merge the alignments of two directions by the heuristics of Och and Ney (2003) and Koehn et al. (2003)."""

from collections.abc import Iterable

from itgtorch.corpus.alignment import Alignment, Link
from itgtorch.errors import InputError

METHODS = ("intersect", "union", "grow-diag", "grow-diag-final", "grow-diag-final-and")

# Moses's order, as (target, source) offsets. Below, links are (target, source) too, so that sorting gives its order.
_NEIGHBOURS = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


def _grow(forward: set[Link], reverse: set[Link], method: str) -> set[Link]:
    links, waiting = forward & reverse, forward ^ reverse
    targets, sources = {j for j, _ in links}, {i for _, i in links}

    def add(link: Link) -> None:
        links.add(link)
        targets.add(link[0])
        sources.add(link[1])

    # A neighbour that is refused once is refused for good, so each link needs one visit. A link added ahead of the
    # sweep is visited in it; one added behind waits for the next.
    unvisited, order = set(links), sorted(forward | reverse)
    while unvisited and waiting:
        for link in order:
            if link in unvisited:
                unvisited.remove(link)
                for down, across in _NEIGHBOURS:
                    if (neighbour := (link[0] + down, link[1] + across)) in waiting:
                        waiting.remove(neighbour)
                        if neighbour[0] not in targets or neighbour[1] not in sources:
                            add(neighbour)
                            unvisited.add(neighbour)
    if method != "grow-diag":
        free_words_needed = 2 if method == "grow-diag-final-and" else 1
        for link in [*sorted(forward & waiting), *sorted(reverse & waiting)]:
            if (link[0] not in targets) + (link[1] not in sources) >= free_words_needed:
                add(link)
    return links


def _links(links: Iterable[Link]) -> Iterable[Link]:
    return links.all_links if isinstance(links, Alignment) else links


def symmetrize(forward: Iterable[Link], reverse: Iterable[Link], method: str = "grow-diag-final-and") -> Alignment:
    """Merge two sets of (source, target) links. `forward` is the one that links each target word at most once.

    >>> print(symmetrize([(0, 0), (0, 1)], [(0, 0), (2, 2)]))
    0-0 0-1 2-2
    """
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    one, other = ({(j, i) for i, j in _links(links)} for links in (forward, reverse))
    merged = one & other if method == "intersect" else one | other if method == "union" else _grow(one, other, method)
    pair = getattr(forward, "pair", None) or getattr(reverse, "pair", None)
    return Alignment([(i, j) for j, i in merged], pair=pair)
