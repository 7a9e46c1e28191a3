"""The ways in which a pair can fail to be a translation. Each spoils the target, with the help of another pair."""

import random
from collections.abc import Callable, Sequence

from itgtorch.corpus.alignment import SentencePair

Words = Sequence[str]


def _part(words: Words, rng: random.Random) -> int:
    return max(round(len(words) * rng.uniform(0.3, 0.7)), 1)


def _unrelated(_: SentencePair, other: SentencePair, rng: random.Random) -> Words:
    return other.target


def _cut_short(pair: SentencePair, _: SentencePair, rng: random.Random) -> Words:
    kept = _part(pair.target, rng)
    return pair.target[:kept] if rng.random() < 0.8 else pair.target[-kept:]


def _extra_text(pair: SentencePair, other: SentencePair, rng: random.Random) -> Words:
    extra = other.target if rng.random() < 0.75 else other.target[: max(_part(other.target, rng), 5)]
    return [*pair.target, *extra] if rng.random() < 0.75 else [*extra, *pair.target]


def _shuffled(pair: SentencePair, _: SentencePair, rng: random.Random) -> Words:
    return rng.sample(list(pair.target), len(pair.target))


def _wrong_language(pair: SentencePair, other: SentencePair, rng: random.Random) -> Words:
    """The source's language, or a made-up relative of the target's, in which some letters have changed places."""
    if rng.random() < 0.3:
        return other.source
    letters = sorted({letter for word in (*pair.target, *other.target) for letter in word if letter.isalpha()})
    letters = [letter for letter in letters if not letter.isupper()]
    moved = rng.sample(letters, round(len(letters) * rng.uniform(0.3, 1)))
    changes = str.maketrans(dict(zip(moved, moved[1:] + moved[:1], strict=True)))
    return [word if word in pair.source else word.translate(changes) for word in pair.target]


def _partly_copied(pair: SentencePair, _: SentencePair, rng: random.Random) -> Words:
    share = rng.uniform(0.3, 0.7)
    i, j = (round(len(side) * share) for side in pair)
    return [*pair.target[:j], *pair.source[i:]] if rng.random() < 0.5 else [*pair.source[:i], *pair.target[j:]]


SPOILERS: dict[str, Callable[[SentencePair, SentencePair, random.Random], Words]] = {
    "unrelated": _unrelated,
    "cut short": _cut_short,
    "extra text": _extra_text,
    "shuffled": _shuffled,
    "wrong language": _wrong_language,
    "partial copy": _partly_copied,
}


def spoiled(reason: str, pair: SentencePair, other: SentencePair, rng: random.Random) -> SentencePair:
    """On either side."""
    if rng.random() < 0.5:
        return SentencePair(pair.source, SPOILERS[reason](pair, other, rng))
    return SentencePair(SPOILERS[reason](pair.transposed(), other.transposed(), rng), pair.target)
