"""Ranking candidates: a term is a frequent noun phrase with a steady translation, and belongs to some topics only."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit

from itgtorch.tools.terms.candidates import MOST_WORDS, Candidate, Phrase, Translation, phrase_at, spans
from itgtorch.tools.terms.word_classes import AlignedPair, is_word

LEAST_COUNT = 2
LEAST_DICE = 0.15  # of a translation; the first needs twice as much
NESTED_SHARE = 0.75
ALONE_SHARE = 0.35
SAMPLE = 200  # occurrences, whose neighbours are read
PASSAGE = 20  # pairs
MOST_BURSTINESS = 2.0  # more comes from a single list or table
COMPOUND_BONUS, COPY_PENALTY, LISTED_FACTOR = 1.5, 0.75, 0.6
ROUNDS = 3  # of naive Bayes
STOP, CONTENT_WORD, SYMBOL = "<stop>", "<word>", "<symbol>"
_STOPS = frozenset(".,:;)?!。、，：；）？！،؛؟।")


def _neighbour(keys: list[str], place: int, function_words: set[str]) -> str:
    """A function word as it is, and anything else by its class."""
    if not 0 <= place < len(keys) or keys[place] in _STOPS:
        return STOP
    return keys[place] if keys[place] in function_words else CONTENT_WORD if is_word(keys[place]) else SYMBOL


def _noun_probabilities(
    pairs: Sequence[AlignedPair], candidates: Sequence[Candidate], function_words: Sequence[set[str]]
) -> np.ndarray:
    """How far each candidate's neighbours, in both languages, are those of a noun phrase.

    More often than other words, nouns end a clause in both languages, and follow the commonest function word. That
    gives a first guess, from which a few rounds of naive Bayes learn which other neighbours go with nouns.
    """
    features: dict[tuple[int, bool, str], int] = {}
    rows, columns, totals = [], [], np.zeros((len(candidates), 2))
    for row, candidate in enumerate(candidates):
        own = Counter(
            (side, is_after, _neighbour(pairs[each.pair].keys[side], place, function_words[side]))
            for each in candidate.occurrences[:: len(candidate.occurrences) // SAMPLE + 1]
            for side, span in enumerate((each.source, each.target))
            if span
            for is_after, place in ((False, span[0] - 1), (True, span[1]))
        )
        for feature in own.elements():
            rows.append(row)
            columns.append(features.setdefault(feature, len(features)))
            totals[row, feature[0]] += feature[1]
    counts = csr_matrix((np.ones(len(rows)), (rows, columns)))
    overall = np.bincount(columns)

    def lift(side: int, is_after: bool, neighbour: str) -> np.ndarray:
        """How many times likelier this neighbour is beside each candidate than beside all of them."""
        if (column := features.get((side, is_after, neighbour))) is None:
            return np.ones(len(candidates))
        usual = overall[column] / totals[:, side].sum()
        return (counts[:, column].toarray()[:, 0] / usual + 1) / (totals[:, side] + 1)

    def article(side: int) -> str:
        """The function word that most often comes before a candidate."""
        before = [(overall[k], word) for (own, is_after, word), k in features.items() if own == side and not is_after]
        return max((each for each in before if each[1] in function_words[side]), default=(0, ""))[1]

    guess = np.minimum(lift(0, True, STOP), lift(1, True, STOP))
    guess *= np.sqrt(lift(0, False, article(0)) * lift(1, False, article(1)))
    sizes = 2 * totals.sum(1)
    nouns = (guess > np.median(guess[np.argsort(-sizes, kind="stable")[:300]])).astype(float)
    for _ in range(ROUNDS):
        of_nouns, of_others = (counts.T @ (share / np.sqrt(sizes)) + 0.3 for share in (nouns, 1 - nouns))
        weights = np.log(of_nouns / of_nouns.sum()) - np.log(of_others / of_others.sum())
        nouns = expit(8 * (counts @ weights) / (sizes + 4))
    return nouns


def _independence(pairs: Sequence[AlignedPair], candidate: Candidate, function_words: Sequence[set[str]]) -> float:
    """1, or less if it seldom stands without another content word in either language, as an adjective does."""
    occurrences, alone = candidate.translations[0].occurrences[:SAMPLE], [0, 0]
    for each, side in product(occurrences, (0, 1)):
        keys, (start, end) = pairs[each.pair].keys[side], each.span(side)
        alone[side] += all(_neighbour(keys, place, function_words[side]) != CONTENT_WORD for place in (start - 1, end))
    return min((max(alone) + ALONE_SHARE) / (len(occurrences) + 1) / ALONE_SHARE, 1)


def _burstiness(candidate: Candidate, pairs: int) -> float:
    """The passages that its occurrences would fall in by chance, over those that they do. It is 1 in shuffled text."""
    passages = math.ceil(pairs / PASSAGE)
    expected = passages * (1 - (1 - 1 / passages) ** len(candidate.occurrences))
    return expected / len({each.pair // PASSAGE for each in candidate.occurrences})


def _target_frequencies(
    pairs: Sequence[AlignedPair], candidates: Sequence[Candidate], function_words: set[str]
) -> Counter[Phrase]:
    wanted = {form for candidate in candidates for each in candidate.translations for form in each.forms}
    phrases = (
        phrase_at(pair, 1, span) for pair in pairs for span in spans(pair.keys[1], function_words, MOST_WORDS[1])
    )
    return Counter(filter(wanted.__contains__, phrases))


def _dice(candidate: Candidate, translation: Translation, frequencies: Counter[Phrase]) -> float:
    others = sum(frequencies[form] for form in translation.forms)
    return min(2 * len(translation.occurrences) / (len(candidate.occurrences) + others), 1)


def _without_fragments(candidates: Sequence[Candidate]) -> list[Candidate]:
    """A fragment mostly stands within one longer candidate, as "policy manual" does in "Debian policy manual"."""
    longest = Counter[Phrase]()
    owners = {form: candidate.forms[0] for candidate in candidates for form in candidate.forms}
    for candidate in candidates:
        form = candidate.forms[0]
        for start, end in combinations(range(len(form) + 1), 2):
            if end - start < len(form) and (part := owners.get(form[start:end])):
                longest[part] = max(longest[part], len(candidate.occurrences))
    return [each for each in candidates if longest[each.forms[0]] < NESTED_SHARE * len(each.occurrences)]


def _shape(candidate: Candidate, function_words: set[str], stop_list: Collection[str]) -> float:
    """What the words themselves say: short compounds are likelier terms, and untranslated words are names."""
    form, translation = candidate.forms[0], candidate.translations[0].forms[0]
    factor = COMPOUND_BONUS ** (1 / (len(form) - 1)) if len(form) > 1 and function_words.isdisjoint(form) else 1
    factor *= 1 - COPY_PENALTY * sum(word in translation for word in form) / len(form)
    return factor * (LISTED_FACTOR if form[0] in stop_list else 1)


def ranked(
    pairs: Sequence[AlignedPair],
    candidates: Sequence[Candidate],
    function_words: Sequence[set[str]],
    stop_list: Collection[str],
) -> list[tuple[float, Candidate]]:
    """The candidates that may be terms, best first, with their scores. Each keeps only its steady translations."""
    candidates = [each for each in candidates if len(each.translations[0].occurrences) >= LEAST_COUNT]
    if not candidates:
        return []
    frequencies, scored = _target_frequencies(pairs, candidates, function_words[1]), []
    candidates = _without_fragments(candidates)
    for candidate, noun in zip(candidates, _noun_probabilities(pairs, candidates, function_words), strict=True):
        dice = partial(_dice, candidate, frequencies=frequencies)
        steady = [each for each in candidate.translations if len(each.occurrences) >= LEAST_COUNT]
        steady = sorted((each for each in steady if dice(each) >= LEAST_DICE), key=dice, reverse=True)
        if steady and dice(steady[0]) >= 2 * LEAST_DICE:
            candidate = replace(candidate, translations=steady)
            score = math.log(len(steady[0].occurrences)) * noun * _shape(candidate, function_words[0], stop_list)
            score *= math.sqrt(dice(steady[0]) * min(_burstiness(candidate, len(pairs)), MOST_BURSTINESS))
            scored.append((float(score) * _independence(pairs, candidate, function_words), candidate))
    return sorted(scored, key=lambda item: (-item[0], item[1].forms[0]))
