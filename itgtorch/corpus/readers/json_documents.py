"""Finding the pairs in JSON that is not an object a line. Unlike the other formats, it is held in memory."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from itgtorch.corpus.readers.names import languages_among, role_of
from itgtorch.corpus.readers.reader import SAMPLE_LINES, most
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

PairLists = dict[str, list[Any]]  # by their paths in a document

_SPACE = re.compile(r"\s*")
_LINK = re.compile(r"\[\[\d")
_DEEPEST = 3  # objects around a list of pairs


def json_values(file: TextFile) -> list[tuple[int, Any]]:
    """The values that follow one another in a file, each after the number of its first line."""
    text, decoder, values, line, read = "\n".join(file), json.JSONDecoder(), [], 1, 0
    end = 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, read = line + text.count("\n", read, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "too large or too deep")
            raise InputError(f"{file.name}, line {getattr(error, 'lineno', line)}: not valid JSON ({cause})") from None
        values.append((line, value))
    return values


def is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and all(isinstance(word, str) for word in value))


def _texts(row: Any) -> list[str]:
    """The keys of a row that could hold a sentence."""
    if isinstance(row, list):
        return [str(place) for place, value in enumerate(row) if is_text(value)]
    fields = row.items() if isinstance(row, dict) else ()
    return [
        name for key, value in fields for name in ([key] if is_text(value) else _texts(value) * isinstance(value, dict))
    ]


def _rank(row: Any) -> int:
    """2 if two keys are known as sides, 1 if two could be, and otherwise 0."""
    keys = _texts(row)
    return 2 if len(languages_among(keys)) > 1 or {"source", "target"} <= set(map(role_of, keys)) else len(keys) > 1


def _by_columns(table: dict[str, Any]) -> list[Any] | None:
    """The rows of `{"en": [...], "de": [...]}`, and of the layouts that pandas writes."""
    if is_text(table.get("columns")) and isinstance(rows := table.get("data"), list):
        return [dict(zip(table["columns"], row, strict=False)) if isinstance(row, list) else row for row in rows]
    columns = {key: value for key, value in table.items() if isinstance(value, list)}
    columns |= {k: [*v.values()] for k, v in table.items() if isinstance(v, dict) and all(map(str.isdigit, v))}
    texts = [cells for cells in columns.values() if cells and all(cell is None or is_text(cell) for cell in cells)]
    has_sentences = any(most(isinstance(cell, list) or " " in (cell or "") for cell in cells) for cells in texts)
    has_own_links = isinstance(links := table.get("links"), str) or _LINK.match(str(links))
    if len(texts) < 2 or not has_sentences or has_own_links:
        return None  # such lists are the words of one pair
    size = max(map(len, texts))
    columns = {key: cells for key, cells in columns.items() if len(cells) == size or cells in texts}
    absent = object()  # a short column leaves its key out, which is reported as the row is read
    rows = zip_longest(*columns.values(), fillvalue=absent)
    return [{key: cell for key, cell in zip(columns, row, strict=True) if cell is not absent} for row in rows]


def _lists(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list) and most(map(_rank, value[:SAMPLE_LINES])):
        yield path, value
    elif isinstance(value, dict) and depth < _DEEPEST:
        if rows := _by_columns(value):
            yield path, rows
        elif len(value) > 1 and all(key.isdigit() and _rank(row) for key, row in value.items()):
            yield path, list(value.values())
        else:
            for key, inner in value.items():
                yield from _lists(inner, f"{path}.{key}".lstrip("."), depth + 1)


def pair_lists(document: Any) -> PairLists:
    """The lists of pairs in a value, by their paths. A value that is itself a pair has none.

    A list is given as empty unless it has the keys of the likeliest.
    """
    lists = {"": document} if isinstance(document, list) else dict(_lists(document, ""))
    ranks = {path: (max(map(_rank, rows[:SAMPLE_LINES]), default=0), len(rows)) for path, rows in lists.items()}
    if "" not in lists and max(ranks.values(), default=(-1,))[0] < _rank(document):
        return {}
    best = max(ranks, key=ranks.__getitem__)
    keys = {path: {key for row in rows[:SAMPLE_LINES] for key in _texts(row)} for path, rows in lists.items()}
    return {path: rows if path == best or len(keys[path] & keys[best]) > 1 else [] for path, rows in lists.items()}


def document_items(file: TextFile, lists: PairLists) -> tuple[list[tuple[str, Any]], str | None]:
    """Each item after its place, and what to tell the user. `lists` is empty unless the file is parsed already."""
    values = [] if lists else json_values(file)
    lists = pair_lists(values[0][1]) if len(values) == 1 else lists
    if not lists:
        return [(f"line {line}", value) for line, value in values], None
    places = {path: f' of "{path}"' * (len(lists) > 1) for path in lists}
    items = [
        (f"item {number}{places[path]}", row) for path, rows in lists.items() for number, row in enumerate(rows, 1)
    ]
    read = ", then ".join(f'"{path}"' for path, rows in lists.items() if rows)
    left = "".join(f', but not "{path}"' for path, rows in lists.items() if not rows)
    return items, f"the pairs are those in {read}{left}" if len(lists) > 1 else None
