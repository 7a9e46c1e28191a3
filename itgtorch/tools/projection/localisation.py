"""XLIFF, TMX and PO files, written back with new targets and every other character as it was."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape

from itgtorch.corpus.readers.po import Catalogue
from itgtorch.corpus.readers.reader import BadRecord
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.readers.xliff import Xliff
from itgtorch.corpus.readers.xml_stream import Placed, record_of
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.projection.tags import find_tags

_START_TAG = re.compile(rb"""<(?:[^"'>]++|"[^"]*+"|'[^']*+')*+>""")
_CDATA = re.compile(r"<!\[CDATA\[(.*?)\]\]>", re.DOTALL)


class Translated(NamedTuple):
    """The bytes from `start` to `end` hold the target, in the `notation` "xml", "escaped", "cdata" or "po"."""

    source: str
    target: str
    start: int
    end: int
    notation: str


class LocalisationFile:
    """`segments` are those that have a translation, and `untranslated` counts the others."""

    def __init__(self, file: TextFile, reader: Tmx | Xliff | Catalogue) -> None:
        self.name, self._bytes = file.name, "".join(file.pieces()).encode()
        found = list(self._of_catalogue(reader) if isinstance(reader, Catalogue) else self._of_xml(reader))
        self.segments = [each for each in found if each and each.target.strip()]
        self.untranslated = len(found) - len(self.segments)

    def _of_xml(self, reader: Tmx | Xliff) -> Iterator[Translated | None]:
        for source, target in reader.segments():
            if isinstance(fault := record_of((source, target)), BadRecord):
                raise InputError(f"{self.name}, {fault}")
            if source is None or target is None:
                yield None
                continue
            place = self._inside(target)
            raw = [self._bytes[slice(*each)].decode() for each in (self._inside(source), place)]
            if len(source) or len(target) or not ("<" in (source.text or "") or "<" in raw[1]):
                texts = (_CDATA.sub(lambda match: escape(match[1]), each) for each in raw)
                yield Translated(next(texts), next(texts), *place, "xml")
            else:  # any tags are HTML within the text
                yield Translated(
                    source.text or "", target.text or "", *place, "cdata" if _CDATA.search(raw[1]) else "escaped"
                )

    def _inside(self, element: Placed) -> tuple[int, int]:
        tag = _START_TAG.match(self._bytes, element.opens)
        assert tag is not None
        return tag.end(), tag.end() if tag[0].endswith(b"/>") else element.closes

    def _of_catalogue(self, reader: Catalogue) -> Iterator[Translated]:
        starts = [
            0,
            *(match.end() for match in re.finditer(rb"\n" if b"\n" in self._bytes else rb"\r", self._bytes)),
            len(self._bytes),
        ]
        for source, target, lines, forms in reader.messages:
            start, end = starts[lines.start], starts[lines.stop]
            # A form of a plural may say "one file" where the others have the number.
            has_tags = [bool(find_tags([each])[0]) for each in (target, *forms)]
            source = source if has_tags[0] or not any(has_tags) else target
            yield Translated(
                source, target, self._bytes.index(b'"', start), self._bytes.rindex(b'"', start, end) + 1, "po"
            )

    def with_targets(self, targets: Sequence[str]) -> str:
        pieces, read = [], 0
        for segment, target in sorted(zip(self.segments, targets, strict=True), key=lambda both: both[0].start):
            if target != segment.target:
                pieces += [self._bytes[read : segment.start].decode(), _written(target, segment.notation)]
                read = segment.end
        return "".join(pieces) + self._bytes[read:].decode()


def _written(text: str, notation: str) -> str:
    if notation == "po":
        import polib

        return f'"{polib.escape(text)}"'
    if notation == "cdata":
        return f"<![CDATA[{text.replace(']]>', ']]]]><![CDATA[>')}]]>"
    return escape(text) if notation == "escaped" else text
