"""The files of `itgtorch project` that are not plain lines: CoNLL with BIO labels, and JSON Lines with spans."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any
from unicodedata import normalize

from itgtorch.corpus.jsonl import load_json
from itgtorch.corpus.readers.conllu import conllu_sentences, is_conllu
from itgtorch.corpus.readers.objects import JSON_LINE
from itgtorch.corpus.readers.reader import most, sample
from itgtorch.corpus.text import TextFile, is_blank, split_words
from itgtorch.errors import InputError
from itgtorch.tools.projection.projecting import Span

_LABELLED = re.compile(r"\s*\S.*[ \t](O|[BIESLU](?:-\S+)?)\s*")
_COMMENT = re.compile(r"-DOCSTART-|# \w+.* = |# ?id\b")


def source_format(file: TextFile) -> str:
    """ "json", "conll" or "tags"."""
    head = [line for line in sample(file) if not _COMMENT.match(line)]
    if most(JSON_LINE.match(line) and '"text"' in line for line in head):
        return "json"
    widths = {len(split_words(line)) for line in head if _LABELLED.fullmatch(line)}
    return "conll" if len(widths) < 3 and most(map(_LABELLED.fullmatch, head)) else "tags"


def _blocks(file: TextFile) -> Iterator[list[tuple[int, str]]]:
    for blank, block in groupby(enumerate(file, 1), key=lambda item: is_blank(item[1])):
        rows = [(number, line) for number, line in block if not _COMMENT.match(line)]
        if rows and not blank:
            yield rows


def _words(blocks: list[list[tuple[int, str]]]) -> list[list[str]]:
    """The first column, or the second where the first only numbers the words."""
    rows = [[line.strip().split("\t") if "\t" in line else split_words(line) for _, line in block] for block in blocks]
    numbered = all(len(row) > 2 and row[0] == str(k) for block in rows for k, row in enumerate(block, 1))
    return [[normalize("NFC", row[numbered]) for row in block] for block in rows]


def read_entities(file: TextFile) -> tuple[list[list[str]], list[list[Span]]]:
    """Each sentence's words and entities. An I that follows no entity of its kind starts one, as in IOB1."""
    blocks, entities = list(_blocks(file)), []
    for block in blocks:
        spans: list[Span] = []
        is_open = False
        for place, (number, line) in enumerate(block):
            if not (match := _LABELLED.fullmatch(line)):
                raise InputError(
                    f"{file.name}, line {number}: expected a word, and last a label such as O, B-PER or I-PER"
                )
            mark, _, label = match[1].partition("-")
            if mark in "IEL" and is_open and spans[-1].label == label:
                spans[-1] = spans[-1]._replace(end=place + 1)
            elif mark != "O":
                spans.append(Span(place, place + 1, label))
            is_open = mark in "BI"
        entities.append(spans)
    return _words(blocks), entities


def read_tokenized(file: TextFile, expected: int) -> list[list[str]]:
    """A sentence a line, or CoNLL. A file of one word a line is CoNLL if that gives the `expected` sentences."""
    if is_conllu(sample(file)):
        return [words for words, _ in conllu_sentences(file, file.name)]
    lines, blocks = [split_words(normalize("NFC", line)) for line in file], list(_blocks(file))
    is_columns = len({len(words) for words in lines if words}) == 1 and len(blocks) == expected < sum(map(bool, lines))
    return _words(blocks) if is_columns or source_format(file) == "conll" else lines


def bio_lines(words: Sequence[str], entities: Sequence[Span | None]) -> Iterator[str]:
    labels = ["O"] * len(words)
    for start, end, label, _ in filter(None, entities):
        labels[start:end] = [f"{'I' if k else 'B'}-{label}".rstrip("-") for k in range(end - start)]
    yield from map("\t".join, zip(words, labels, strict=True))
    yield ""


def read_json_spans(file: TextFile) -> list[dict[str, Any] | None]:
    """Each line's object, whose spans are objects too; None for a blank line."""
    records = []
    for number, line in enumerate(file, 1):
        try:
            record = None if is_blank(line) else load_json(line)
            if record is not None:
                if not isinstance(record, dict) or not isinstance(record.get("text"), str):
                    raise ValueError('expected an object with a string as its "text"')
                record["spans"] = _span_objects(record.get("spans") or [])
        except ValueError as cause:
            raise InputError(f"{file.name}, line {number}: {cause}") from None
        records.append(record)
    return records


def _span_objects(spans: Any) -> list[dict[str, Any]]:
    if isinstance(spans, list):
        spans = [
            dict(zip(("start", "end", "label"), each, strict=False)) if isinstance(each, list) else each
            for each in spans
        ]
        if all(isinstance(each, dict) and type(each.get("start")) is type(each.get("end")) is int for each in spans):
            return spans
    raise ValueError('"spans" must be a list of objects with whole numbers as "start" and "end"')
