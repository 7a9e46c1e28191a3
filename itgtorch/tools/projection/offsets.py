"""The spans of a JSON record: finding them, and moving them onto the target's text.

Only the fields that annotation tools use are searched. Every other field is copied as it is.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from itgtorch.tools.projection.annotations import WORD_KEYS, text_place
from itgtorch.tools.projection.projecting import Span

# The keys of a record, and of the objects below them, that hold spans or the objects around spans.
_ANNOTATIONS = frozenset(
    """spans entities ents sents label labels ner mentions entity_mentions relations head_span child_span annotation
    annotations predictions completions drafts prediction result value qas answers plausible_answers""".split()
)
_ENDS = [("start", "end"), ("start_offset", "end_offset"), ("startOffset", "endOffset"), ("begin", "end")]
_ENDS += [("start_char", "end_char"), ("char_start", "char_end")]
_QUOTES = ("text", "word", "value", "mention", "surface")  # a span's copy of its text
# Within an annotation, these number the source's words.
_WORD_NUMBERS = re.compile(r"(?i)(token|word)_?(start|end)|(start|end)_?(token|word)|head|child|tokens|globalOffsets")
# The lists of a record that have an item for each of the source's words.
PER_WORD = re.compile(
    r"tokens|words|(\w+_)?tags|(word|token|char)_offsets|offset_mapping|[ux]?pos|lemmas?|feats|morphs|heads?|dep(rel)?s?"
    r"|misc|spaces|sent_starts|trailing_whitespace"
)
_LOST = object()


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
        count = len(value["text"])
        if len(value["answer_start"]) != count:
            raise ValueError('"answer_start" and "text" must be equally long')
        columns = {key: cells for key, cells in value.items() if isinstance(cells, list) and len(cells) == count}
        return [{key: cells[row] for key, cells in columns.items()} for row in range(count)]
    return value


def _offsets(item: Any) -> list[slice]:
    keys = _ENDS if isinstance(item, dict) else ()
    return [slice(item[start], item[end]) for start, end in keys if type(item.get(start)) is type(item.get(end)) is int]


def _annotation_keys(record: dict[str, Any]) -> list[str]:
    """Label Studio's short export lets the user name the key. Its spans are known by quoting the text."""
    holder, key = text_place(record) or ({}, "")
    text = holder.get(key, "")

    def quotes_the_text(item: Any) -> bool:
        return any(text[place] and text[place] == item.get(quote) for place in _offsets(item) for quote in _QUOTES)

    return [
        key
        for key, value in record.items()
        if key in _ANNOTATIONS
        or (isinstance(value, list) and key not in WORD_KEYS and any(map(quotes_the_text, value)))
    ]


def _inner_keys(value: dict[str, Any], key: str) -> list[str]:
    """Under "spans", spaCy has a list for each group, under any name."""
    return [inner for inner in value if inner in _ANNOTATIONS or key == "spans"]


def spans_in(record: dict[str, Any]) -> list[Span]:
    """Each has as its label the copy of its text, if it has one. Raises ValueError."""

    def find(value: Any, key: str, is_listed: bool = False) -> Iterator[Span]:
        if place := _range(value := _as_rows(value), is_listed):
            yield Span(*place, value.get("text") if isinstance(value, dict) else None)
        elif isinstance(value, list):
            yield from (span for item in value for span in find(item, key, True))
        elif isinstance(value, dict):
            yield from (span for inner in _inner_keys(value, key) for span in find(value[inner], inner))

    spans = record.get("spans") or []
    groups = spans.values() if isinstance(spans, dict) else [spans]
    if not all(isinstance(group, list) and all(_range(each, True) for each in group) for group in groups):
        raise ValueError('"spans" must be a list of objects with whole numbers as "start" and "end"')
    return [span for key in _annotation_keys(record) for span in find(record[key], key)]


class Mover:
    """Rewrites records for their targets.

    `dropped` gathers the keys that only the source can have, and `unmoved` those of the lists that look like spans but
    are no known annotation.
    """

    def __init__(self) -> None:
        self.dropped, self.unmoved = set[str](), set[str]()

    def move(self, record: dict[str, Any], text: str, old: Sequence[Span], new: Sequence[Span | None]) -> None:
        self._found = {(span.start, span.end): each for span, each in zip(old, new, strict=True)}
        self._text, self._lost_ids, annotations = text, list[Any](), _annotation_keys(record)
        holder, key = text_place(record) or (record, "text")
        self._source, holder[key] = holder.get(key, ""), text
        if isinstance(record.get("spans"), list):
            record["spans"] = [
                dict(zip(("start", "end", "label"), each, strict=False))
                if isinstance(each, list) and len(each) <= 3
                else each
                for each in record["spans"]
            ]
        word_count = next((len(record[key]) for key in WORD_KEYS if isinstance(record.get(key), list)), None)
        for key, value in list(record.items()):
            if key in annotations:
                record[key] = None if (moved := self._moved(value, key)) is _LOST else moved
            elif isinstance(value, list) and PER_WORD.fullmatch(key) and (len(value) == word_count or "offset" in key):
                self.dropped.add(key)
                del record[key]
            elif isinstance(value, list) and any(map(_offsets, value)):
                self.unmoved.add(key)
        for key in annotations:
            record[key] = self._without_loose_relations(record[key])

    def _without_word_numbers(self, fields: dict[str, Any]) -> dict[str, Any]:
        stale = {key for key, value in fields.items() if _WORD_NUMBERS.fullmatch(key) and not isinstance(value, str)}
        self.dropped |= stale
        return {key: value for key, value in fields.items() if key not in stale}

    def _moved(self, value: Any, key: str, is_listed: bool = False) -> Any:
        """`value` stands under `key`. An item of a list is lost with its span."""
        if (rows := _as_rows(value)) is not value:
            moved = self._moved(rows, key)
            return value | {column: [row[column] for row in moved] for column in (rows[0] if rows else ())}
        if place := _range(value, is_listed):
            return self._span(value, place, span, key == "spans") if (span := self._found[place]) else _LOST
        if isinstance(value, list):
            items = [self._moved(item, key, True) for item in value]
            lost = (old for old, new in zip(value, items, strict=True) if new is _LOST and isinstance(old, dict))
            self._lost_ids += [old["id"] for old in lost if "id" in old]
            return [item for item in items if item is not _LOST]
        if isinstance(value, dict):
            fields = self._without_word_numbers(value) if "head_span" in value else value
            fields = fields | {inner: self._moved(fields[inner], inner) for inner in _inner_keys(fields, key)}
            return _LOST if _LOST in fields.values() else fields
        return value

    def _without_loose_relations(self, value: Any) -> Any:
        """A relation is lost with either of its ends."""
        if isinstance(value, list):
            return [self._without_loose_relations(item) for item in value if not self._is_loose(item)]
        if isinstance(value, dict):
            return value | {key: self._without_loose_relations(value[key]) for key in value if key in _ANNOTATIONS}
        return value

    def _is_loose(self, item: Any) -> bool:
        return isinstance(item, dict) and any(item.get(end, _LOST) in self._lost_ids for end in ("from_id", "to_id"))

    def _span(self, item: Any, old: tuple[int, int], span: Span, with_confidence: bool) -> Any:
        if isinstance(item, list):
            return [span.start, span.end, *item[2:]]
        moved = self._without_word_numbers(item)
        for start, end in (*_ENDS, ("answer_start", "answer_end")):
            if item.get(start) == old[0]:
                moved |= {key: new for key, new in ((start, span.start), (end, span.end)) if key in item}
        for key in _QUOTES:
            if key in item and (key == "text" or item[key] == self._source[slice(*old)]):
                moved[key] = self._text[span.start : span.end]
        return moved | ({"confidence": round(span.confidence or 0, 4)} if with_confidence else {})
