"""XLIFF: a record for each segment, or in version 1 for each `trans-unit` that is not cut into segments."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from itgtorch.corpus.readers.columns import Column, Wanted, choose_columns
from itgtorch.corpus.readers.reader import BadRecord, Reader, Record
from itgtorch.corpus.readers.xml_stream import Segments, elements, record_of, segment_text
from itgtorch.corpus.text import TextFile

_UNITS = ("trans-unit", "segment")
_LANGUAGES = {"source": ("source-language", "srcLang"), "target": ("target-language", "trgLang")}


class Xliff(Reader):
    """A unit that has no target yet gives an empty side. Suggestions in `alt-trans` are passed over."""

    def __init__(self, file: TextFile, wanted: Wanted) -> None:
        self.file, self.sides = file, list(_LANGUAGES)
        if wanted is not None:
            top = {
                k: v for each in islice(elements(file, _UNITS, ["xliff", "file"]), 2) for k, v in each.attrib.items()
            }
            names = [" ".join([*(top[key] for key in keys if key in top), side]) for side, keys in _LANGUAGES.items()]
            chosen = choose_columns([Column(name, []) for name in names], wanted, file.name, "language")
            self.sides = [self.sides[chosen.source], self.sides[chosen.target]]

    def segments(self) -> Iterator[Segments]:
        for unit in elements(self.file, _UNITS):
            for source, target in _segments(unit):
                yield (source, target) if self.sides[0] == "source" else (target, source)

    def __iter__(self) -> Iterator[Record | BadRecord]:
        return map(record_of, self.segments())


def _marked(element: Any) -> dict[str, Any]:
    marks = [] if element is None else [each for each in element.iter("mrk") if each.get("mtype") == "seg"]
    return {mark.get("mid", f"#{place}"): mark for place, mark in enumerate(marks)}


def _segments(unit: Any) -> list[Segments]:
    """The marks of `seg-source` go with those of the target by their `mid`."""
    cut, target = unit.find("seg-source"), unit.find("target")
    sources, targets = _marked(cut), _marked(target)
    if sources and targets.keys() <= sources.keys() and (targets or not segment_text(target).strip()):
        return [(source, targets.get(mid)) for mid, source in sources.items()]
    return [(cut if sources else unit.find("source"), target)]
