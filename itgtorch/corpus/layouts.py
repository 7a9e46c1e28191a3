"""The layouts that hold a pair on a line (`|||`, TSV, JSON Lines), and how to tell which one a file has."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from itgtorch.corpus.jsonl import parse_object
from itgtorch.corpus.text import is_blank

SAMPLE_LINES = 200
LINKS_CELL = re.compile(r"\s*(?:\d+[-pP?sS]\d+(?:[:/]\S+)?[\s,;]*)+")
JSON_START = re.compile(r'\s*\{\s*"[^"]*"\s*:')
_QUOTED = re.compile(r'"(?:[^"]|"")*"')

_ROLES = {
    "source": r"(source|src)([ _-]?(text|sentence|sent|tokens|segment))?|original|(sentence|text|lang)[ _]?1",
    "target": r"(target|tgt|trg)([ _-]?(text|sentence|sent|tokens|segment))?|translation|(sentence|text|lang)[ _]?2",
    "links": r"(word[ _-]?|gold[ _-]?)?(links?|align(ments?)?)|gold",
}
_LANGUAGE = re.compile(
    r"(ar|bg|cs|da|de|el|en|es|et|fa|fi|fr|he|hi|hu|id|it|ja|ko|lt|lv|nl|no|pl|pt|ro|ru|sk|sl|sv|th|tr|ug|uk|vi|zh)"
    r"([-_][a-z]{2,4})?|eng|deu|fra|spa|ita|nld|rus|hin|zho|jpn|arabic|chinese|czech|dutch|english|estonian|finnish"
    r"|french|german|hindi|hungarian|italian|japanese|korean|polish|portuguese|romanian|russian|spanish|turkish"
)

Record = dict[str, Any]


def sample(lines: Iterable[str]) -> list[str]:
    """The first lines that are not blank."""
    return list(islice((line for line in lines if not is_blank(line)), SAMPLE_LINES))


@dataclass(frozen=True)
class Columns:
    """A layout of separated columns: which holds the source, the target and the links, and how many there are."""

    separator: str
    source: int = 0
    target: int = 1
    links: int | None = None
    width: int = 2
    header: str | None = None
    all_quoted: bool = False

    def __call__(self, line: str) -> Record:
        cells = line.split(self.separator)
        if len(cells) != self.width:
            cells = self._fit(cells)
        if self.separator != "\t":
            cells = [cell.strip(" \t") for cell in cells]
        elif '"' in line:
            cells = [self._unquote(cell) for cell in cells]
        record = {"source": cells[self.source], "target": cells[self.target]}
        if self.links is not None:
            record["links"] = cells[self.links]
        return record

    def _fit(self, cells: list[str]) -> list[str]:
        name = "tab" if self.separator == "\t" else "'|||'"
        if len(cells) <= max(self.source, self.target):
            raise ValueError(f"no {name} separator between source and target")
        if len(cells) > self.width and (self.separator != "\t" or not all(map(is_blank, cells[self.width :]))):
            raise ValueError(f"{len(cells) - 1} {name} separators where {self.width - 1} is expected")
        return cells + [""] * (self.width - len(cells))

    def _unquote(self, cell: str) -> str:
        """Undo a spreadsheet's quoting, but leave a sentence that merely starts and ends with quotation marks."""
        if _QUOTED.fullmatch(cell) and (self.all_quoted or '""' in cell[1:-1] or (" , " in cell and cell[1] != " ")):
            return cell[1:-1].replace('""', '"')
        return cell


def _json_pair(line: str) -> Record:
    record = parse_object(line)
    for side in ("source", "target"):
        if side not in record:
            raise ValueError(f'no "{side}" key')
        for key in (side, f"{side}_tags"):
            value = record.get(key)
            if not isinstance(value, str | None) and not (
                isinstance(value, list) and all(isinstance(word, str) for word in value)
            ):
                raise ValueError(f'"{key}" must be a string or a list of strings')
        record[side] = record[side] or ""
    return record


def _header_columns(line: str, separator: str) -> dict[str, int] | None:
    """Where each role stands, if the line names columns."""
    names = [cell.strip().strip('"#').strip().lower() for cell in line.split(separator)]
    found = {role: k for k, name in enumerate(names) for role, form in _ROLES.items() if re.fullmatch(form, name)}
    languages = [k for k, name in enumerate(names) if _LANGUAGE.fullmatch(name)]
    if "source" not in found and len({names[k] for k in languages}) == 2 == len(languages):
        found["source"], found["target"] = languages
    return found if "source" in found and "target" in found else None


def detect_layout(lines: Sequence[str]) -> Any:
    """A function from a line to its record, which raises ValueError with the cause. Most of `lines` decide."""
    if 2 * sum(bool(JSON_START.match(line)) for line in lines) >= len(lines) > 0:
        return _json_pair
    tabs, bars = sum("\t" in line for line in lines), sum("|||" in line for line in lines)
    separator = "\t" if tabs > bars and 2 * bars <= len(lines) else "|||"
    rows = [line.rstrip().split(separator) for line in lines]
    all_quoted = all(_QUOTED.fullmatch(cell) for row in rows for cell in row if cell)
    if separator == "\t" and (roles := _header_columns(lines[0], separator)):
        width = len(rows[0])
        return Columns(separator, roles["source"], roles["target"], roles.get("links"), width, lines[0], all_quoted)
    third = [row[2].strip('"') for row in rows if len(row) > 2 and not is_blank(row[2])]
    if third and 2 * sum(bool(LINKS_CELL.match(cell)) for cell in third) > len(third):
        return Columns(separator, links=2, width=max(3, min(map(len, rows))), all_quoted=all_quoted)
    return Columns(separator, all_quoted=all_quoted)
