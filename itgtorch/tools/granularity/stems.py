"""Where stems come from: the user's file, Snowball, or the unsupervised segmenter."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from unicodedata import normalize

from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.readers.reader import sample
from itgtorch.corpus.streams import PathLike
from itgtorch.corpus.text import TextFile, in_step, is_blank, split_words
from itgtorch.errors import InputError
from itgtorch.tools.granularity.segmenter import Segmenter

Stems = PathLike | Callable[[str], str]
_SentenceStemmer = Callable[[Sequence[str]], list[str]]

_LANGUAGE_CODES = """
    ar:arabic ca:catalan cs:czech da:danish de:german el:greek en:english eo:esperanto es:spanish et:estonian eu:basque
    fa:persian fi:finnish fr:french ga:irish hi:hindi hu:hungarian hy:armenian id:indonesian it:italian lt:lithuanian
    ne:nepali nl:dutch no:norwegian pl:polish pt:portuguese ro:romanian ru:russian sr:serbian sv:swedish ta:tamil
    tr:turkish yi:yiddish
"""


def _by_word(stem: Callable[[str], str]) -> _SentenceStemmer:
    cached = cache(lambda word: stem(word) or word)
    return lambda words: [cached(word) for word in words]


def _snowball(name: str) -> Callable[[str], str]:
    import snowballstemmer

    language = dict(entry.split(":") for entry in _LANGUAGE_CODES.split()).get(name.lower(), name.lower())
    if language not in snowballstemmer.algorithms():
        raise InputError(
            f"{name!r} is not a file of stems, 'unsupervised', or one of Snowball's languages: "
            + ", ".join(snowballstemmer.algorithms())
        )
    stemmer = snowballstemmer.stemmer(language)
    return lambda word: stemmer.stemWord(word.lower())


def _word_list(file: TextFile) -> Callable[[str], str]:
    stems = {}
    for number, line in enumerate(file, 1):
        if not is_blank(line):
            if len(cells := split_words(normalize("NFC", line))) != 2:
                raise InputError(f"{file.name}, line {number}: expected a word, a tab and its stem")
            stems[cells[0]] = cells[1]
    return lambda word: stems.get(word) or stems.get(word.lower(), word)


def _stemmed_text(file: TextFile, sentences: Iterable[Sequence[str]]) -> _SentenceStemmer:
    """Keeps each word's first stem, and whole only the sentences where context gives a word another."""
    usual: dict[str, str] = {}
    unusual: dict[tuple[str, ...], list[str]] = {}
    for number, (words, line) in enumerate(in_step(("the corpus", sentences), (file.name, file)), 1):
        stems = split_words(normalize("NFC", line))
        if words and len(stems) != len(words):
            raise InputError(f"{file.name}, line {number}: {len(stems)} stems for {len(words)} words")
        if words and [usual.setdefault(word, stem) for word, stem in zip(words, stems, strict=True)] != stems:
            unusual[tuple(words)] = stems
    return lambda words: unusual.get(tuple(words)) or [usual.get(word, word) for word in words]


def _stemmer(stems: Stems | None, sentences: Iterable[Sequence[str]], encoding: str | None) -> _SentenceStemmer:
    if stems is None:
        return list
    if callable(stems):
        return _by_word(stems)
    if stems == "unsupervised":
        return _by_word(Segmenter(word for words in sentences for word in words).stem)
    if isinstance(stems, str) and stems != "-" and (os.path.isdir(stems) or not os.path.exists(stems)):
        return _by_word(_snowball(stems))
    file = TextFile(stems, encoding)
    head = sample(file)
    is_list = 2 * sum("\t" in line.strip() and len(split_words(line)) == 2 for line in head) > len(head)
    return _by_word(_word_list(file)) if is_list else _stemmed_text(file, sentences)


class Stemmer:
    """Replaces the words of a pair, on one side or on both, by their stems. `pairs` is the list or `Corpus` it is for.

    Each of `source` and `target` is None, a Snowball language, "unsupervised", a function from word to stem, or a
    file: of `word<TAB>stem` lines, or that side of `pairs` in stems, line for line and word for word.
    """

    def __init__(
        self,
        pairs: Iterable[SentencePair | Sequence[Sequence[str]]] = (),
        source: Stems | None = None,
        target: Stems | None = None,
        *,
        encoding: str | None = None,
    ) -> None:
        self._source = _stemmer(source, (words for words, _ in pairs), encoding)
        self._target = _stemmer(target, (words for _, words in pairs), encoding)

    def __call__(self, pair: SentencePair | Sequence[Sequence[str]]) -> SentencePair:
        source, target = pair
        tags = (pair.source_tags, pair.target_tags) if isinstance(pair, SentencePair) else (None, None)
        return SentencePair(self._source(source), self._target(target), *tags)
