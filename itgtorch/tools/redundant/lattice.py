"""Test sentences as Moses PLF lattices, with a path for each choice of redundant words to leave out."""

from collections.abc import Iterator, Mapping, Sequence

EPSILON = "*EPS*"


def _arcs(words: Sequence[str], rates: Sequence[float], start: int) -> Iterator[tuple[str, float, int]]:
    """An arc skips some redundant words and reads the next, so that only the sentence's end needs an empty arc."""
    skipped = 1.0
    for position in range(start, len(words)):
        yield words[position], skipped * (1 - rates[position]), position + 1 - start
        skipped *= rates[position]
        if not skipped:
            return
    yield EPSILON, skipped, len(words) - start


def _quoted(word: str) -> str:
    return "'" + word.replace("\\", "\\\\").replace("'", "\\'") + "'"


def plf_lattice(words: Sequence[str], rates: Mapping[str, float]) -> str:
    """A path scores each word that it drops by that word's removal rate, and each that it keeps by 1 minus the rate.

    >>> print(plf_lattice(["the", "market"], {"the": 0.75}))
    ((('the',0.25,1),('market',0.75,2),),(('market',1.0,1),),)
    """
    each = [rates.get(word.lower(), 0.0) for word in words]
    nodes = (
        "".join(
            f"({_quoted(word)},{float(f'{score:.6g}')},{length})," for word, score, length in _arcs(words, each, start)
        )
        for start in range(len(words))
    )
    return "(" + "".join(f"({node})," for node in nodes) + ")"
