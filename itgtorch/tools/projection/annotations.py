"""Files of annotations in JSON: spaCy, Prodigy, doccano, Label Studio, SQuAD, and Hugging Face's words and labels.

A record is an object with one text. It is changed where it stands, so the answer has the source's form.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.readers.json_documents import is_text, json_values
from itgtorch.corpus.readers.objects import JSON_DOCUMENT
from itgtorch.corpus.readers.reader import sample
from itgtorch.corpus.text import TextFile, is_blank
from itgtorch.errors import InputError

TEXT_KEYS = ("text", "context", "data", "content", "sentence")
WORD_KEYS, LABEL_KEYS = ("tokens", "words"), ("ner_tags", "ner", "tags", "labels", "label")
_EXAMPLE_START = re.compile(r'\s*\[\s*"(?:[^"\\]|\\.)*+"\s*,\s*\{')


def is_json(file: TextFile) -> bool:
    head = "\n".join(sample(file)[:5])
    return bool(JSON_DOCUMENT.match(head) or _EXAMPLE_START.match(head))


def _is_example(value: Any) -> bool:
    """Whether it is in spaCy's training format: [text, {"entities": ...}]."""
    return isinstance(value, list) and [type(each) for each in value] == [str, dict]


class JsonFile:
    """`records` holds the objects that have a text. A blank line of JSON Lines has an empty one."""

    def __init__(self, file: TextFile) -> None:
        self.name, values = file.name, json_values(file)
        lines, first = list(file), values[0][1]
        self.values = [value for _, value in values]
        are_records = all(isinstance(value, dict) or _is_example(value) for value in self.values)
        whole = first if isinstance(first, dict) and len(values) == 1 else {}
        self.is_lines = False
        if isinstance(whole.get("data"), list):  # SQuAD
            articles = (each if isinstance(each, dict) else {} for each in whole["data"])
            self.unit, found = "paragraph", [record for each in articles for record in each.get("paragraphs") or [each]]
        elif isinstance(examples := whole.get("annotations"), list) and any(map(_is_example, examples)):
            self.unit, found = "item", examples
        elif are_records and len(values) == sum(not is_blank(line) for line in lines):
            self.unit, self.is_lines, by_line = "line", True, dict(values)
            found = self.values = [by_line.get(number, {}) for number in range(1, len(lines) + 1)]
        else:
            lists = (each if isinstance(each, list) and not _is_example(each) else [each] for each in self.values)
            self.unit, found = "item", [record for each in lists for record in each]
        self.records = [{**each[1], "text": each[0]} if _is_example(each) else each for each in found]
        self._examples = [both for both in zip(found, self.records, strict=True) if _is_example(both[0])]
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

    def follow(self, other: "JsonFile") -> None:
        """Put the records in the order of the other file's, if their ids show that they are the same ones."""
        by_ids, order = {_ids(record): record for record in self.records}, list(map(_ids, other.records))
        if len(by_ids) == len(self.records) == len(order) and by_ids.keys() == set(order):
            self.records = [by_ids[ids] for ids in order]

    def lines(self) -> Iterator[str]:
        for example, record in self._examples:
            example[:] = record["text"], {key: value for key, value in record.items() if key != "text"}
        indent = None if self.is_lines else 1
        return (one_line(json.dumps(value, ensure_ascii=False, indent=indent)) for value in self.values)


def _ids(record: dict[str, Any]) -> frozenset[str]:
    return frozenset(str(each["id"]) for each in questions(record) or [record] if "id" in each)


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


def questions(record: dict[str, Any]) -> list[dict[str, Any]]:
    """SQuAD's, whether a paragraph has several or a record is one."""
    found = record.get("qas") or [record] * ("question" in record)
    return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []
