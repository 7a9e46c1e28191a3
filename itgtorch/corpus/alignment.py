"""Sentence pairs, and the links between their words."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from operator import index
from typing import TYPE_CHECKING, Any, NamedTuple

from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.chart import Tree

Link = tuple[int, int]


class Spans(NamedTuple):
    """A sentence as it was written, and the (start, end) character offsets of its words."""

    text: str
    offsets: Sequence[tuple[int, int]]


@dataclass(frozen=True, slots=True)
class SentencePair:
    """The words of a sentence and of its translation, with a tag for each word where the user has them.

    It unpacks as `source, target = pair`. Where the tokeniser made the words, `spans` says where each came from.
    """

    source: Sequence[str]
    target: Sequence[str]
    source_tags: Sequence[str] | None = None
    target_tags: Sequence[str] | None = None
    spans: tuple[Spans, Spans] | None = None

    def __iter__(self) -> Iterator[Sequence[str]]:
        return iter((self.source, self.target))

    def transposed(self) -> SentencePair:
        """The pair with source and target swapped."""
        spans = (self.spans[1], self.spans[0]) if self.spans else None
        return SentencePair(self.target, self.source, self.target_tags, self.source_tags, spans)


def _as_links(given: Any) -> frozenset[Link]:
    """Also from the rows of a tensor, of an array or of a list of lists, which do not compare as tuples of ints do."""
    if isinstance(given, str):
        raise InputError(f"links are (source, target) pairs, not the string {given!r:.60}; read_alignments reads those")
    links = given.tolist() if hasattr(given, "tolist") else given if isinstance(given, Collection) else list(given)
    for first in links:
        if type(first) is tuple and len(first) == 2 and type(first[0]) is type(first[1]) is int:
            return frozenset(links)
        break
    try:
        return frozenset((index(i), index(j)) for i, j in links)
    except (TypeError, ValueError):
        message = (
            "each link is two whole numbers, (source, target); for a 0/1 matrix, give matrix.nonzero() of a tensor"
        )
        raise InputError(f"{message} or numpy.argwhere(matrix)") from None


class Alignment(Set[Link]):
    """A set of 0-based (source, target) links, which iterates in order and prints in Pharaoh format.

    In gold, the members are the sure links and `possible` holds the links that are only possible.
    An aligner also fills in `pair`, each link's `probabilities`, the pair's `score`, the best `tree` when asked
    for it, and `exact`, which is false where the chart was pruned.

    >>> print(Alignment([(1, 0), (0, 1)], possible=[(1, 1)]))
    0-1 1-0 1p1
    """

    __slots__ = ("_links", "exact", "pair", "possible", "probabilities", "score", "tree")

    def __init__(
        self,
        links: Iterable[Link] = (),
        *,
        possible: Iterable[Link] = (),
        pair: SentencePair | None = None,
        probabilities: Mapping[Link, float] | None = None,
        score: float | None = None,
        tree: Tree | None = None,
        exact: bool | None = None,
    ) -> None:
        self._links = _as_links(links)
        self.possible = _as_links(possible) - self._links
        self.pair = pair
        self.probabilities = probabilities
        self.score = score
        self.tree = tree
        self.exact = exact

    def transposed(self) -> Alignment:
        """The same links and pair with source and target swapped. A tree is not carried over."""
        weights = self.probabilities
        return Alignment(
            [(j, i) for i, j in self._links],
            possible=[(j, i) for i, j in self.possible],
            pair=self.pair.transposed() if self.pair else None,
            probabilities=None if weights is None else {(j, i): weight for (i, j), weight in weights.items()},
            score=self.score,
            exact=self.exact,
        )

    @property
    def all_links(self) -> frozenset[Link]:
        """The sure and the possible links together."""
        return self._links | self.possible if self.possible else self._links

    def save_svg(self, path: str | os.PathLike[str]) -> None:
        """Save the picture that a notebook shows."""
        from itgtorch._svg import save_svg

        save_svg(self._repr_svg_(), path)

    def _repr_svg_(self) -> str:
        from itgtorch.corpus.drawing import draw_alignment

        return draw_alignment(self)

    def __contains__(self, link: object) -> bool:
        return link in self._links

    def __iter__(self) -> Iterator[Link]:
        return iter(sorted(self._links))

    def __len__(self) -> int:
        return len(self._links)

    def __hash__(self) -> int:
        return hash(self._links)

    def __str__(self) -> str:
        if not self.possible:
            return " ".join([f"{i}-{j}" for i, j in sorted(self._links)])
        links = sorted(self.all_links)
        return " ".join([f"{i}-{j}" if (i, j) in self._links else f"{i}p{j}" for i, j in links])

    def __repr__(self) -> str:
        return f"<Alignment {self}>"
