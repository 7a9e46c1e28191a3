"""A language-independent tokeniser for raw text, and a test for text that needs it."""

import re
from collections.abc import Container, Sequence
from functools import cache
from itertools import accumulate
from typing import Any
from unicodedata import normalize

from itgtorch.corpus.alignment import Spans

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_CJK_PUNCTUATION = r"\u3000-\u3004\u3008-\u3020\u30fb\uff01-\uff0f\uff1a-\uff20\uff3b-\uff40\uff5b-\uff65“”‘…"
_ATTRIBUTE = r"""\s++[\w:.-]++\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+'|[^\s"'<>]+)"""
_TOKEN = rf"""(?x)
      (?:https?://|www\.) [^\s<>"{_CJK_PUNCTUATION}]* [\w/]
    | </? [A-Za-z0-9] [\w:.-]*+ (?: (?:{_ATTRIBUTE}) (?:{_ATTRIBUTE} | \s++[\w-]++)* )? \s*+ /?>    # <b>, <a href="x">
    | & (?: [A-Za-z]{{2,8}} | \#\d{{1,7}} | \#[xX][0-9A-Fa-f]{{1,6}} ) ;                             # &amp;
    | \{{\{{ \ ? [\w.]+ \ ? \}}\}} | [$%]? \{{ [\w.]*+ (?: [:!] [^\s{{}}]+ )? \}}                      # {{count}}
    | (?<!\d) % (?: \d+\$ | \(\w+\) )? [-+0]? \d* (?:\.\d+)? l{{0,2}} [sdifuxr@] (?![A-Za-z])          # %s, %1$d
    | (?=[{_UNSPACED}]) \X
    | [\p{{Katakana}}ー] [\p{{Katakana}}ー\p{{M}}]*
    | (?&letter)+ (?: (?: [-'’\u00ad] | (?<=\d) [.,:] (?=\d) ) (?&letter)+ )*
    | \.{{2,}} | -{{2,}}
    | (?![\s\p{{C}}]) \X
    (?(DEFINE) (?<letter> (?![{_UNSPACED}\p{{Katakana}}]) \w ))
"""
_STUCK_PUNCTUATION = re.compile(r"[^\W\d_]{2}[,;:!?，。、！？।،؟](?: |$)|[^\W\d_]{2}\.$|[\u3040-\u9fff][，。、]")
_UNSPACED_RUN = re.compile(r"[\u3040-\u9fff\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]{2}")
_LONG_UNSPACED_RUN = re.compile(r"[\u3040-\u9fff]{12}|[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]{30}")


@cache
def _pattern(text: str) -> Any:
    import regex

    return regex.compile(text)


def tokenize(text: str, by_dictionary: bool = False) -> tuple[list[str], Spans]:
    """The words of raw text in NFC, and their offsets in the text as given.

    Punctuation is split off, except a hyphen or apostrophe inside a word and a separator inside a number.
    URLs, inline tags, entities and placeholders stay whole. Scripts written without spaces are split into characters,
    or with `by_dictionary` into the words that ICU finds.

    >>> tokenize("It's 3.5 km, isn't it?")[0]
    ["It's", '3.5', 'km', ',', "isn't", 'it', '?']
    """
    offsets = [match.span() for match in _pattern(_TOKEN).finditer(text)]
    if by_dictionary and (joints := _joints(text)):
        starts, ends = ([span[side] for span in offsets if span[side] not in joints] for side in (0, 1))
        offsets = list(zip(starts, ends, strict=True))
    return [normalize("NFC", text[start:end]) for start, end in offsets], Spans(text, offsets)


def _joints(text: str) -> set[int]:
    """The places between two characters of one word, in the scripts that have no spaces."""
    joints: set[int] = set()
    for run in _pattern(rf"(?:(?=[{_UNSPACED}])\X){{2,}}").finditer(text):
        from icu4py.breakers import WordBreaker

        ends = accumulate(map(len, WordBreaker(run[0], "und")), initial=run.start())
        joints |= set(range(*run.span())).difference(ends)
    return joints


def grapheme_boundaries(text: str) -> Container[int]:
    """The places between what a reader sees as characters."""
    if text.isascii():
        return range(len(text) + 1)
    return {0, *(match.end() for match in _pattern(r"\X").finditer(text))}


def looks_untokenized(sentences: Sequence[str], translated_words: Sequence[int] = ()) -> bool:
    """Whether many sentences have punctuation stuck to a word, or are not split though their script has no spaces.

    `translated_words` are the lengths of their translations, which show that a short sentence is more than a word.
    """

    def is_raw(text: str, others: int) -> bool:
        is_unsplit = _UNSPACED_RUN.search(text) and 2 * len(text.split()) <= others
        return bool(is_unsplit or _STUCK_PUNCTUATION.search(text.strip()) or _LONG_UNSPACED_RUN.search(text))

    return sum(map(is_raw, sentences, translated_words or [2] * len(sentences))) > 0.4 * len(sentences)
