"""Tables: `source ||| target` lines, TSV, and CSV with commas or semicolons."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from itgtorch.corpus.readers.columns import Column, Wanted, choose_columns
from itgtorch.corpus.readers.names import languages_among, plain, role_of
from itgtorch.corpus.readers.quoting import QUOTED, Row, csv_rows, is_quoted_tsv, unquoted
from itgtorch.corpus.readers.reader import SAMPLE_LINES, BadRecord, Reader, Record, empty_record, sample
from itgtorch.corpus.text import is_blank
from itgtorch.errors import InputError

SEPARATORS = {"|||": "'|||'", "\t": "tab", ",": "comma", ";": "semicolon"}
MOST_TITLE_ROWS = 10


class Table(Reader):
    """A header, the rows above it and empty rows each give an empty record."""

    def __init__(self, lines: Iterable[str], separator: str, name: str, wanted: Wanted) -> None:
        self.lines, self.separator, self.name = lines, separator, name
        self.is_csv = separator in ",;" or (separator == "\t" and is_quoted_tsv(lines))
        cells = (cell for line in sample(lines) for cell in line.rstrip().split("\t") if cell)
        self.all_quoted = all(map(QUOTED.fullmatch, cells))
        numbered = ((place, row) for place, (_, row) in enumerate(self._rows()) if isinstance(row, list))
        head = list(islice(((place, row) for place, row in numbered if _trimmed(row)), SAMPLE_LINES))
        rows = [_trimmed(row) for _, row in head]
        top, self.header = (0, None) if separator == "|||" else _top_rows(rows, wanted, separator != "\t")
        self.header_rows, rows = head[top - 1][0] + 1 if top else 0, rows[top:]
        self.width = len(self.header) if self.header else _usual_width(rows)
        # With the empty cells at the end of a row, such as those of a column for comments.
        self.full_width = self.width if separator == "|||" else _usual_width([row for _, row in head[top:]])
        names: list[str | None] = list(self.header) if self.header else [None] * self.width
        names += [None] * (self.full_width - self.width) if wanted is not None else []
        columns = [
            Column(name and name.strip(), [row[k].strip() for row in rows if k < len(row) and not is_blank(row[k])])
            for k, name in enumerate(names)
        ]
        self.source, self.target, self.links, note = choose_columns(columns, wanted, name)
        self.has_links = self.links is not None
        self.possible = self._possible_links(rows)
        above = "the first row names" if self.header_rows == 1 else f"row {self.header_rows} names"
        header_note = f"{above} the columns, so it counts as an empty pair" if self.header else None
        self.notes = tuple(filter(None, (header_note, note)))

    def _possible_links(self, rows: list[list[str]]) -> int | None:
        """A second column of links: the one that is named so, or in a table without names the next."""
        width = max(map(len, rows), default=0) if self.links is not None else 0
        cells = ([row[k] for row in rows if k < len(row) and not is_blank(row[k])] for k in range(width))
        found = [k for k, own in enumerate(cells) if Column(None, own).has_links]
        names = {k: plain(self.header[k]) if self.header and k < len(self.header) else None for k in found}
        named = [k for k, name in names.items() if "poss" in (name or "")]
        if self.links in named and len(found) > 1:
            self.links = next(k for k in found if k != self.links)
        others = [k for k in found if k not in (self.links, self.source, self.target)]
        possible = next((k for k in others if k in named or (names[k] is None and k - 1 == self.links)), None)
        fates = {k: "are read as possible ones" if k == possible else "are not read" for k in others}
        self.link_notes = tuple(f"the links in column {k + 1} {fate}" for k, fate in fates.items())
        self.width = max(self.width, 0 if possible is None else possible + 1)
        return possible

    def first_lines(self) -> Iterator[int]:
        return (line for line, _ in self._rows())

    def __iter__(self) -> Iterator[Record | BadRecord]:
        rows = self._rows()
        yield from (empty_record() for _ in islice(rows, self.header_rows))
        for line, cells in rows:
            if isinstance(cells, BadRecord):
                yield cells
            elif len(cells) != self.width and (cause := self._misfit(cells)):
                yield empty_record() if all(map(is_blank, cells)) else BadRecord(f"line {line}", cause)
            elif self.header and cells[: self.width] == self.header:  # as in files joined with `cat`
                yield empty_record()
            else:
                record = {"source": cells[self.source], "target": cells[self.target]}
                for key, place in (("links", self.links), ("possible", self.possible)) if self.has_links else ():
                    if place is not None:
                        record[key] = cells[place] if place < len(cells) else ""
                yield record

    def _rows(self) -> Iterator[Row]:
        if self.is_csv:
            yield from csv_rows(self.lines, self.separator, self.name)
            return
        for number, line in enumerate(self.lines, 1):
            cells = line.split(self.separator)
            if self.separator != "\t":
                cells = [cell.strip(" \t") for cell in cells]
            elif '"' in line:
                cells = [unquoted(cell, self.all_quoted) for cell in cells]
            yield number, cells

    def _misfit(self, cells: list[str]) -> str | None:
        name = SEPARATORS[self.separator]
        if len(cells) <= max(self.source, self.target):
            return f"no {name} separator between source and target"
        width = max(self.width, self.full_width)
        if len(cells) > width and (self.separator == "|||" or not all(map(is_blank, cells[self.width :]))):
            return f"{len(cells) - 1} {name} separators where {width - 1} is expected"
        return None


def csv_separator(lines: Iterable[str], name: str) -> str | None:
    """A comma or a semicolon, if it gives rows of one width. In prose a space follows it, and in CSV none does."""
    found = []
    for separator in ",;":
        try:
            parsed = [row for _, row in islice(csv_rows(lines, separator, name), SAMPLE_LINES)]
        except InputError:
            continue
        rows = [row for row in parsed if isinstance(row, list) and _trimmed(row)]
        top, header = _top_rows(list(map(_trimmed, rows)), None, is_csv=False)
        rows = rows[top - 1 if header else top :]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        share = count / max(len(rows) + sum(isinstance(row, BadRecord) for row in parsed), 1)
        spaced = 2 * sum(cell.startswith(" ") for row in rows for cell in row[1:]) > count * (width - 1)
        if width > 1 and (header is not None or (share >= 0.6 and not spaced)):
            found.append((header is not None, share, separator == ";", separator))
    return max(found)[-1] if found else None


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and is_blank(cells[end - 1]):
        end -= 1
    return cells[:end]


def _usual_width(rows: list[list[str]]) -> int:
    """Links are often missing, so they count however few rows have them."""
    if Column(None, [row[2].strip('"') for row in rows if len(row) > 2 and not is_blank(row[2])]).has_links:
        return max(3, min(map(len, rows)))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return min(widths, key=lambda width: (-widths[width], width), default=2)


def _top_rows(rows: list[list[str]], wanted: Wanted, is_csv: bool) -> tuple[int, list[str] | None]:
    """How many rows stand above the data, and the last of them if it names the columns.

    Titles count only above such a header. The line `sep=;`, which tells Excel the separator, needs none.
    """
    for place, row in enumerate(rows[: MOST_TITLE_ROWS + 1]):
        is_a_plain_pair = place == 0 and len(row) == 2 and not is_csv
        below = rows[place + 1 :]
        # A row of data may name its languages too, but then so does the next.
        fresh = [cell for k, cell in enumerate(row) if not below or row == below[0] or below[0][k : k + 1] != [cell]]
        is_data = any(cell.strip().isdigit() for cell in row)
        if not is_data and (_has_known_names(fresh, wanted) or (not is_a_plain_pair and _stands_out(row, below))):
            return place + 1, row
        if not _is_title(row, _usual_width(below)):
            break
    return int(rows[:1] == [["sep="]]), None


def _has_known_names(row: list[str], wanted: Wanted) -> bool:
    if wanted is not None and {plain(str(name)) for name in wanted if not str(name).isdigit()} & set(map(plain, row)):
        return True
    names = [cell for cell in row if len(cell) < 40]
    languages = {plain(names[place]) for place in languages_among(names)}
    return len(languages | ({role_of(name) for name in names} & {"source", "target"})) >= 2


def _stands_out(row: list[str], below: list[list[str]]) -> bool:
    """Whether the row has only short names, over a column of numbers or over nothing but sentences.

    Two capitalised words over sentences may well be a short pair, such as a button's label, and count as one.
    """
    if (
        len(row) < 2
        or not below
        or not all(len(cell.split()) <= 2 and cell.strip()[-1:] not in tuple(".?!") for cell in row)
    ):
        return False
    columns = [[each[k].strip() for each in below if k < len(each) and each[k].strip()] for k in range(len(row))]
    over_numbers = (
        values and all(map(str.isdigit, values)) and not name.strip().isdigit()
        for name, values in zip(row, columns, strict=True)
    )
    over_sentences = sum(len(values) > 1 and all(len(value.split()) > 2 for value in values) for values in columns)
    are_words = all(name.strip()[:1].isalpha() and not re.match(r"[a-z]|.*[_\d]", name.strip()) for name in row)
    return any(over_numbers) or (over_sentences >= 2 and not (are_words and over_sentences == len(row)))


def _is_title(row: list[str], width: int) -> bool:
    """A lone cell, a label with its value, or a sentence that the separator happens to split."""
    filled = [cell for cell in row if not is_blank(cell)]
    is_labelled = filled[0].rstrip().endswith(":") or not any(map(str.isalpha, "".join(filled[1:])))
    return len(filled) < max(width, 2) or is_labelled or all(cell.startswith(" ") for cell in filled[1:])
