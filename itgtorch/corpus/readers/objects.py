"""Pairs as objects with keys: JSON Lines, a JSON array, or the rows of a Parquet file."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from itgtorch.corpus.jsonl import load_json, with_our_keys
from itgtorch.corpus.readers.columns import Chosen, Column, Wanted, choose_columns
from itgtorch.corpus.readers.json_documents import is_text
from itgtorch.corpus.readers.names import role_of
from itgtorch.corpus.readers.reader import SAMPLE_LINES, BadRecord, Reader, Record, empty_record
from itgtorch.corpus.text import is_blank

Items = Callable[[], Iterator[tuple[str, Any]]]  # each with its place; None for a blank line, or a ValueError

JSON_LINE = re.compile(r'\s*\{\s*"[^"]*"\s*:')
JSON_DOCUMENT = re.compile(r'\s*(\[\s*(\{\s*["}]|\[\s*["\[]|\]\s*$)|\{\s*"[^"]*"\s*:)')
_NOT_SENTENCES = re.compile(r"(source|target)_tags|links|possible|probabilities|tree|kbest")


class Objects(Reader):
    """The first objects fix which keys hold the source and the target, and so the direction."""

    def __init__(self, items: Items, name: str, wanted: Wanted) -> None:
        self.items, self.is_chosen = items, wanted is not None
        head = [_as_object(item) for _, item in islice(items(), SAMPLE_LINES) if isinstance(item, dict | list)]
        self.has_links = any("links" in each for each in head)
        fields = [_sentences(each) for each in head]
        keys = list(dict.fromkeys(key for each in fields for key in each))
        nested = [key for key in keys if key.startswith("translation.")]
        if wanted is None and len(nested) > 2 and all(sum(key in each for key in nested) <= 2 for each in fields):
            keys = [key for key in keys if key not in nested[2:]]  # several language pairs, one a line
        self.has_text, self.keys = len(keys) > 1 or wanted is not None, ("source", "target")
        if self.has_text:
            columns = [Column(key, [each[key] for each in fields if each.get(key)]) for key in keys]
            chosen = self._choose(columns, wanted, name)
            self.keys = keys[chosen.source], keys[chosen.target]
            self.notes = (chosen.note,) if chosen.note else ()

    def _choose(self, columns: list[Column], wanted: Wanted, name: str) -> Chosen:
        if wanted is None and self.has_links and sum(column.has_words for column in columns) < 2:
            self.has_text = {"source", "target"} <= {role_of(column.name or "") for column in columns}
        return choose_columns(columns, wanted, name, "key") if self.has_text else Chosen(0, 1, None, None)

    def __iter__(self) -> Iterator[Record | BadRecord]:
        for place, item in self.items():
            try:
                if isinstance(item, ValueError):
                    raise item
                yield empty_record() if item is None else self._record(_as_object(item))
            except ValueError as cause:
                yield BadRecord(place, cause)

    def _record(self, fields: dict[str, Any]) -> Record:
        keys = self._own_keys(fields) if self.has_text else ()
        record = fields | empty_record()
        for side, key in zip(("source", "target"), keys, strict=False):
            if key not in fields:
                raise ValueError(f'no "{key}" key')
            record[side] = fields[key] or ""
            for name in (key, f"{side}_tags"):
                if not is_text(fields.get(name)) and fields.get(name) is not None:
                    raise ValueError(f'"{name}" must be a string or a list of strings')
        if not self.has_text and not self.has_links:
            raise ValueError(f'no "{"target" if "source" in fields else "source"}" key')
        return record

    def _own_keys(self, fields: dict[str, Any]) -> tuple[str, ...]:
        """An object may name its sides in another way than the first did, or hold another pair of languages."""
        if self.is_chosen or all(key in fields for key in self.keys):
            return self.keys
        languages = [key for key in fields if key.startswith("translation.")]
        if len(languages) == 2:
            is_swapped = languages[0] == self.keys[1] or languages[1] == self.keys[0]
            return tuple(languages[::-1] if is_swapped else languages)
        return tuple(
            key if key in fields else next((other for other in fields if role_of(other) == side), key)
            for side, key in zip(("source", "target"), self.keys, strict=True)
        )


def _as_object(item: Any) -> dict[str, Any]:
    """With the keys of an inner object as "outer.inner". The items of an array have their numbers as keys."""
    if isinstance(item, list):
        return {str(number): value for number, value in enumerate(item, 1)}
    fields = with_our_keys(item)
    inner = [(key, value) for key, value in fields.items() if isinstance(value, dict)]
    return fields | {f"{key}.{str(name).lower()}": value for key, values in inner for name, value in values.items()}


def _sentences(fields: dict[str, Any]) -> dict[str, str]:
    """The fields that could hold one."""
    texts = {key: value or "" for key, value in fields.items() if value is None or is_text(value)}
    kept = {key: value for key, value in texts.items() if not _NOT_SENTENCES.fullmatch(key) and role_of(key) != "links"}
    return {key: (value if isinstance(value, str) else " ".join(value)).strip() for key, value in kept.items()}


def json_lines(lines: Iterable[str]) -> Iterator[tuple[str, Any]]:
    for number, line in enumerate(lines, 1):
        try:
            item = None if is_blank(line) else load_json(line)
        except ValueError as error:
            item = error
        yield f"line {number}", item


def is_json_array_line(line: str) -> bool:
    with suppress(ValueError):
        item = load_json(line) if line.lstrip().startswith("[") else None
        return isinstance(item, list) and len(item) > 1 and all(map(is_text, item))
    return False
