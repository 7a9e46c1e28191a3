"""A language-independent tokeniser for raw text, and a test for text that needs it."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any
from unicodedata import normalize

from itgtorch.corpus.alignment import Spans

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_TOKEN = rf"""(?x)
      (?:https?://|www\.) [^\s<>"]* [\w/]
    | (?=[{_UNSPACED}]) \X
    | [\p{{Katakana}}ー] [\p{{Katakana}}ー\p{{M}}]*
    | (?&letter)+ (?: (?: [-'’\u00ad] | (?<=\d) [.,:] (?=\d) ) (?&letter)+ )*
    | \.{{2,}} | -{{2,}}
    | (?![\s\p{{C}}]) \X
    (?(DEFINE) (?<letter> (?![{_UNSPACED}\p{{Katakana}}]) \w ))
"""
_STUCK_PUNCTUATION = re.compile(r"[^\W\d_]{2}[,;:!?，。、！？।،؟](?: |$)|[^\W\d_]{2}\.$|[\u3040-\u9fff][，。、]")
_LONG_UNSPACED_RUN = re.compile(r"[\u3040-\u9fff]{12}|[\u0e00-\u0eff]{30}")


@cache
def _pattern() -> Any:
    import regex

    return regex.compile(_TOKEN)


def tokenize(text: str) -> tuple[list[str], Spans]:
    """The words of raw text in NFC, and their offsets in the text as given.

    Punctuation is split off, except a hyphen or apostrophe inside a word and a separator inside a number.
    Scripts written without spaces are split into characters.

    >>> tokenize("It's 3.5 km, isn't it?")[0]
    ["It's", '3.5', 'km', ',', "isn't", 'it', '?']
    """
    offsets = [match.span() for match in _pattern().finditer(text)]
    return [normalize("NFC", text[start:end]) for start, end in offsets], Spans(text, offsets)


def looks_untokenized(sentences: Sequence[str]) -> bool:
    """Whether most sentences have punctuation stuck to a word, or long runs of a script that has no spaces."""
    raw = sum(bool(_STUCK_PUNCTUATION.search(text.strip()) or _LONG_UNSPACED_RUN.search(text)) for text in sentences)
    return raw > 0.4 * len(sentences)
