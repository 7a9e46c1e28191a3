"""The records of a corpus as its files have them, so that some can be written back unchanged."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple

from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.readers.detect import detect_format
from itgtorch.corpus.readers.objects import Objects
from itgtorch.corpus.readers.table import Table
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.readers.xml_stream import elements
from itgtorch.corpus.text import TextFile

_LINE_BREAK = re.compile(r"\r*+\n|\r")


class Excerpt(NamedTuple):
    """`before` belongs to no record: it is a table's header, or the XML around the units."""

    before: str
    text: str


def _line_breaks(file: TextFile) -> Iterator[str]:
    held = ""
    for piece in file.pieces():
        text = held + piece
        held = text[len(text.rstrip("\r")) :]  # the next piece may start with its LF
        yield from _LINE_BREAK.findall(text, 0, len(text) - len(held))
    yield from held


def _ended_lines(file: TextFile) -> Iterator[str]:
    """Each line with its own end, since a spreadsheet ends rows in CR LF and breaks a cell's lines with LF alone.

    A last line that has no end gets that of the line before it.
    """
    breaks, end = _line_breaks(file), "\n"
    for line in file:
        end = next(islice(breaks, line.count("\r"), None), end)  # a stray CR within the line is no end
        yield line + end


def line_excerpts(file: TextFile, first_lines: Iterator[int] | None = None) -> Iterator[Excerpt]:
    """A record a line, or from each of `first_lines` up to the next."""
    lines = _ended_lines(file)
    if first_lines is None:
        return (Excerpt("", line) for line in lines)
    sizes = (following and following - first for first, following in pairwise(chain(first_lines, [0])))
    return (Excerpt("", "".join(islice(lines, size or None))) for size in sizes)


def _units(file: TextFile) -> Iterator[Excerpt]:
    pieces, held, offset = (piece.encode() for piece in file.pieces()), bytearray(), 0
    for unit in elements(file, ["tu"]):
        start, end = unit.opens - offset, unit.closes - offset
        while held.find(b">", end) < 0:
            held += next(pieces)
        is_empty = held[start:end].endswith(b"/>") and not len(unit)
        start, end = len(held[:start].rstrip()), end if is_empty else held.find(b">", end) + 1
        before = held[:start].decode()
        yield Excerpt(before if offset else _as_utf8(before), held[start:end].decode())
        del held[:end]
        offset += end
    rest = (held + b"".join(pieces)).decode()
    yield Excerpt(rest if offset else _as_utf8(rest), "")


def _as_utf8(prologue: str) -> str:
    return re.sub(r"""(?i)(<\?xml[^>]*encoding=["'])(?!utf-8)[\w.-]+""", r"\1UTF-8", prologue.lstrip("\ufeff"), count=1)


def excerpt_format(corpus: Corpus) -> str | None:
    """The format of a single file that `excerpts` can take apart. None unless it is lines or TMX."""
    reader = corpus.reader
    if isinstance(reader, Table):
        return {"|||": "pairs", "\t": "tsv"}.get(reader.separator, "csv")
    if isinstance(reader, Tmx):
        return "tmx"
    return "jsonl" if isinstance(reader, Objects) and detect_format(corpus.file) == "json lines" else None


def excerpts(corpus: Corpus) -> Iterator[Excerpt]:
    """One for each record of a file that has an `excerpt_format`, and perhaps one more for its end."""
    reader = corpus.reader
    if isinstance(reader, Table):
        found = enumerate(line_excerpts(corpus.file, reader.first_lines() if reader.is_csv else None))
        return (Excerpt(each.text, "") if place < reader.header_rows else each for place, each in found)
    return _units(corpus.file) if isinstance(reader, Tmx) else line_excerpts(corpus.file)


def plain_excerpts(corpus: Corpus, as_json: bool) -> Iterator[Excerpt]:
    """For the other formats: the two sides of each record, as `source ||| target` or as JSON Lines."""
    for record in corpus.records():
        sides = {side: record[side] for side in ("source", "target")}
        line = one_line(json.dumps(sides, ensure_ascii=False)) if as_json else " ||| ".join(sides.values())
        yield Excerpt("", line + "\n")
