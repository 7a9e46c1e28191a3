"""The papers' kind of baseline: Model 1 and an HMM in each direction, trained apart, on whole lower-cased words.

It stands in for GIZA++. Our lexicon also reads stems and spelling, so here each word is hidden behind a symbol.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from itgtorch.aligner.lexicon import Lexicon
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.tools.ensemble.members import directional_links
from itgtorch.tools.symmetrize import symmetrize

_PRIVATE_USE, _SYMBOLS = 0xF0000, 60_000  # characters that have no transliteration, and so no spelling


def opaque(pairs: Iterable[SentencePair]) -> list[SentencePair]:
    numbers = count()

    def symbol() -> str:
        return "".join(chr(_PRIVATE_USE + digit) for digit in divmod(next(numbers), _SYMBOLS))

    symbols = defaultdict(symbol), defaultdict(symbol)
    return [
        SentencePair(*([known[word.lower()] for word in words] for known, words in zip(symbols, pair, strict=True)))
        for pair in pairs
    ]


def both_directions(pairs: Sequence[SentencePair], weights: np.ndarray | None = None) -> list[np.ndarray]:
    """A replicate for an ensemble: each direction's links of `pairs`, which must be opaque already."""
    forward = directional_links(Lexicon.train(pairs, weights=weights, agree=False), pairs)[0]
    lexicon = Lexicon.train(map(SentencePair.transposed, pairs), weights=weights, agree=False)
    return [forward, directional_links(lexicon, map(SentencePair.transposed, pairs))[0][:, [0, 2, 1]]]


def unpacked(links: np.ndarray, size: int) -> Iterator[list[tuple[int, int]]]:
    for part in np.split(links[:, 1:], np.searchsorted(links[:, 0], np.arange(1, size))):
        yield list(map(tuple, part.tolist()))


def align(corpus: Iterable[SentencePair]) -> Iterator[Alignment]:
    """Both directions merged by grow-diag-final-and, as in Moses."""
    pairs = list(corpus)
    hidden = opaque(pairs)
    forward, reverse = (unpacked(links, len(pairs)) for links in both_directions(hidden))
    return (Alignment(symmetrize(*both), pair=pair) for pair, *both in zip(pairs, forward, reverse, strict=True))


def posteriors(pairs: Sequence[SentencePair], last: int) -> list[np.ndarray]:
    """The mean of the two directions' link posteriors, for the `last` pairs."""
    hidden = opaque(pairs)
    swapped = [pair.transposed() for pair in hidden]
    forward, reverse = (Lexicon.train(each, agree=False).posteriors(each[-last:]) for each in (hidden, swapped))
    return [(one[0] + other[0].T) / 2 for one, other in zip(forward, reverse, strict=True)]
