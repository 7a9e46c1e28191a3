"""Candidate terms: the recurring phrases of the source, each with the target phrases that the links give it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from itgtorch.tools.terms.word_classes import AlignedPair, is_word
from itgtorch.tools.terms.words import is_unspaced

Phrase = tuple[str, ...]  # in lower case
Span = tuple[int, int]

MOST_WORDS = (4, 6)  # of a term, and of its translation
LONGEST_ENDING = 3  # letters, by which two forms of a word may differ


class Occurrence(NamedTuple):
    pair: int
    source: Span
    target: Span | None  # None unless the links give the source span a phrase of its own

    def span(self, side: int) -> Span:
        """Empty for a target that it lacks."""
        return (self.target or (0, 0)) if side else self.source


@dataclass
class Translation:
    """A target phrase in all its forms, and where a candidate is translated so."""

    forms: list[Phrase] = field(default_factory=list)
    occurrences: list[Occurrence] = field(default_factory=list)


@dataclass
class Candidate:
    """A source phrase in all its forms. Its most frequent translation comes first."""

    forms: list[Phrase]
    occurrences: list[Occurrence]
    translations: list[Translation]


def phrase_at(pair: AlignedPair, side: int, span: Span) -> Phrase:
    return tuple(pair.keys[side][span[0] : span[1]])


def spans(keys: Sequence[str], function_words: set[str], most_words: int) -> Iterator[Span]:
    """The runs of words that neither start nor end with a function word."""
    for start, first in enumerate(keys):
        if first not in function_words:
            for end in range(start, min(start + most_words, len(keys))):
                if not is_word(keys[end]):
                    break
                if keys[end] not in function_words:
                    yield start, end + 1


def _translated(span: Span, keys: list[str], partners: list[list[list[int]]], function_words: set[str]) -> Span | None:
    """The target span from the first to the last linked content word, if none of its words is linked elsewhere."""
    linked = [j for own in partners[0][span[0] : span[1]] for j in own if keys[j] not in function_words]
    if not linked or max(linked) - min(linked) >= MOST_WORDS[1]:
        return None
    for j in range(min(linked), max(linked) + 1):
        if not is_word(keys[j]) or any(not span[0] <= i < span[1] for i in partners[1][j]):
            return None
    return min(linked), max(linked) + 1


def are_forms_of_one_phrase(one: Phrase, other: Phrase) -> bool:
    """Whether their words differ only in short endings."""

    def are_alike(word: str, other: str) -> bool:
        stem = max(3, len(word) - LONGEST_ENDING, len(other) - LONGEST_ENDING)
        return word == other or (word[:stem] == other[:stem] and not is_unspaced(word))

    return len(one) == len(other) and all(map(are_alike, one, other))


def _translations(pairs: Sequence[AlignedPair], occurrences: list[Occurrence]) -> list[Translation]:
    by_form: dict[Phrase, list[Occurrence]] = defaultdict(list)
    for each in occurrences:
        if each.target:
            by_form[phrase_at(pairs[each.pair], 1, each.target)].append(each)
    groups: dict[Phrase, list[Translation]] = defaultdict(list)
    for form in sorted(by_form, key=lambda form: -len(by_form[form])):
        alike = groups[_beginnings(form)]
        if (own := next((each for each in alike if are_forms_of_one_phrase(each.forms[0], form)), None)) is None:
            alike.append(own := Translation())
        own.forms.append(form)
        own.occurrences += by_form[form]
    return sorted((each for alike in groups.values() for each in alike), key=lambda each: -len(each.occurrences))


def _beginnings(phrase: Phrase) -> Phrase:
    """The same for all its forms."""
    return tuple(word[:3] for word in phrase)


def _occurrences(pairs: Sequence[AlignedPair], function_words: Sequence[set[str]]) -> dict[Phrase, list[Occurrence]]:
    """Of the words and the recurring phrases of the source. Most phrases occur once, and would fill the memory."""

    def phrases(pair: AlignedPair) -> Iterator[tuple[Span, Phrase]]:
        return ((span, phrase_at(pair, 0, span)) for span in spans(pair.keys[0], function_words[0], MOST_WORDS[0]))

    counts = Counter(hash(phrase) for pair in pairs for _, phrase in phrases(pair))
    found: dict[Phrase, list[Occurrence]] = defaultdict(list)
    for index, pair in enumerate(pairs):
        partners = [pair.partners(0), pair.partners(1)]
        for span, phrase in phrases(pair):
            if len(phrase) == 1 or counts[hash(phrase)] > 1:
                target = _translated(span, pair.keys[1], partners, function_words[1])
                found[phrase].append(Occurrence(index, span, target))
    return found


def find_candidates(pairs: Sequence[AlignedPair], function_words: Sequence[set[str]]) -> list[Candidate]:
    """Two phrases are one candidate if they are alike, and their most frequent translations are alike too."""
    groups: dict[Phrase, list[Candidate]] = defaultdict(list)
    for form, occurrences in sorted(_occurrences(pairs, function_words).items(), key=lambda item: -len(item[1])):
        if translations := _translations(pairs, occurrences):
            alike = groups[_beginnings(form)]
            for other in alike:
                if are_forms_of_one_phrase(other.forms[0], form) and are_forms_of_one_phrase(
                    other.translations[0].forms[0], translations[0].forms[0]
                ):
                    other.forms.append(form)
                    other.occurrences += occurrences
                    break
            else:
                alike.append(Candidate([form], occurrences, translations))
    candidates = [each for alike in groups.values() for each in alike]
    for candidate in candidates:
        if len(candidate.forms) > 1:
            candidate.translations = _translations(pairs, candidate.occurrences)
    return candidates
