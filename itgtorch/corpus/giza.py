"""GIZA++'s A3 files and their n-best form."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from unicodedata import normalize

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.text import is_blank, split_words
from itgtorch.errors import InputError

A3_HEADER = re.compile(r"\s*# Sentence pair \((\d+)\)(?:.*score\s*:\s*(\S+))?")
MOST_MISSING_PAIRS = 200_000  # a longer gap in the numbers of the pairs is taken for a fault
_ENTRY = re.compile(r"[ \t]*([^ \t]+)[ \t]+\(\{([\d \t]*)\}\)")


def _records(lines: Iterable[str], name: str) -> Iterator[tuple[int, Alignment]]:
    numbered = enumerate((normalize("NFC", line) for line in lines), 1)
    for number, line in numbered:
        if is_blank(line):
            continue
        header = A3_HEADER.match(line)
        if not header:
            raise InputError(f"{name}, line {number}: expected GIZA++'s '# Sentence pair (N) ...'")
        try:
            probability = float(header[2] or 1)
        except ValueError:
            raise InputError(f"{name}, line {number}: the score {header[2]!r} is not a number") from None
        target = split_words(next(numbered, (0, ""))[1])
        line = next(numbered, (0, ""))[1]
        entries = _ENTRY.findall(line)
        if not entries or entries[0][0] != "NULL" or not is_blank(_ENTRY.sub("", line)):
            raise InputError(f"{name}, line {number + 2}: expected 'NULL ({{ ... }}) word ({{ ... }}) ...'")
        links = [(i, int(j) - 1) for i, (_, positions) in enumerate(entries[1:]) for j in positions.split()]
        for _, j in links:
            if not 0 <= j < len(target):
                raise InputError(f"{name}, line {number + 2}: position {j + 1} is outside the {len(target)} words")
        pair = SentencePair([word for word, _ in entries[1:]], target)
        yield int(header[1]), Alignment(links, pair=pair, score=math.log(probability) if probability > 0 else -math.inf)


def parse_a3(lines: Iterable[str], name: str) -> Iterator[list[Alignment]]:
    """The alignments of each pair, in the file's order, with the log of their probability as `score`.

    The source is the sentence with the braces. A pair that GIZA++ left out gets one empty alignment.
    """
    previous = 0
    for number, records in groupby(_records(lines, name), key=lambda record: record[0]):
        if previous and number < previous:
            raise InputError(f"{name}: sentence pair {number} follows pair {previous}; merge the parts in order")
        if previous and number > previous + MOST_MISSING_PAIRS:
            raise InputError(f"{name}: sentence pair {number} follows pair {previous}, which leaves too many out")
        for _ in range(previous + 1, number if previous else 0):
            yield [Alignment(pair=SentencePair([], []))]
        previous = number
        yield [alignment for _, alignment in records]
