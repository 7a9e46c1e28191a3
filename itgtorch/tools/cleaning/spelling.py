"""A language model of the letters of words: trigrams, which back off to bigrams and to single letters."""

from collections.abc import Sequence

import numpy as np

from itgtorch.tools.cleaning.tokens import Tokens, joined, sums_at

UNSEEN, BACK_OFF = 1e-3, 5.0  # the probability of a new letter, and the weight of the shorter context
MOST_SURPRISE = 8.0  # nats for a letter
FEW_LETTERS = 200  # a model of so many knows little more than which letters happened to occur


def _letters_in_context(words: Sequence[str]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For each letter and each end of a word: its word, its code, and keys for the 0, 1 and 2 letters before it."""
    padded = [f"  {word.casefold()} " for word in words]
    codes = np.frombuffer("".join(padded).encode("utf-32-le", "replace"), np.uint32).astype(np.int64)
    sizes = np.array([len(word) for word in padded])
    owners = np.arange(len(padded)).repeat(sizes)
    places = np.flatnonzero(np.arange(len(codes)) - (sizes.cumsum() - sizes)[owners] >= 2)
    return owners[places], codes[places], [0 * places, codes[places - 1], joined(codes[places - 2], codes[places - 1])]


class SpellingModel:
    """Learns from one side's own words, in the counted sentences for which `sentences` is true."""

    def __init__(self, side: Tokens, sentences: np.ndarray) -> None:
        self.owners, self.letters, self.contexts = _letters_in_context(side.types)
        self.type = side.type
        self.counts = np.bincount(side.type, side.is_own & side.counted & sentences[side.sentence])[self.owners]
        self.reliability = float(self.counts.sum() / (self.counts.sum() + FEW_LETTERS))

    def surprise(self, other: "SpellingModel") -> np.ndarray:
        """Nats a letter, for each token of the side that `other` was made from. A word does not count for itself."""
        probability = np.full(len(other.letters), UNSEEN)
        own = np.minimum(self.counts, 1) if other is self else 0
        for known, asked in zip(self.contexts, other.contexts, strict=True):
            times = sums_at(joined(asked, other.letters), joined(known, self.letters), self.counts) - own
            probability = (times + BACK_OFF * probability) / (sums_at(asked, known, self.counts) - own + BACK_OFF)
        nats = np.minimum(-np.log(probability), MOST_SURPRISE)
        return (np.bincount(other.owners, nats) / np.bincount(other.owners))[other.type]
