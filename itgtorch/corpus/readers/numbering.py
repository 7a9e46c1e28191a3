"""Lines that start with their own number, as `cat -n`, `nl` and many exports write them."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from itgtorch.corpus.readers.reader import sample
from itgtorch.corpus.text import is_blank
from itgtorch.errors import InputError

BEFORE_A_TAB = re.compile(r" *([0-9]{1,9})[.:)]? *(?:\t|$)")
BEFORE_A_SPACE = re.compile(r" *([0-9]{1,9})[.:)]?(?: +|$)")
BEFORE_LINKS = re.compile(r"\s*([0-9]{1,9})[.:)]?(?:\s*\|\|\|\s*|\s+|$)(?=\d+[-pP?sS]\d|$)")
SURELY_NUMBERED = 10  # lines; fewer sentences that start with 1, 2, 3, ... may just be a list


class Unnumbered:
    """The lines without their numbers, which must rise."""

    def __init__(self, lines: Iterable[str], pattern: re.Pattern[str], name: str) -> None:
        self.lines, self.pattern, self.name = lines, pattern, name

    def __iter__(self) -> Iterator[str]:
        return (text for _, text in self.with_numbers())

    def with_numbers(self) -> Iterator[tuple[int | None, str]]:
        previous = -1
        for place, line in enumerate(self.lines, 1):
            if is_blank(line):
                yield None, ""
            elif (match := self.pattern.match(line)) and int(match[1]) > previous:
                previous = int(match[1])
                yield previous, line[match.end() :]
            else:
                raise InputError(
                    f"{self.name}, line {place}: the lines are numbered, but this has no number above {previous}"
                )


def numbered_by_tabs(lines: Iterable[str]) -> bool:
    """No sentence has a tab after its first word, so rising numbers are enough."""
    head = sample(lines)
    matches = [BEFORE_A_TAB.match(line) for line in head]
    if not all(matches) or not any("\t" in line for line in head):
        return False
    return all(a < b for a, b in pairwise(int(match[1]) for match in matches if match))


def numbered_by_spaces(lines: Iterable[str]) -> int:
    """The number of lines, if all of them count up from 0 or from 1 and some have more to say; otherwise 0."""
    first, count, has_text = 0, 0, False
    for count, line in enumerate((line for line in lines if not is_blank(line)), 1):
        match = BEFORE_A_SPACE.match(line)
        first = int(match[1]) if match and count == 1 else first
        if not match or first > 1 or int(match[1]) != first + count - 1:
            return 0
        has_text |= match.end() < len(line)
    return count * has_text
