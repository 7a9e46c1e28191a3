"""Cutting a paragraph into sentences.

A sentence can end only at a terminal mark before a space, or at one of a script that has no spaces, so no word is ever
cut. `sentencex` knows each language's abbreviations. It is asked about one full stop at a time, since it would not
cut between two quotation marks or brackets.
"""

from functools import lru_cache

import regex
from sentencex import segment

# Where a side's language is not known, the one of these whose abbreviations spare the most cuts is taken.
LIKELY_LANGUAGES = ("en", "de", "fr", "es", "it", "pt", "nl", "pl", "ru", "da", "fi")
TRIAL_CHARACTERS, CONTEXT = 30_000, 40

_END = regex.compile(
    r"""(?x)
      (?<marks> [。｡！？][。！？!?]*+ | ．(?!\d) | (?<=[\p{Han}\p{Hiragana}\p{Katakana}]) [!?]++ (?=[^\x00-\x7f]) )
      (?<closers> (?: [\p{Pe}’] | ["”](?=\s|$) | ”(?!(?<!“[^”]{0,999}”)[!-~]) )*+ )
    | (?<marks> [\p{Sentence_Terminal}…]++ | (?<=\p{Greek}) [;\u037e] )
      (?<closers> (?: [\p{Pe}\p{Pi}\p{Pf}"'] | \s[»›](?!\w) )*+ )
      (?: \s? \^? \[\d{1,3}\] (?= \s+\P{Ll} | \s*$ ) | [¹²³⁰⁴-⁹]++ )*+    # the marks of footnotes
      (?= \s )
    """
)
_ENDED = regex.compile(r"""(?r)[\p{Sentence_Terminal}…:：][\p{Pe}\p{Pi}\p{Pf}"'\s]*$""")
_LAST_WORD = regex.compile(r"(?r)(?:(\w+)\s+)?[^\w\s]*([^\s\p{Ps}\p{Pi}\"]*)$")
_NEXT_WORD = regex.compile(r"[^\w]*(\w*\.?)")
_NUMBERING = regex.compile(r"\W*(?:(?:\p{L}+\s)?(?:\d+|\p{Lu})(?:\.\d+)+|\d{1,3}|[A-Za-z]|[IVXivx]+)")
_LABEL = regex.compile(r"(?i)(?:chapter|kapitel|chapitre|cap[ií]tulo|capitolo|appendix|anhang|table|figure)\s\w{1,4}")
_GOES_ON = regex.compile(r"\s*[,;:，、\p{Pe}]|[とっ]")  # the last two quote what came before, in Japanese
_BEFORE_GERMAN_ORDINALS = frozenset(
    "der die das dem den des am im vom zum zur beim ins jeden jeder ihrem seinem".split()
)
# An abbreviation that often ends a sentence does so before a word that often starts one.
_OFTEN_LAST = frozenset("Co Corp Inc Ltd Jr etc usw".split())
_OFTEN_FIRST = frozenset("The This These It He She We They You If Der Die Das Dies Es Er Sie Wir Wenn".split())
# Common words that the library takes for abbreviations, such as those of American states.
_NOT_ABBREVIATIONS = frozenset("no me it is in or us ok oh hi mm may man ill miss wash sat sun art mich so".split())
_WORD_CHARACTER = regex.compile(r"\w")


def has_final_mark(text: str) -> bool:
    """Whether it ends as a sentence does, or with a colon."""
    return bool(_ENDED.match(text))


def has_sentence_end(text: str) -> bool:
    return bool(_END.search(text + " "))


@lru_cache(1 << 16)
def _is_abbreviation(language: str, word: str, following: str) -> bool:
    return not any(
        part.rstrip().endswith(f"{word}.") for part in list(segment(language, f"so {word}. {following} x"))[:-1]
    )


def _ends_sentence(language: str, text: str, start: int, end: regex.Match) -> bool:
    before, after = text[max(start, end.start() - CONTEXT) : end.start()], text[end.end() : end.end() + CONTEXT]
    following = _NEXT_WORD.match(after)[1]
    if not following or _GOES_ON.match(after) or not _WORD_CHARACTER.search(before):
        return False
    if end["marks"] != "." or end["closers"]:
        return not (following[0].islower() and (end["closers"] or end["marks"][-1] in ".…!?"))
    if end.start() - start < CONTEXT and (_NUMBERING.fullmatch(before) or _LABEL.fullmatch(before.strip())):
        return False
    previous, word = _LAST_WORD.match(before).groups("")
    if word.isdigit():
        is_german_ordinal = language == "de" and len(word) < 3 and previous.lower() in _BEFORE_GERMAN_ORDINALS
        if is_german_ordinal or following[0].islower():
            return False
    is_word = word.lower() in _NOT_ABBREVIATIONS or regex.search(r"\w['’]\w", word)
    if is_word or (word == "I" and previous.islower()):
        return not following[0].isdigit()
    if len(word) == 1 and word.isupper():  # an initial
        return following in _OFTEN_FIRST
    if word in _OFTEN_LAST and following in _OFTEN_FIRST:
        return True
    if regex.match(r"\s*[(\[]\d+[)\]]", after):  # a citation, as in "Berg a kol. [2015]"
        return False
    return not _is_abbreviation(language, word, following)


def sentence_spans(text: str, language: str) -> list[tuple[int, int]]:
    """They leave out nothing but white space. `language` is a code such as "de", "de-DE" or "pt_BR"."""
    language, cuts = regex.split("[-_]", language.lower())[0], [0]
    for end in _END.finditer(text):
        if _ends_sentence(language, text, cuts[-1], end):
            cuts.append(end.end())
    parts = ((start, text[start:end]) for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True))
    return [(at + len(part) - len(part.lstrip()), at + len(part.rstrip())) for at, part in parts if part.strip()]


def likeliest_language(text: str) -> str:
    return min(LIKELY_LANGUAGES, key=lambda each: len(sentence_spans(text[:TRIAL_CHARACTERS], each)))
