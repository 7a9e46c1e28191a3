"""XLIFF: a record for each `trans-unit` of version 1, or each `segment` of version 2."""

from collections.abc import Iterator
from itertools import islice

from itgtorch.corpus.readers.columns import Column, Wanted, choose_columns
from itgtorch.corpus.readers.reader import Reader, Record
from itgtorch.corpus.readers.xml_stream import elements, segment_text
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

    def __iter__(self) -> Iterator[Record]:
        for unit in elements(self.file, _UNITS):
            source, target = (segment_text(unit.find(side)) for side in self.sides)
            yield {"source": source, "target": target}
