"""Joining the lines of a wrapped paragraph, so that each word is whole again."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import regex

from itgtorch.tools.documents.blocks import Block

UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}ー"
SOFT_HYPHEN = "\u00ad"
_IS_UNSPACED, _IS_WIDE_MARK = regex.compile(f"[{UNSPACED}]"), regex.compile(r"[\u3000-\u303f\u30fb\uff01-\uff65]")
_SCRIPT_CHANGE = regex.compile(rf"[{UNSPACED}]( ?)[A-Za-z0-9]")
_WORD = regex.compile(r"[\p{L}\p{M}]+(?:[-‐][\p{L}\p{M}]+)*")
_BEFORE_HYPHEN, _LETTERS = regex.compile(r"(?r)([\p{L}\p{M}]+)[-‐]$"), regex.compile(r"[\p{L}\p{M}]+")
_PATH_GOES_ON, _BROKEN_PATH = regex.compile(r"[\w-]+[/.]\w"), regex.compile(r"(?r)\w/-$")
_HYPHENATED_NAME = regex.compile(
    r"(?r)\b\p{Ll}+-\p{Ll}+-$"
)  # such as that of a package, which breaks at its own hyphens
# After these a hyphen stands for the rest of a compound, as in "pre- and post-war".
_CONJUNCTIONS = frozenset("and or und oder bzw sowie och eller og ja".split())
_HYPHENATED_PREFIXES = frozenset("well self non half cross high low long short open full third".split())


class Unwrapper:
    """It takes the spelling of a broken word, and the spacing between scripts, from the rest of the document."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        breaks = [(one.text, other.text) for block in blocks for one, other in pairwise(block.lines)]
        text = "\n".join(line.text for block in blocks for line in block.lines) if breaks else ""
        spaces = _SCRIPT_CHANGE.findall(text)
        self.space_between_scripts = " " * (2 * spaces.count(" ") >= len(spaces))
        halves = [found for line, following in breaks if (found := _halves(line, following))]
        self.counts = Counter[str]()  # of words, and of each two parts of a hyphenated one
        for word in _WORD.findall(text.lower()) if halves else ():
            parts = regex.split("[-‐]", word) if not word.isalpha() else [word]
            self.counts.update([*parts, *map("-".join, pairwise(parts))])
        self.counts.subtract(half.lower() for both in halves for half in both)
        spellings = [(both, self._spelled_with_hyphen(*both)) for both in halves if _may_be_one_word(*both)]
        votes = Counter(known for _, known in spellings)
        self.breaks_words = votes[True] <= 2 + 4 * votes[False]  # or else only at their own hyphens
        votes = Counter(known for both, known in spellings if self._are_words(*both))
        self.joins_words = votes[False] > 2 + 4 * votes[True]  # as German does in its compounds

    def _spelled_with_hyphen(self, first: str, second: str) -> bool | None:
        hyphenated, solid = self.counts[f"{first}-{second}".lower()], self.counts[(first + second).lower()]
        return hyphenated > solid if hyphenated or solid else None

    def _are_words(self, *halves: str) -> bool:
        return all(len(half) > 3 and self.counts[half.lower()] > 0 for half in halves)

    def _keeps_hyphen(self, line: str, first: str, second: str) -> bool:
        if (known := self._spelled_with_hyphen(first, second)) is not None:
            return known
        if not (self.breaks_words and _may_be_one_word(first, second)):
            return True
        is_prefix = first.lower() in _HYPHENATED_PREFIXES and len(second) > 3
        is_in_a_name = first.islower() and len(first) > 2 and len(second) > 3 and _HYPHENATED_NAME.match(line)
        return bool(is_prefix or is_in_a_name or (self._are_words(first, second) and not self.joins_words))

    def ended(self, line: str, following: str) -> str:
        """`line` as it stands before `following` in the unwrapped text: with a space, as it is, or less its hyphen."""
        last, first = line[-1], following[0]
        if last == SOFT_HYPHEN or (self.breaks_words and _BROKEN_PATH.match(line)):
            return line[:-1]
        if halves := _halves(line, following):
            if halves[1] in _CONJUNCTIONS and not self.counts["".join(halves).lower()]:
                return line + " "
            return line if self._keeps_hyphen(line, *halves) else line[:-1]
        if last in "-‐–—" and line[-2:-1].strip():
            return line
        if _IS_WIDE_MARK.search(last + first) or (last == "/" and _PATH_GOES_ON.match(following)):
            return line
        return line + (" ", self.space_between_scripts, "")[len(_IS_UNSPACED.findall(last + first))]


def _halves(line: str, following: str) -> tuple[str, str] | None:
    """The letters on either side of a hyphen that ends the line."""
    first, second = _BEFORE_HYPHEN.match(line), _LETTERS.match(following)
    return (first[1], second[0]) if first and second else None


def _may_be_one_word(first: str, second: str) -> bool:
    """By their case and length."""
    return len(first) > 1 and (len(first) > 3 and second.isupper() if first.isupper() else second.islower())
