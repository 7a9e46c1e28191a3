"""The classifier's features. Each side has the same ones, since either may be the faulty one.

Most compare a pair with what is usual in its corpus: how often this word is linked or copied in other sentences, or
how the lengths of the two languages differ. So one set of weights suits any pair of languages and any size of lexicon.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.copies import is_copy
from itgtorch.tools.cleaning.numbers import has_lone_numbers
from itgtorch.tools.cleaning.spelling import SpellingModel
from itgtorch.tools.cleaning.tokens import ORDINARY, PUNCTUATION, BestLinks, Tokens, joined, sums_at

Columns = dict[str, np.ndarray]  # a value for each pair
Median = Callable[[np.ndarray], float]  # over the counted pairs

STOPS = frozenset(".!?。！？।؟…")
CLOSING_MARKS = frozenset("\"'”’»«“)]」』）")
KNOWN = 3  # other occurrences, from which a word's own statistics are used
FREQUENT = 1 / 400  # of the tokens
FOREIGN = np.log(0.45)  # a side with a smaller share of the usual frequent words may be in another language
USUAL_PARTNER = 0.1  # of a word's links


class PairFeatures(NamedTuple):
    names: list[str]
    values: np.ndarray  # [pair, side, feature]
    is_copy: np.ndarray  # the sides have nearly the same words; names with different numbers are no copy
    needs_translating: np.ndarray  # whether a translator would have changed the words that both sides have

    def chosen(self, pairs: list[int] | slice) -> "PairFeatures":
        return PairFeatures(self.names, self.values[pairs], self.is_copy[pairs], self.needs_translating[pairs])


def _usual_rate(side: Tokens, values: np.ndarray, times: np.ndarray, prior: float) -> np.ndarray:
    """The mean value of each token's word elsewhere. It backs off to that of words of like shape and frequency."""
    kind = joined(side.shape, np.log2(times + 1).astype(int).clip(max=6))
    of_kind = (side.elsewhere(kind, values) + 3 * prior) / (side.elsewhere(kind) + 3)
    return ((side.elsewhere(side.word, values) + 1.5 * of_kind) / (times + 1.5)).clip(0.01, 0.98)


def _link_features(side: Tokens, other: Tokens, times: np.ndarray, copy_rate: np.ndarray, median: Median) -> Columns:
    """A link is confirmed if it joins equal words, or if other sentences give the word that partner too."""
    linked, letters = side.linked, side.letters
    partners = other.stem[other.first[side.sentence] + side.partner]
    share = side.elsewhere(joined(side.stem, partners), linked) / (side.elsewhere(side.stem, linked) + 0.5)
    confirmed = linked * np.where(side.copied, 1, np.minimum(share / USUAL_PARTNER, 1))
    link_rate, confirmed_rate = _usual_rate(side, linked, times, 0.5), _usual_rate(side, confirmed, times, 0.1)
    unconfirmed = side.mean((1 - confirmed) * -np.log(1 - confirmed_rate), side.is_word, 2)
    return {
        "coverage": np.log((side.sum(linked * letters) + 5) / (side.sum(link_rate * letters) + 5)),
        "confirmed": np.log((side.sum(confirmed * letters) + 5) / (side.sum(confirmed_rate * letters) + 5)),
        "unconfirmed": unconfirmed - median(unconfirmed),
        "worst_miss": side.max((1 - linked) * -np.log(1 - link_rate) * side.is_word * (letters > 3)),
        "lost_names": np.log1p(side.sum((1 - linked) * ~side.copied * copy_rate * side.is_word)),
        "end_gap": np.log1p(side.best_runs(0.6 * link_rate - linked)[0]),
        "end_gap_letters": np.log1p(side.best_runs((0.4 - linked) * np.minimum(letters, 8) / 5)[0]),
    }


def _copy_features(side: Tokens, copy_rate: np.ndarray) -> Columns:
    """Words that are on both sides here, though they are translated elsewhere."""
    surprise = side.copied * side.is_word * -np.log(copy_rate)
    at_an_end, anywhere = side.best_runs(np.where(side.copied, surprise, -3.0))
    return {
        "untranslated": side.mean(surprise, side.is_word, 2),
        "untranslated_run": np.log1p(anywhere),
        "untranslated_end": np.log1p(at_an_end),
    }


def _frequent_words(side: Tokens) -> np.ndarray:
    """The logarithm of the ratio of a sentence's frequent words to their usual number."""
    is_frequent = side.is_own & (side.elsewhere(side.word, side.is_own) > FREQUENT * (side.is_own & side.counted).sum())
    return np.log(
        (side.sum(is_frequent) + 1) / (side.sum(side.is_own) * side.corpus_mean(is_frequent, side.is_own) + 1)
    )


def _language_features(side: Tokens, other: Tokens, spelling: SpellingModel, other_spelling: SpellingModel) -> Columns:
    """The "opposite" features are the evidence for the language of the other side of the corpus, as log-odds."""
    letters, surprise = side.is_own * side.letters, spelling.surprise(spelling)
    here, there = side.elsewhere(side.word, side.is_own), sums_at(side.word, other.word, other.counted & ~other.copied)
    opposite = np.log((there + 0.5) / (here + 0.5)).clip(0, 3)
    opposite_spelling = side.mean((surprise - other_spelling.surprise(spelling)).clip(-1, 1), letters, 10)
    opposite_spelling *= min(spelling.reliability, other_spelling.reliability)
    return {
        "strange_spelling": side.mean((surprise - side.corpus_mean(surprise, letters)).clip(max=2), letters, 12),
        "opposite_spelling": opposite_spelling,
        "mostly_opposite": opposite_spelling.clip(min=0),
        "opposite_words": np.log1p(side.sum(opposite * side.is_own)),
    }


def _order_features(side: Tokens, times: np.ndarray, median: Median) -> Columns:
    """Fluency is the mutual information of neighbouring words. A rare word stands for its ending and its shape."""
    word = np.where(times >= KNOWN, side.word, joined(side.each(lambda word: hash(word[-2:])), side.shape))
    before = np.roll(word, 1)
    before[side.first] = 0
    by_chance = side.elsewhere(before) * side.elsewhere(word) / max(side.counted.sum(), 1)
    fluency = side.mean(np.log((side.elsewhere(joined(before, word)) + 0.4) / (by_chance + 0.4)), word != 0, 2)

    places = np.flatnonzero(side.linked > 0.3)
    is_step, is_near = np.zeros((2, len(word)), bool)
    is_step[places[1:]] = np.diff(side.sentence[places]) == 0
    is_near[places[1:]] = np.abs(np.diff(side.partner[places])) <= 2
    return {
        "fluency": (fluency - median(fluency)) * np.minimum(side.lengths / 10, 1),
        "monotony": side.mean(is_near - side.corpus_mean(is_near, is_step), is_step, 3),
    }


def _form_features(side: Tokens, other: Tokens, median: Median) -> Columns:
    """Lengths and punctuation. The ratio of lengths varies more in short pairs, and so counts for less there."""

    def stops(tokens: Tokens) -> tuple[np.ndarray, np.ndarray]:
        """Whether the sentence ends in a stop, and how many others it has."""
        is_stop = tokens.each(STOPS.__contains__)
        is_closed = tokens.each(CLOSING_MARKS.__contains__)[tokens.last] & (tokens.lengths > 1)
        return is_stop[tokens.last - is_closed], tokens.sum(is_stop) - is_stop[tokens.last - is_closed]

    (stop, inner), (other_stop, other_inner) = stops(side), stops(other)
    size, other_size = side.sum(side.letters) + 4, other.sum(other.letters) + 4
    ratio = np.log(size / other_size) - median(np.log(size / other_size))
    scaled = ratio * np.sqrt(np.minimum(size + other_size, 200) / 200)
    lower, other_lower = (each.each(lambda word: word[0].islower())[each.first] for each in (side, other))
    return {
        "longer": np.arcsinh(scaled / (median(np.abs(scaled)) + 0.03)),
        "length_mismatch": np.abs(ratio),
        "no_stop": other_stop & (side.shape[side.last] != PUNCTUATION),
        "stop_differs": stop != other_stop,
        "inner_stop": inner > other_inner,
        "no_capital": (lower & ~other_lower) - median(lower & ~other_lower),
    }


def pair_features(
    pairs: Sequence[SentencePair], links: Sequence[tuple[BestLinks, BestLinks]], sample: int
) -> PairFeatures:
    """The statistics of the corpus come from the first `sample` pairs, less the copies among them."""
    numbers = np.array([has_lone_numbers(*pair) for pair in pairs])
    copies = np.array([is_copy(pair, bool) for pair in pairs])
    counted = (np.arange(len(pairs)) < sample) & ~copies

    def median(values: np.ndarray) -> float:
        return float(np.median(values[counted].astype(float))) if counted.any() else 0.0

    texts = [pair.source for pair in pairs], [pair.target for pair in pairs]
    sides = [Tokens(texts[k], texts[1 - k], [both[k] for both in links], counted) for k in (0, 1)]
    frequent_words = [_frequent_words(side) for side in sides]
    # Spelling is not learned from a side that may be foreign. A heading or a list lacks frequent words on both sides.
    spellings = [
        SpellingModel(sides[k], frequent_words[k] - frequent_words[1 - k].clip(max=0) > FOREIGN) for k in (0, 1)
    ]
    columns, needs_translating = [], np.zeros(len(pairs), bool)
    for k, (side, other) in enumerate((sides, sides[::-1])):
        times = side.elsewhere(side.word)
        copy_rate = _usual_rate(side, side.copied, times, prior=0.3)
        columns.append(
            _link_features(side, other, times, copy_rate, median)
            | _copy_features(side, copy_rate)
            | _language_features(side, other, spellings[k], spellings[1 - k])
            | _order_features(side, times, median)
            | _form_features(side, other, median)
            | {"frequent_words": frequent_words[k], "changed_number": numbers.all(1), "lone_number": numbers[:, k]}
        )
        ordinary = np.where(times >= KNOWN, side.is_word & (copy_rate < 0.5), side.shape == ORDINARY)
        needs_translating |= side.sum(ordinary & side.copied) >= np.minimum(3, side.sum(side.shape != PUNCTUATION) / 2)
    values = np.array([list(each.values()) for each in columns], float).transpose(2, 0, 1)
    return PairFeatures(list(columns[0]), values, copies & (needs_translating | ~numbers.all(1)), needs_translating)
