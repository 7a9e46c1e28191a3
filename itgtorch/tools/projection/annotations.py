"""Annotations in JSON: spaCy, Prodigy, doccano, Label Studio, SQuAD, and Hugging Face's lists of words and labels.

A record has one text. A span is whatever in it has a start and an end, however deep it lies. It is moved where it
stands, so the answer has the source's form.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.readers.json_documents import is_text, json_values
from itgtorch.corpus.readers.objects import JSON_DOCUMENT
from itgtorch.corpus.readers.reader import sample
from itgtorch.corpus.text import TextFile, is_blank
from itgtorch.errors import InputError
from itgtorch.tools.projection.projecting import Span

TEXT_KEYS = ("text", "context", "data", "content", "sentence")
WORD_KEYS, LABEL_KEYS = ("tokens", "words"), ("ner_tags", "ner", "tags", "labels", "label")
_ENDS = [("start", "end"), ("start_offset", "end_offset"), ("startOffset", "endOffset"), ("begin", "end")]
_ENDS += [("start_char", "end_char"), ("char_start", "char_end")]
_QUOTES = ("text", "word", "value", "mention", "surface")  # a span's copy of its text
_COUNTS_IN_THE_SOURCE = re.compile(
    r"(?i:offset|position|tokens?\b|token_|_start$|_end$)|^(start|end|begin|head|child)(_|$)"
)
_LOST = object()


def is_json(file: TextFile) -> bool:
    head = sample(file)
    return bool(JSON_DOCUMENT.match("\n".join(head[:5])))


class JsonFile:
    """`records` holds the objects that have a text. A blank line of JSON Lines has an empty one."""

    def __init__(self, file: TextFile) -> None:
        self.name, values = file.name, json_values(file)
        lines, first = list(file), values[0][1]
        self.is_lines = all(isinstance(v, dict) for _, v in values) and len(values) == sum(
            not is_blank(line) for line in lines
        )
        self.is_squad = isinstance(first, dict) and isinstance(first.get("data"), list) and len(values) == 1
        self.values = [value for _, value in values]
        if self.is_squad:
            articles = (each if isinstance(each, dict) else {} for each in first["data"])
            found = [record for each in articles for record in each.get("paragraphs") or [each]]
            self.unit, self.records = "paragraph", found
        elif self.is_lines:
            self.unit, by_line = "line", dict(values)
            self.records = self.values = [by_line.get(number, {}) for number in range(1, len(lines) + 1)]
        else:
            self.unit, self.records = (
                "item",
                [r for each in self.values for r in (each if isinstance(each, list) else [each])],
            )
        for number, record in enumerate(self.records, 1):
            if not isinstance(record, dict) or (record and text_place(record) is None and word_key(record) is None):
                keys = f"; it has {', '.join(record):.100}" if isinstance(record, dict) else ""
                raise self.fault(number, f'expected an object with a string as its "text", or with "tokens"{keys}')

    def fault(self, number: int, cause: object) -> InputError:
        return InputError(f"{self.name}, {self.unit} {number}: {cause}")

    def texts(self) -> list[Any]:
        """Each record's string, or else its list of words."""
        places = (text_place(each) or (each, word_key(each)) for each in self.records)
        return [holder[key] if key else "" for holder, key in places]

    def lines(self) -> Iterator[str]:
        indent = None if self.is_lines and not self.is_squad else 1
        return (one_line(json.dumps(value, ensure_ascii=False, indent=indent)) for value in self.values)


def word_key(record: dict[str, Any]) -> str | None:
    return next((key for key in WORD_KEYS if isinstance(record.get(key), list) and is_text(record[key])), None)


def label_key(record: dict[str, Any]) -> str | None:
    """Of a list with a label for each word."""
    lists = (key for key in LABEL_KEYS if word_key(record) and isinstance(record.get(key), list))
    return next((key for key in lists if all(isinstance(label, str | int) for label in record[key])), None)


def text_place(record: dict[str, Any]) -> tuple[dict[str, Any], str] | None:
    """The object and the key under which the text stands. Label Studio keeps it in "data", under any name."""
    for holder in (record, inner if isinstance(inner := record.get("data"), dict) else {}):
        strings = [key for key, value in holder.items() if isinstance(value, str)]
        if keys := [key for key in TEXT_KEYS if key in strings] or (
            strings if holder is inner and len(strings) == 1 else []
        ):
            return holder, keys[0]
    return None


def _range(item: Any, is_listed: bool) -> tuple[int, int] | None:
    """Raises ValueError for a span whose ends are not whole numbers."""
    if isinstance(item, list):
        is_span = is_listed and len(item) > 1 and type(item[0]) is type(item[1]) is int
        return (item[0], item[1]) if is_span and not any(type(more) is int for more in item[3:]) else None
    if isinstance(item, dict) and "answer_start" in item:
        if type(item["answer_start"]) is not int or not isinstance(item.get("text"), str):
            raise ValueError('an answer needs a whole number as its "answer_start", and a "text"')
        return item["answer_start"], item["answer_start"] + len(item["text"])
    for start, end in _ENDS if isinstance(item, dict) else ():
        if start in item and end in item:
            if not (type(item[start]) is type(item[end]) is int):
                raise ValueError(f'a span needs whole numbers as its "{start}" and "{end}"')
            return item[start], item[end]
    return None


def _as_rows(value: Any) -> Any:
    """Hugging Face turns SQuAD's list of answers into an object of lists."""
    if isinstance(value, dict) and isinstance(value.get("answer_start"), list) and isinstance(value.get("text"), list):
        return [
            {"text": text, "answer_start": start}
            for text, start in zip(value["text"], value["answer_start"], strict=True)
        ]
    return value


def _fields(record: dict[str, Any]) -> dict[str, Any]:
    """Without the source's words, whose offsets are no annotations."""
    return {key: value for key, value in record.items() if key not in WORD_KEYS}


def spans_in(record: dict[str, Any]) -> list[Span]:
    """Each has as its label the copy of its text, if it has one. Raises ValueError."""

    def find(value: Any, is_listed: bool) -> Iterator[Span]:
        if place := _range(value := _as_rows(value), is_listed):
            yield Span(*place, value.get("text") if isinstance(value, dict) else None)
        elif isinstance(value, dict | list):
            for inner in value.values() if isinstance(value, dict) else value:
                yield from find(inner, isinstance(value, list))

    if not isinstance(spans := record.get("spans") or [], list) or not all(_range(each, True) for each in spans):
        raise ValueError('"spans" must be a list of objects with whole numbers as "start" and "end"')
    return [span for value in _fields(record).values() for span in find(value, False)]


class Mover:
    """Rewrites records for their targets. `dropped` gathers the keys that only the source can have."""

    def __init__(self) -> None:
        self.dropped: set[str] = set()

    def move(self, record: dict[str, Any], text: str, old: Sequence[Span], new: Sequence[Span | None]) -> None:
        self._found = {(span.start, span.end): each for span, each in zip(old, new, strict=True)}
        self._text, self._lost_ids = text, list[Any]()
        holder, key = text_place(record) or (record, "text")
        self._source, holder[key] = holder.get(key, ""), text
        if record.get("spans"):
            keys = ("start", "end", "label")
            record["spans"] = [
                dict(zip(keys, each, strict=False)) if isinstance(each, list) else each for each in record["spans"]
            ]
        moved = {key: self._moved(value, False, key == "spans") for key, value in self._kept(_fields(record)).items()}
        record.clear()
        record.update({key: None if value is _LOST else value for key, value in moved.items()})

    def _kept(self, fields: dict[str, Any]) -> dict[str, Any]:
        stale = {
            key
            for key, value in fields.items()
            if _COUNTS_IN_THE_SOURCE.search(key) and not isinstance(value, str | bool) and not _range(value, False)
        }
        self.dropped |= stale
        return {key: value for key, value in fields.items() if key not in stale}

    def _moved(self, value: Any, is_listed: bool, with_confidence: bool) -> Any:
        """An item of a list is lost with its span, and a relation with either of its ends."""
        if (rows := _as_rows(value)) is not value:
            rows = self._moved(rows, False, False)
            return {key: [row[key] for row in rows] for key in value if key in ("text", "answer_start")}
        if place := _range(value, is_listed):
            return self._span(value, place, span, with_confidence) if (span := self._found[place]) else _LOST
        if isinstance(value, list):
            items = [self._moved(item, True, with_confidence) for item in value]
            lost = (old for old, new in zip(value, items, strict=True) if new is _LOST and isinstance(old, dict))
            self._lost_ids += [old["id"] for old in lost if "id" in old]
            return [item for item in items if item is not _LOST and not self._hangs(item)]
        if isinstance(value, dict):
            fields = {key: self._moved(inner, False, False) for key, inner in self._kept(value).items()}
            return _LOST if _LOST in fields.values() else fields
        return value

    def _hangs(self, item: Any) -> bool:
        return isinstance(item, dict) and any(item.get(end, _LOST) in self._lost_ids for end in ("from_id", "to_id"))

    def _span(self, item: Any, old: tuple[int, int], span: Span, with_confidence: bool) -> Any:
        if isinstance(item, list):
            return [span.start, span.end, *item[2:]]
        start, end = next((keys for keys in _ENDS if set(keys) <= item.keys()), ("answer_start", ""))
        own: dict[str, Any] = {start: span.start, end: span.end}
        own |= {
            key: self._text[span.start : span.end]
            for key in _QUOTES
            if key == "text" or item.get(key) == self._source[slice(*old)]
        }
        kept = self._kept({key: value for key, value in item.items() if key not in own})
        moved = {key: own.get(key, value) for key, value in item.items() if key in own or key in kept}
        return moved | ({"confidence": round(span.confidence or 0, 4)} if with_confidence else {})


def questions(record: dict[str, Any]) -> list[dict[str, Any]]:
    """SQuAD's, whether a paragraph has several or a record is one."""
    found = record.get("qas") or [record] * ("question" in record)
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []
