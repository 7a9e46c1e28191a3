"""CoNLL: a word a line, with its label in any column."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple
from unicodedata import normalize

from itgtorch.corpus.readers.conllu import conllu_sentences, is_conllu
from itgtorch.corpus.readers.reader import most, sample
from itgtorch.corpus.text import TextFile, is_blank, split_words
from itgtorch.errors import InputError
from itgtorch.tools.projection.labels import LABEL, BioScheme
from itgtorch.tools.projection.projecting import Span

_COMMENT = re.compile(r"-DOCSTART-|# \w+.* = |# ?id\b|# new(doc|par)\b|#\t?https?:")
_CHUNK = re.compile(r".-(NP|VP|PP|ADVP|ADJP|SBAR)")


class ConllBlock(NamedTuple):
    comments: list[str]
    lines: list[int]
    rows: list[list[str]]


def _cells(line: str) -> list[str]:
    return [cell.strip(" ") for cell in line.strip().split("\t")] if "\t" in line.strip() else split_words(line)


def _blocks(file: TextFile) -> Iterator[ConllBlock]:
    for blank, block in groupby(enumerate(file, 1), key=lambda item: is_blank(item[1])):
        lines = dict(block)
        rows = {number: _cells(line) for number, line in lines.items() if not _COMMENT.match(line)}
        if rows and not blank:
            yield ConllBlock([line for number, line in lines.items() if number not in rows], [*rows], [*rows.values()])


def _label_columns(rows: Sequence[list[str]]) -> list[int]:
    """Counted from the right, since a word may hold a space."""
    widths = Counter(map(len, rows))
    columns = range(-widths.most_common(1)[0][0], 0) if 0 < len(widths) < 3 and max(widths) > 1 else ()
    return [k for k in columns if most(len(row) >= max(-k, 2) and LABEL.fullmatch(row[k]) for row in rows)]


def has_labels(file: TextFile) -> bool:
    rows = [row for block in islice(_blocks(file), 50) for row in block.rows[:200]]
    return bool(_label_columns(rows))


def has_columns(file: TextFile) -> bool:
    """Whether it looks like CoNLL, with labels or without."""
    blocks = list(islice(_blocks(file), 50))
    is_even = len({len(row) for block in blocks for row in block.rows}) == 1 and len(blocks[0].rows[0]) > 1
    return is_conllu(sample(file)) or (is_even and len(blocks) > 1 and most("\t" in line for line in sample(file)))


class Conll:
    def __init__(self, file: TextFile) -> None:
        self.file, self.blocks = file, list(_blocks(file))
        rows = [row for block in self.blocks for row in block.rows]
        self.width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        self.is_numbered = all(
            len(row) > 1 and row[0] == str(k) for b in self.blocks for k, row in enumerate(b.rows, 1)
        )

        def entities(column: int) -> tuple[bool, int, int]:
            labels = [row[column] for row in rows if len(row) >= -column and row[column] not in "Oo"]
            return not most(map(_CHUNK.fullmatch, labels)), len(labels), column

        self.rivals = sorted(_label_columns(rows), key=entities)
        self.label = self.rivals.pop() if self.rivals else None
        self.word = int((self.is_numbered and self.width > 1 + bool(self.label)) or self.label == -self.width)
        self.words = [[normalize("NFC", row[min(self.word, len(row) - 1)]) for row in b.rows] for b in self.blocks]

    def entities(self) -> tuple[BioScheme, list[list[Span]]]:
        column = self.label or -1
        for block in self.blocks:
            for number, row in zip(block.lines, block.rows, strict=True):
                if len(row) < max(-column, 2) or not LABEL.fullmatch(row[column]):
                    cause = (
                        f"expected a word, and in column {self.width + column + 1} a label such as O, B-PER or I-PER"
                    )
                    raise InputError(f"{self.file.name}, line {number}: {cause}")
        if self.rivals:
            message = "%s: several columns hold labels; those of column %d are carried over"
            logging.getLogger("itgtorch").warning(message, self.file.name, self.width + column + 1)
        labels = [[row[column] for row in block.rows] for block in self.blocks]
        scheme = BioScheme(labels)
        return scheme, list(map(scheme.entities, labels))

    def lines(
        self, targets: Sequence[Sequence[str]], labels: Sequence[Sequence[str]], like: "Conll | None"
    ) -> Iterator[str]:
        """A word and a label, if the label is last here. Otherwise these columns, filled from `like` if it has them."""
        has_columns = like is not None and (like.width, like.word) == (self.width, self.word)
        for place, (words, own) in enumerate(zip(targets, labels, strict=True)):
            block = like.blocks[place] if like and has_columns and self.label != -1 else None
            yield from block.comments if block else ()
            for k, (word, label) in enumerate(zip(words, own, strict=True)):
                row = [word, label] if self.label == -1 else [*block.rows[k]] if block else ["_"] * self.width
                if self.label != -1:
                    row[0] = str(k + 1) if self.is_numbered else row[0]
                    row[self.word], row[self.label or -1] = word, label
                yield "\t".join(row)
            yield ""


def read_tokenized(file: TextFile, expected: int) -> tuple[list[list[str]], Conll | None]:
    """A sentence a line, or CoNLL. A file of one word a line is CoNLL if that gives the `expected` sentences."""
    if is_conllu(sample(file)) and not has_labels(file):
        return [words for words, _ in conllu_sentences(file, file.name)], None
    lines, table = [split_words(normalize("NFC", line)) for line in file], Conll(file)
    widths = {len(row) for block in table.blocks for row in block.rows}
    is_columns = len(widths) == 1 and len(table.blocks) == expected < sum(map(bool, lines))
    return (table.words, table) if is_columns or table.label else (lines, None)
