"""Glossaries as tables: OmegaT's, DeepL's, the output of `terms`, and what people keep in spreadsheets.

Unlike a table of sentences, one of terms may have comment lines and rows of any width, and its longest cells are
definitions or notes, which are not wanted.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from statistics import fmean

from itgtorch.corpus.readers.columns import Column, choose_columns
from itgtorch.corpus.readers.names import languages_among, plain, role_of
from itgtorch.corpus.readers.quoting import csv_rows, is_quoted_tsv, unquoted
from itgtorch.corpus.readers.reader import SAMPLE_LINES, BadRecord, most, sample
from itgtorch.corpus.text import is_blank
from itgtorch.errors import InputError
from itgtorch.tools.terms.languages import language_code, matching_languages

Row = tuple[int, list[str]]  # with the number of its line
Entry = tuple[int, str, str]  # likewise

MOST_TITLE_ROWS = 10
_SEPARATORS = "\t;,"
_COMMENT = re.compile(r'"?#(?:[ #]|[^\t;,]*[\t;,]*$)')  # but not "#hashtag,#Hashtag", nor the header "#,Term,French"
_LANGUAGE_CODE = re.compile(r"[A-Za-z]{2}(?:[-_][A-Za-z]{2,4})?")
_SOURCE_NAMES = re.compile(r"(source_|src_)?(terms?|words?|entry|headword|expression)|begriff|terme|término|termine")
_TARGET_NAMES = re.compile(
    r"(target|tgt|translated)_(term|word)s?|translations|equivalent|übersetzung|traduction|traducción|traduzione"
)
_OTHER_NAMES = re.compile(  # a word of the name of a column that holds no terms
    r"(definition|description|explanation|comment|note|remark|context|example|alternative|domain|subject|category|"
    r"count|occurrence|score|tag)s?|pos|speech|gender|status|usage|type|field|id|nr|url|date|author|created|modified|"
    r"frequency|sensitive|forbidden|kommentar|anmerkung|beschreibung|définition|commentaire|definición|comentario"
)


def without_comments(lines: Iterable[str]) -> list[str]:
    """Comments and Excel's `sep=` line become empty lines, so that the others keep their numbers."""
    return ["" if _COMMENT.match(line) or re.fullmatch("sep=.", line) else line for line in lines]


def separator_of(lines: Iterable[str]) -> str | None:
    """A tab if most lines have one, or else the separator that is in more of them. None for `source ||| target`."""
    head = sample(lines)
    counts = {separator: sum(separator in line for line in head) for separator in _SEPARATORS}
    if not any(counts.values()) or most("|||" in line for line in head):
        return None
    if 2 * counts["\t"] >= len(head):
        return "\t"
    unquoted_head = [re.sub('"[^"]*"', "", line) for line in head]
    return max(_SEPARATORS, key=lambda separator: sum(separator in line for line in unquoted_head))


def _rows(lines: list[str], separator: str, name: str) -> Iterator[Row]:
    """Those that are not empty."""
    if separator == "\t" and not is_quoted_tsv(lines):
        rows: Iterable[tuple[int, list[str] | BadRecord]] = enumerate(
            ([unquoted(cell, False) for cell in line.split("\t")] for line in lines), 1
        )
    else:
        rows = csv_rows(lines, separator, name)
    for number, cells in rows:
        if isinstance(cells, BadRecord):
            raise InputError(f"{name}, {cells}")
        cells = ["" if is_blank(cell) else cell.strip() for cell in cells]
        if any(cells):
            yield number, cells


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _meanings(names: list[str]) -> list[str | None]:
    """For each name of a column: "source", "target", "other", a language, or None if it says nothing."""
    languages = languages_among([re.sub(r"(?i)\W*\bterms?\b\W*|\s*\(.*\)", "", name) for name in names])

    def meaning(place: int, name: str) -> str | None:
        if len(name) < 40 and any(map(_OTHER_NAMES.fullmatch, name.split("_"))):
            return "other"
        role = "source" if _SOURCE_NAMES.fullmatch(name) else "target" if _TARGET_NAMES.fullmatch(name) else None
        return role or role_of(name) or (name if place in languages else None)

    return [meaning(place, plain(name)) for place, name in enumerate(names)]


def _header(head: list[list[str]], wanted: Sequence[str] | None) -> int | None:
    """The place of the row that names the columns. Only titles can stand above it."""
    named = {plain(name) for name in wanted or () if not name.isdigit()}
    for place, cells in enumerate(head[: MOST_TITLE_ROWS + 1]):
        below = head[place + 1 :]
        # A row of entries may name its languages too, but then so does the next.
        fresh = [cell for k, cell in enumerate(cells) if not below or cell != _cell(below[0], k)]
        is_over_numbers = any(
            cell and not cell.isdigit() and len(below) > 1 and all(_cell(row, k).isdigit() for row in below)
            for k, cell in enumerate(cells)
        )
        filled = list(filter(None, cells))
        is_named = len(set(_meanings(fresh)) - {None}) > 1 or (named and named <= set(map(plain, fresh)))
        if below and {"source", "target"} <= set(_meanings(below[0])):  # this row only groups the columns
            return place + 1
        if len(filled) > 1 and (is_named or is_over_numbers):
            return place
        if len(filled) > 1 and not filled[0].endswith(":"):
            break
    return None


def _columns_by_name(columns: list[Column]) -> list[int]:
    meanings = _meanings([column.name or "" for column in columns])
    filled = [place for place, column in enumerate(columns) if column.has_words]
    sources, targets = ([place for place in filled if meanings[place] == role] for role in ("source", "target"))
    languages = [place for place in filled if meanings[place] not in (None, "other", "source", "target")]
    # Beside a term and its translation, a column "Source" says where the entry is from.
    sources = [place for place in sources if plain(columns[place].name or "") != "source"] or sources
    unknown = [place for place in filled if meanings[place] is None]
    for places in (
        sources + targets,
        languages,
        sources + languages + targets,
        sources + languages + unknown + targets,
    ):
        if len(places) == 2:
            return places
    return filled


def _columns_by_contents(columns: list[Column]) -> list[int]:
    """The first two that hold words, unless a third is as full of short and varied cells, and so may be a language."""
    places = [place for place, column in enumerate(columns) if column.has_words]
    fullest = sorted(len(columns[place].values) for place in places)[-2:]
    places = [place for place in places if len(columns[place].values) >= 0.9 * fullest[0]]
    varied = [place for place in places if 2 * len(set(columns[place].values)) > len(columns[place].values)]
    places = varied if len(varied) > 1 else places
    lengths = [fmean(len(value.split()) for value in columns[place].values) for place in places]
    return places[:2] if len(places) > 2 and min(lengths[2:]) > max(lengths[:2]) else places


def _choose(columns: list[Column], wanted: Sequence[str] | None, name: str) -> tuple[int, int, str | None]:
    """The source's column, the target's, and a note for the user if there were others."""
    if wanted:
        try:
            source, target, *_ = choose_columns(columns, wanted, name)
        except InputError as error:
            raise InputError(str(error).replace("--columns", "--glossary-columns")) from None
        return source, target, None
    shown = [
        f'{place} ("{(column.name or "".join(column.values[:1]))[:30]}")' for place, column in enumerate(columns, 1)
    ]
    places = _columns_by_name(columns) if any(column.name for column in columns) else _columns_by_contents(columns)
    filled = [place for place, column in enumerate(columns) if column.values]
    if len(places := places if len(places) > 1 else filled if len(filled) > 1 else [0, 1]) != 2:
        raise InputError(
            f"{name}: it is not clear which columns hold the terms; choose two of "
            f"{', '.join(shown[place] for place in places)} with --glossary-columns SOURCE TARGET"
        )
    source, target = places
    return source, target, f"the source is column {shown[source]} and the target is {shown[target]}" * (len(filled) > 2)


def _names_its_languages(rows: list[Row]) -> bool:
    """Whether the table is DeepL's: the two terms, and then their two languages. It may have a header."""
    return bool(rows) and all(
        len(cells) >= 4 and all(map(_LANGUAGE_CODE.fullmatch, cells[2:4])) for _, cells in rows[1:SAMPLE_LINES] or rows
    )


def _of_one_language_pair(rows: list[Row], wanted: Sequence[str] | None, name: str) -> tuple[list[Entry], str]:
    """The entries that DeepL's table has for the opposite direction are turned round."""
    directions: dict[tuple[str, str], list[Entry]] = {}
    for number, cells in rows:
        if all(_LANGUAGE_CODE.fullmatch(_cell(cells, place)) for place in (2, 3)):
            direction = language_code(cells[2]), language_code(cells[3])
            directions.setdefault(direction, []).append((number, cells[0], cells[1]))
        elif number != rows[0][0]:
            raise InputError(f"{name}, line {number}: expected two terms and then their two languages, as in EN,DE")
    first = next(iter(directions))
    by_number: dict[tuple[str, ...], Sequence[str]] = {("1", "2"): first, ("2", "1"): first[::-1]}
    is_clear = len(set(map(frozenset, directions))) == 1
    languages = by_number.get(tuple(wanted), wanted) if wanted else first if is_clear else ("", "")
    entries: list[Entry] = []
    for direction, own in directions.items():
        if all(map(matching_languages, languages, zip(direction))):
            entries += own
        elif all(map(matching_languages, languages, zip(direction[::-1]))):
            entries += [(number, target, source) for number, source, target in own]
    if not entries:
        raise InputError(
            f"{name} has the language pairs {', '.join(map(' '.join, directions))}; "
            f"choose one, as in --glossary-columns {' '.join(first)}"
        )
    return entries, f"the source is {languages[0]} and the target is {languages[1]}"


def read_table(
    lines: list[str], separator: str, wanted: Sequence[str] | None, name: str
) -> tuple[list[Entry], str | None]:
    """The entries, in which a term may be missing, and a note on what was chosen."""
    rows = list(_rows(lines, separator, name))
    titles = next((place for place, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1), 0)
    if _names_its_languages(rows[titles:]):
        return _of_one_language_pair(rows[titles:], wanted, name)
    header = _header([cells for _, cells in rows[:SAMPLE_LINES]], wanted)
    names = [] if header is None else rows[header][1]
    rows = [row for row in rows[0 if header is None else header + 1 :] if row[1] != names]
    for number, cells in rows if names and separator != "\t" else ():
        if any(cells[len(names) :]):
            raise InputError(f"{name}, line {number}: more cells than the header has; quote a term with '{separator}'")
    head = [cells for _, cells in islice(rows, SAMPLE_LINES)]
    columns = [
        Column(_cell(names, place) or None, [cell for cells in head if (cell := _cell(cells, place))])
        for place in range(max(2, len(names), *map(len, head)))
    ]
    source, target, note = _choose(columns, wanted, name)
    return [(number, _cell(cells, source), _cell(cells, target)) for number, cells in rows], note
