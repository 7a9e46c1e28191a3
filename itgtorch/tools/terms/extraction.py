"""From a parallel corpus to its ranked terms."""

from collections import Counter
from collections.abc import Iterable, Sequence
from sys import intern
from typing import NamedTuple

import numpy as np
import stopwordsiso
from tqdm.auto import tqdm

from itgtorch.aligner.aligner import Aligner, lexicon_for
from itgtorch.aligner.words import alignable
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.pairs import chunks
from itgtorch.tools.terms.candidates import Candidate, Occurrence, find_candidates, phrase_at
from itgtorch.tools.terms.ranking import ranked
from itgtorch.tools.terms.term import Term
from itgtorch.tools.terms.word_classes import AlignedPair, function_words, language_of
from itgtorch.tools.terms.words import joined, words_of

Sentence = str | Sequence[str]  # raw text, or words

PAIRS_AT_ONCE = 10_000
EXAMPLE_WORDS = 15  # the best length of an example
MOST_ALTERNATIVES = 3


class TermList(NamedTuple):
    terms: list[Term]
    languages: list[str | None]  # as far as they were recognised


def aligned_pairs(sentences: Iterable[tuple[Sentence, Sentence]], aligner: Aligner) -> list[AlignedPair]:
    """The distinct pairs, less those that are untranslated or cannot be aligned."""
    distinct: dict[tuple[str, str], SentencePair] = {}
    for source, target in sentences:
        texts = _text(source), _text(target)
        is_new = texts[0] != texts[1] and texts not in distinct
        if is_new and alignable(pair := SentencePair(words_of(source), words_of(target))):
            distinct[texts] = pair
    if not distinct:
        return []
    progress, result = len(distinct) > PAIRS_AT_ONCE, []
    if aligner.lexicon is None:
        lexicon = lexicon_for(aligner, distinct.values(), progress=progress)
        aligner = Aligner(aligner.model, lexicon, compiled=aligner.compiled)
    for some in chunks(tqdm(distinct.items(), desc="aligning", unit="pair", disable=not progress), PAIRS_AT_ONCE):
        for (texts, pair), links in zip(some, aligner.align([pair for _, pair in some]), strict=True):
            source, target = ([intern(word.lower()) for word in words] for words in pair)
            array = np.array(list(links), np.int16).reshape(-1, 2)
            result.append(AlignedPair(texts, (pair.source, pair.target), (source, target), array))
    return result


def _text(sentence: Sentence) -> str:
    return " ".join(sentence.split() if isinstance(sentence, str) else sentence)


def _citation_form(pairs: Sequence[AlignedPair], occurrences: list[Occurrence], side: int) -> list[Occurrence]:
    """Those of `occurrences` that have the shortest of the common forms, which is usually the singular."""
    forms = [phrase_at(pairs[each.pair], side, each.span(side)) for each in occurrences]
    counts = Counter(forms)
    common = (form for form, count in counts.most_common() if 4 * count >= max(counts.values()))
    chosen = min(common, key=lambda form: len("".join(form)))
    return [each for each, form in zip(occurrences, forms, strict=True) if form == chosen]


def _spelling(pairs: Sequence[AlignedPair], occurrences: list[Occurrence], side: int) -> str:
    """The usual one. Capitals count for less, since they may be those of a heading or of a sentence's start."""
    weights: dict[str, float] = {}
    for each in occurrences:
        start, end = each.span(side)
        words = pairs[each.pair].words[side][start:end]
        weight = 0.5 ** sum(word[0].isupper() for word in words) * (0.1 if start == 0 and words[0][0].isupper() else 1)
        weights[joined(words)] = weights.get(joined(words), 0) + weight
    return max(weights, key=weights.__getitem__)


def _term(pairs: Sequence[AlignedPair], candidate: Candidate, score: float) -> Term:
    first, *others = candidate.translations
    shown = _citation_form(pairs, _citation_form(pairs, first.occurrences, 0), 1)
    example = min((pairs[each.pair] for each in shown), key=lambda pair: abs(len(pair.words[0]) - EXAMPLE_WORDS))
    alternatives = tuple(
        (_spelling(pairs, _citation_form(pairs, each.occurrences, 1), 1), len(each.occurrences))
        for each in others[:MOST_ALTERNATIVES]
    )
    source, target = (_spelling(pairs, shown, side) for side in (0, 1))
    return Term(source, target, len(first.occurrences), len(candidate.occurrences), score, alternatives, example.texts)


def extract_terms(pairs: Sequence[AlignedPair], top: int) -> TermList:
    """The `top` terms of the source language, best first."""
    languages = [language_of(pairs, side) for side in (0, 1)]
    functional = function_words(pairs, languages)
    stop_list = stopwordsiso.stopwords(languages[0]) if languages[0] else set()
    best = ranked(pairs, find_candidates(pairs, functional), functional, stop_list)[:top]
    return TermList([_term(pairs, candidate, score) for score, candidate in best], languages)
