"""Whether a file counts from 0 or from 1, and which side it names first."""

import logging
from collections.abc import Callable, Iterable, Sequence

from itgtorch.corpus.alignment import Alignment, Link, SentencePair

log = logging.getLogger("itgtorch")

# Fewer lines than this may lack an index 0, or fit their sentences only when swapped, by chance or by one typo.
_LINES_TO_TRUST_BASE = 5
_LINES_TO_TRUST_DIRECTION = 3


def outside(alignment: Alignment, base: int, reverse: bool) -> Link | None:
    """A link, as written, that lies outside the alignment's pair when it is read this way."""
    pair = alignment.pair
    if pair is None:
        return next((link for link in alignment.all_links if 0 in link), None) if base else None
    first, second = len(pair.source) + base, len(pair.target) + base
    if reverse:
        first, second = second, first
    return min(((i, j) for i, j in alignment.all_links if not (base <= i < first and base <= j < second)), default=None)


def _misfits(sample: Sequence[Alignment], base: int, reverse: bool) -> int:
    return sum(outside(alignment, base, reverse) is not None for alignment in sample)


def detect_base(sample: Sequence[Alignment], reverse: bool | None, name: str, flag: str) -> int:
    linked = [alignment.all_links for alignment in sample if alignment.all_links]
    if not linked or any(0 in link for links in linked for link in links):
        return 0
    directions = (False, True) if reverse is None else (reverse,)
    fits_only_from_one = _misfits(sample, 0, directions[0]) and not min(_misfits(sample, 1, way) for way in directions)
    starts_at_one = sum(any(1 in link for link in links) for links in linked)
    if fits_only_from_one or starts_at_one >= _LINES_TO_TRUST_BASE:
        log.info("%s: no index is 0, so the links are read as 1-based (%s 0 overrides this)", name, flag)
        return 1
    log.warning("%s: no index is 0, but the links are read as 0-based; if they are 1-based, give %s 1", name, flag)
    return 0


def detect_naacl_base(rows: Iterable[Alignment], text: Iterable[SentencePair] | None, name: str, flag: str) -> int:
    """NAACL counts from 1, with 0 for the null word. But some files in its layout count from 0."""
    sentences = [row.all_links for row in rows]
    if not any(0 in link for links in sentences for link in links):
        return 1
    sizes = [(links, pair) for links, pair in zip(sentences, text or (), strict=False) if links]
    reaches_the_end = [
        any(link[side] == len(words) for link in links for side, words in enumerate(pair)) for links, pair in sizes
    ]
    links_null_to_null = any((0, 0) in links and len(links) > 1 for links in sentences)
    if not any(reaches_the_end) and (links_null_to_null or len(sizes) >= _LINES_TO_TRUST_DIRECTION):
        log.info("%s: position 0 is a word here, so the links are read as 0-based (%s 1 overrides this)", name, flag)
        return 0
    if not any(reaches_the_end):
        log.warning("%s: links to position 0 are dropped as links to no word; if it is a word, give %s 0", name, flag)
    return 1


def detect_direction(sample: Sequence[Alignment], base: int, name: str, flag: str) -> bool:
    misfits = _misfits(sample, base, False)
    if misfits < _LINES_TO_TRUST_DIRECTION or _misfits(sample, base, True) > misfits // 10:
        return False
    log.warning("%s: the links fit their sentences only with the target first, and are read so (%s)", name, flag)
    return True


def renumbered(alignment: Alignment, move: Callable[[Link], Link], pair: SentencePair | None) -> Alignment:
    """The alignment with each link moved, over `pair`. A tree is not carried over."""
    weights = alignment.probabilities
    return Alignment(
        map(move, alignment),
        possible=map(move, alignment.possible),
        pair=pair,
        probabilities=None if weights is None else {move(link): weight for link, weight in weights.items()},
        score=alignment.score,
        exact=alignment.exact,
    )


def standardized(alignment: Alignment, base: int, reverse: bool) -> Alignment:
    """The alignment with 0-based links, source first. Its pair stays as it is."""
    if not base and not reverse:
        return alignment
    return renumbered(alignment, lambda link: (link[reverse] - base, link[not reverse] - base), alignment.pair)
