"""Rows of cells, with a spreadsheet's quoting undone by Python's csv module."""

import csv
import re
from collections.abc import Iterable, Iterator

from itgtorch.corpus.readers.reader import BadRecord
from itgtorch.errors import InputError

Row = tuple[int, list[str] | BadRecord]  # with the number of its first line

QUOTED = re.compile(r'"(?:[^"]++|"")*+"')
_TSV_CELL = re.compile(rf'(?:^|\t)({QUOTED.pattern}|[^"\t]*+)(?=\t|\Z)')
_NUMBER = re.compile(r"[-+.\d]*")
_LONGEST_ROW = 1000  # lines


def csv_rows(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader((line.replace("\r", " ") + "\n" for line in lines), delimiter=separator, strict=True)
    while True:
        first = reader.line_num + 1
        try:
            yield first, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if reader.line_num > first:  # the lines that it took in cannot be told apart again
                raise InputError(f"{name}, line {first}: a quoted cell starts here and is not closed") from None
            yield first, BadRecord(f"line {first}", f"a cell is badly quoted ({error})")


def is_quoted_tsv(lines: Iterable[str]) -> bool:
    """Whether a spreadsheet wrote every quotation mark. In plain TSV they belong to the sentences.

    A spreadsheet leaves no quotation mark outside a quoted cell, and quotes either all text, or only what needs it.
    """
    stream, widths, broken_widths = iter(lines), set[int](), set[int]()
    any_quoted = any_needless = any_bare = False
    for row in stream:
        if '"' not in row:
            widths.add(row.count("\t") + 1)
            any_bare = any_bare or not all(map(_NUMBER.fullmatch, row.split("\t")))
            continue
        for _ in range(_LONGEST_ROW):
            if row.count('"') % 2 == 0 or (more := next(stream, None)) is None:
                break
            row += "\n" + more
        cells = _TSV_CELL.findall(row)
        if "\t".join(cells).strip("\t") != row.strip("\t") or any("\n" in cell and "\t" in cell for cell in cells):
            return False
        (broken_widths if "\n" in row else widths).add(row.count("\t") + 1)
        for cell in cells:
            if cell.startswith('"'):
                is_a_quotation = cell.startswith('" ') and cell.endswith(' "') and '""' not in cell
                any_quoted = True
                any_needless |= is_a_quotation or not re.search('[",;\t\n\r]', cell[1:-1])
            else:
                any_bare |= not _NUMBER.fullmatch(cell)
        if any_needless and any_bare:
            return False
    return any_quoted and not (any_needless and any_bare) and (not widths or broken_widths <= widths)


def unquoted(cell: str, all_quoted: bool) -> str:
    """In plain TSV, undo only what is surely quoting, and leave a sentence that is merely in quotation marks."""
    if QUOTED.fullmatch(cell) and (all_quoted or '""' in cell[1:-1] or (" , " in cell and cell[1] != " ")):
        return cell[1:-1].replace('""', '"')
    return cell
