"""A language-independent tokeniser for raw text, and a test for text that needs it."""

import re
from collections.abc import Sequence
from functools import cache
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
def _pattern() -> Any:
    import regex

    return regex.compile(_TOKEN)


def tokenize(text: str) -> tuple[list[str], Spans]:
    """The words of raw text in NFC, and their offsets in the text as given.

    Punctuation is split off, except a hyphen or apostrophe inside a word and a separator inside a number.
    Scripts written without spaces are split into characters. URLs, inline tags, entities and placeholders stay whole.

    >>> tokenize("It's 3.5 km, isn't it?")[0]
    ["It's", '3.5', 'km', ',', "isn't", 'it', '?']
    """
    offsets = [match.span() for match in _pattern().finditer(text)]
    return [normalize("NFC", text[start:end]) for start, end in offsets], Spans(text, offsets)


def looks_untokenized(sentences: Sequence[str], translated_words: Sequence[int] = ()) -> bool:
    """Whether many sentences have punctuation stuck to a word, or are not split though their script has no spaces.

    `translated_words` are the lengths of their translations, which show that a short sentence is more than a word.
    """

    def is_raw(text: str, others: int) -> bool:
        is_unsplit = _UNSPACED_RUN.search(text) and 2 * len(text.split()) <= others
        return bool(is_unsplit or _STUCK_PUNCTUATION.search(text.strip()) or _LONG_UNSPACED_RUN.search(text))

    return sum(map(is_raw, sentences, translated_words or [2] * len(sentences))) > 0.4 * len(sentences)
