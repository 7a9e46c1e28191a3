"""Running text in a plain file: its paragraphs, wrapped or not, and its headings, lists and tables."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from unicodedata import category, east_asian_width

from itgtorch.tools.documents.blocks import Block, Line
from itgtorch.tools.documents.splitting import has_final_mark, has_sentence_end

FULL = 0.8  # of the usual width, which a wrapped line would have passed with the next word
BULLET = re.compile(r"[•◦▪▫■□●○‣⁃∙·・►▶➢✓\uf0a7\uf0b7]\s*|[-–*+]\s+")
NUMBER = re.compile(r"(?:\d{1,2}(?:\.\d{1,2})+\.?|\d{1,2}[.)]|[a-z]\)|\((?:\d{1,2}|[a-z]|[ivx]+)\))(?:\s+|$)")
_RULE = re.compile(r"(?:[-=_*~+|#:\u2500-\u257f] ?){3,}")
_ROW = re.compile(r"[|│].*[|│]")
_HASHES = re.compile(r"#{1,6} +")


def _part(line: Line, start: int, end: int | None = None) -> Line:
    """Without the white space around it."""
    text = line.text[start:end]
    first = line.start + start + len(text) - len(text.lstrip())
    return Line(text.strip(), first, first + len(text.strip()))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (east_asian_width(letter) in "WF") for letter in text if category(letter) != "Mn")


def _kind(line: Line) -> str:
    text = line.text.strip()
    if not text or _RULE.fullmatch(text):
        return "table" if re.search(r"[+|\u2501-\u257f]", text) else "gap"
    return "table" if _ROW.fullmatch(text) else "text"


def _table(lines: list[Line]) -> Iterator[Block]:
    """Where a rule parts each row from the next, a cell can have several lines."""
    runs = [
        list(run)
        for is_rule, run in groupby(lines, lambda line: bool(_RULE.fullmatch(line.text.strip())))
        if not is_rule
    ]
    for row in runs if len(runs) > 2 else [[line] for run in runs for line in run]:
        cells: dict[int, list[Line]] = {}
        for line in row:
            for column, cell in enumerate(re.finditer(r"(?<=[|│])[^|│]*", line.text)):
                cells.setdefault(column, []).extend([_part(line, *cell.span())] * bool(cell[0].strip()))
        yield from (Block(cell, True) for cell in cells.values() if cell)


def _unfinished(lines: Sequence[Line]) -> list[bool]:
    """For each line but the last, whether it seems to break off within a sentence that a later line ends."""
    last_end = max(
        (k for k, line in enumerate(lines) if has_sentence_end(line.text) or has_final_mark(line.text)), default=0
    )
    return [
        k < last_end and not has_final_mark(one.text) and not other.text.lstrip()[0].isupper()
        for k, (one, other) in enumerate(pairwise(lines))
    ]


def _wrapping_width(runs: list[list[Line]]) -> float:
    """Infinite unless the text is wrapped."""
    inner = [(_width(line.text), cut) for run in runs for line, cut in zip(run, _unfinished(run), strict=False)]
    width = sorted(size for size, _ in inner)[len(inner) * 9 // 10] if inner else 0
    long = [cut for size, cut in inner if 2 * size > width]
    return width if 4 * sum(long) > len(long) else float("inf")


def _is_full(line: Line, following: str, width: float) -> bool:
    word = following.split()[0]
    return _width(line.text.rstrip()) + 1 + (2 if _width(word) > len(word) else _width(word)) > FULL * width


def _paragraphs(run: list[Line], width: float) -> Iterator[Block]:
    """`run` has no blank line."""
    blocks, longest, unfinished = list[Block](), max(len(line.text) for line in run), _unfinished(run)
    for k, raw in enumerate(run):
        line = _part(raw, 0)
        symbol = BULLET.match(line.text) or _HASHES.match(line.text)
        marker = symbol or NUMBER.match(line.text)
        # Before a capital, a short line may be a heading, unless it is itself the continuation of a paragraph.
        is_inner = k > 0 and len(blocks[-1].lines) > 1 and not has_final_mark(run[k - 1].text)
        goes_on = k > 0 and (
            _is_full(run[k - 1], line.text, width)
            or ((unfinished[k - 1] or is_inner) and line.text[0].isalpha() and 2 * len(run[k - 1].text) > longest)
        )
        # A number or a dash may also come to the start of a line within a sentence.
        if marker and goes_on and not (blocks[-1].standalone or has_final_mark(run[k - 1].text)):
            marker = symbol = marker if symbol and symbol[0][0] not in "-–+" else None
        cells = list(re.compile(r"[^\t]+").finditer(line.text, marker.end() if marker else 0))
        if len(cells) > 1 and not goes_on:
            starts = [symbol.end() if symbol else 0, *(cell.start() for cell in cells[1:])]
            blocks += [Block([_part(line, at, cell.end())], True) for at, cell in zip(starts, cells, strict=True)]
        elif goes_on and not marker and not _HASHES.match(run[k - 1].text):
            blocks[-1].lines.append(line)
        else:
            blocks.append(Block([_part(line, symbol.end()) if symbol else line], bool(marker)))
    for lines, standalone in blocks:
        if lines := [line for line in lines if line.text]:
            yield Block(lines, standalone or is_heading(lines))


def is_heading(lines: Sequence[Line]) -> bool:
    return not has_final_mark(lines[-1].text) and lines[-1].text[-1] not in ",;，、；—–-"


def read_plain(lines: Sequence[Line]) -> Iterator[Block]:
    runs = [(kind, list(run)) for kind, run in groupby(lines, _kind)]
    width = _wrapping_width([run for kind, run in runs if kind == "text"])
    for kind, run in runs:
        if kind != "gap":
            yield from _table(run) if kind == "table" else _paragraphs(run, width)
