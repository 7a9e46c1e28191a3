"""From text to the plain words that systems vote on, and back to text with its case and spacing."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import regex

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}"
_LETTER = rf"(?:(?![{_UNSPACED}])\w)"
# A word keeps its apostrophes, and a number its separators. Any other visible character stands alone.
_TOKEN = regex.compile(rf"(?:\p{{L}}\.){{2,}}|{_LETTER}+(?:(?:['’]|(?<=\d)[.,:](?=\d)){_LETTER}+)*|\.{{2,}}|(?=\S)\X")
_PLAIN_QUOTES = str.maketrans("‘’“”", "''\"\"")
_SENTENCE_ENDS = frozenset(".!?…")
_EDGE = ""  # stands before the first word and after the last


class Token(NamedTuple):
    word: str  # lower-cased, with plain quotation marks
    form: str  # as written
    space_before: bool
    space_after: bool


def tokenize(text: str) -> list[Token]:
    text = f" {' '.join(text.split())} "
    return [
        Token(
            found[0].lower().translate(_PLAIN_QUOTES),
            found[0],
            text[found.start() - 1] == " ",
            text[found.end()] == " ",
        )
        for found in _TOKEN.finditer(text.replace(" ", "\n"))  # unlike a space, a newline takes no combining mark
    ]


def words_of(text: str | Sequence[str]) -> tuple[str, ...]:
    """The words of a text as a network holds them. Words that are already split are left alone."""
    return tuple(token.word for token in tokenize(text)) if isinstance(text, str) else tuple(text)


def _is_mark(word: str) -> bool:
    return not any(character.isalnum() for character in word)


def _starts_sentence(previous: str) -> bool:
    return previous == _EDGE or previous in _SENTENCE_ENDS


def _shared_context(ours: Sequence[str], i: int, theirs: Sequence[str], j: int) -> int:
    """How many words agree around ours[i] and theirs[j]. Both sequences have `_EDGE` at their ends."""
    count = 0
    for step in (-1, 1):
        offset = step
        while ours[i + offset] == theirs[j + offset]:
            count += 1
            if ours[i + offset] == _EDGE:
                break
            offset += step
    return count


class _Use(NamedTuple):
    system: int
    position: int  # in its system's words, after the `_EDGE`
    previous: str
    token: Token


class Restorer:
    """Writes words the way that most of one segment's systems wrote them.

    The systems vote equally: one that chooses good words need not be good at capitals.
    """

    def __init__(self, hypotheses: Sequence[Sequence[Token]]) -> None:
        self._words = [(_EDGE, *(token.word for token in tokens), _EDGE) for tokens in hypotheses]
        self._uses: dict[str, list[_Use]] = defaultdict(list)
        for system, tokens in enumerate(hypotheses):
            for position, token in enumerate(tokens, 1):
                self._uses[token.word].append(_Use(system, position, self._words[system][position - 1], token))
        self._cased = any(token.form != token.form.lower() for tokens in hypotheses for token in tokens)
        self._undisputed: dict[tuple[str, str], str] = {}  # by (previous word, word)

    def __call__(self, words: Sequence[str]) -> str:
        padded = (_EDGE, *words, _EDGE)
        pieces = [
            self._undisputed.get(pair) or self._write(padded, i) for i, pair in enumerate(pairwise(padded[:-1]), 1)
        ]
        return "".join(pieces).lstrip(" ")

    def _write(self, words: Sequence[str], index: int) -> str:
        """The word at `index`, with the space before it, if any."""
        previous, word = words[index - 1], words[index]
        uses = self._uses.get(word, [])
        alike = [use for use in uses if _starts_sentence(use.previous) == _starts_sentence(previous)]
        forms = [(use, use.token.form) for use in alike or uses]
        spaces = [(use, " " * use.token.space_before) for use in uses if use.previous == previous]
        form = self._elect(forms, words, index) if forms else word
        if not alike and self._cased and _starts_sentence(previous) and form.islower():
            form = form[0].title() + form[1:]
        written = (self._elect(spaces, words, index) if spaces else " " * self._are_apart(previous, word)) + form
        if all(len({choice for _, choice in choices}) <= 1 for choices in (forms, spaces)):
            self._undisputed[previous, word] = written
        return written

    def _elect(self, choices: Sequence[tuple[_Use, str]], words: Sequence[str], index: int) -> str:
        """Each system votes with its use of the word in the most similar context, which also breaks ties."""
        if len({choice for _, choice in choices}) == 1:
            return choices[0][1]
        ballots: dict[int, str] = {}
        for use, choice in sorted(
            choices, key=lambda each: -_shared_context(words, index, self._words[each[0].system], each[0].position)
        ):
            ballots.setdefault(use.system, choice)
        return Counter(ballots.values()).most_common(1)[0][0]

    def _are_apart(self, previous: str, word: str) -> bool:
        """For new neighbours. A mark clings where it mostly does; words touch only in a script without spaces."""
        after = _mostly([use.token.space_after for use in self._uses.get(previous, ())])
        before = _mostly([use.token.space_before for use in self._uses.get(word, ())])
        if _is_mark(previous) or _is_mark(word):
            return (after or not _is_mark(previous)) and (before or not _is_mark(word))
        return (after and before) or not regex.search(f"[{_UNSPACED}]", previous + word)


def _mostly(votes: Sequence[bool]) -> bool:
    return 2 * sum(votes) >= len(votes)
