"""From text to the plain words that systems vote on, and back to text with its case and spacing."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import regex

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}"
_LETTER = rf"(?:(?![{_UNSPACED}])\w)"
# A word keeps its apostrophes, and a number its separators. Any other visible character stands alone.
_TOKEN = regex.compile(rf"(?:\p{{L}}\.){{2,}}|{_LETTER}+(?:(?:['’]|(?<=\d)[.,:](?=\d)){_LETTER}+)*|\.{{2,}}|(?=\S)\X")
_PLAIN_QUOTES = str.maketrans("‘’“”", "''\"\"")
_SENTENCE_ENDS = frozenset(".!?…")
_EDGE = ""  # stands before the first word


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


class Restorer:
    """Writes words the way that one segment's systems wrote them, in the longest context that any of them shares."""

    def __init__(self, hypotheses: Sequence[Sequence[Token]], weights: Sequence[float]) -> None:
        self._seen: dict[tuple[str, ...], list[tuple[Token, float]]] = defaultdict(list)
        self._inside: dict[str, list[tuple[Token, float]]] = defaultdict(list)  # other than at a sentence's start
        for tokens, weight in zip(hypotheses, weights, strict=True):
            words = (_EDGE, _EDGE, *(token.word for token in tokens))
            for index, token in enumerate(tokens):
                for start in range(index, index + 3):
                    self._seen[words[start : index + 3]].append((token, weight))
                if index and words[index + 1] not in _SENTENCE_ENDS:
                    self._inside[token.word].append((token, weight))

    def __call__(self, words: Sequence[str]) -> str:
        padded, pieces = (_EDGE, _EDGE, *words), []
        for index, word in enumerate(words):
            previous = padded[index + 1]
            if seen := self._seen.get(padded[index : index + 3]) or self._seen.get((previous, word)):
                form, space = _elect(seen, "form"), _elect(seen, "space_before")
            else:
                form, space = self._form_alone(previous, word), self._space_between(previous, word)
            pieces.append(f" {form}" if space and index else form)
        return "".join(pieces)

    def _form_alone(self, previous: str, word: str) -> str:
        form = _elect(self._inside.get(word) or self._seen.get((word,), []), "form") or word
        if previous == _EDGE or previous in _SENTENCE_ENDS:
            cased = any(token.form != token.form.lower() for seen in self._seen.values() for token, _ in seen)
            return form[0].title() + form[1:] if cased and form.islower() else form
        return form

    def _space_between(self, previous: str, word: str) -> bool:
        """A mark clings where it mostly does. Two words touch only in a script that has no spaces."""
        after = _elect(self._seen.get((previous,), []), "space_after") is not False
        before = _elect(self._seen.get((word,), []), "space_before") is not False
        if _is_mark(previous) or _is_mark(word):
            return (after or not _is_mark(previous)) and (before or not _is_mark(word))
        return after or before or not regex.search(f"[{_UNSPACED}]", previous + word)


def _elect(seen: Sequence[tuple[Token, float]], field: str) -> Any:
    """The value of a field that has the most weight, or None."""
    votes: dict[Any, float] = defaultdict(float)
    for token, weight in seen:
        votes[getattr(token, field)] += weight
    return max(votes, key=votes.__getitem__, default=None)
