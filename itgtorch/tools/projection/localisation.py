"""XLIFF, TMX and PO files. Tags are inserted into their targets, and every other character stays as it was written."""

import html
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple
from xml.sax.saxutils import escape

from itgtorch.corpus.readers import po
from itgtorch.corpus.readers.reader import BadRecord
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.readers.xliff import Xliff
from itgtorch.corpus.readers.xml_stream import Placed, record_of
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.projection.differences import Context
from itgtorch.tools.projection.markup import Insertion, with_insertions

_START_TAG = re.compile(rb"""<(?:[^"'>]++|"[^"]*+"|'[^']*+')*+>""")
_XML_PIECE = re.compile(r"<!\[CDATA\[(?P<cdata>.*?)\]\]>|(?P<comment><!--.*?-->|<\?.*?\?>)|&[^;]+;|.", re.DOTALL)
# XLIFF has no plurals of its own. These are the conventions of gettext's converters and of Xcode.
_PLURAL = re.compile(
    rb"""<group\b[^>]*["']x-gettext-plurals["'].*?</group>"""
    rb"""|<trans-unit\b[^>]*(?:\b(?:zero|one|two|few|many|other):dict|\|==\|plural\.).*?</trans-unit>""",
    re.DOTALL,
)


class Translated(NamedTuple):
    """The bytes from `start` to `end` hold the target, which starts on `line`.

    The `notation` is "po", "xml", or "escaped" if the tags are HTML within the text of an XML element.
    """

    source: str
    target: str
    start: int
    end: int
    notation: str
    line: int
    context: Context


class _Character(NamedTuple):
    """One of a target's characters, and where it is written."""

    text: str
    start: int
    end: int
    is_cdata: bool = False


class LocalisationFile:
    """`segments` are those that have a translation, and `untranslated` counts the others."""

    def __init__(self, file: TextFile, reader: Tmx | Xliff | po.Catalogue) -> None:
        self.name, self._bytes = file.name, "".join(file.pieces()).encode()
        found = list(self._of_catalogue(reader) if isinstance(reader, po.Catalogue) else self._of_xml(reader))
        self.segments = [each for each in found if each and each.target.strip()]
        self.untranslated = len(found) - len(self.segments)

    def _of_xml(self, reader: Tmx | Xliff) -> Iterator[Translated | None]:
        plural_edges = [edge for match in _PLURAL.finditer(self._bytes) for edge in match.span()]
        for source, target in reader.segments():
            if isinstance(fault := record_of((source, target)), BadRecord):
                raise InputError(f"{self.name}, {fault}")
            if source is None or target is None:
                yield None
                continue
            place = self._inside(target)
            raw = [self._bytes[slice(*each)].decode() for each in (self._inside(source), place)]
            is_escaped = not (len(source) or len(target)) and ("<" in (source.text or "") or "<![CDATA[" in raw[1])
            notation = "escaped" if is_escaped else "xml"
            ours, theirs = (_text(each, notation) for each in raw)
            context = Context(is_plural=bisect_right(plural_edges, place[0]) % 2 == 1)
            yield Translated(ours, theirs, *place, notation, target.line, context)

    def _inside(self, element: Placed) -> tuple[int, int]:
        tag = _START_TAG.match(self._bytes, element.opens)
        assert tag is not None
        return tag.end(), tag.end() if tag[0].endswith(b"/>") else element.closes

    def _of_catalogue(self, reader: po.Catalogue) -> Iterator[Translated]:
        line_ends = re.finditer(rb"\n" if b"\n" in self._bytes else rb"\r", self._bytes)
        starts = [0, *(match.end() for match in line_ends), len(self._bytes)]
        for source, target, lines, is_plural, flags in reader.messages:
            formats = [not flag.startswith("no-") for flag in flags if flag.endswith("-format")]
            context = Context(is_plural, any(formats) if formats else None, "markdown-text" in flags)
            yield Translated(source, target, starts[lines.start], starts[lines.stop], "po", lines.start + 1, context)

    def with_tags(self, insertions: Sequence[Sequence[Insertion]]) -> str:
        """The whole file, given the insertions into each segment's target."""
        pieces, read = [], 0
        for segment, own in sorted(zip(self.segments, insertions, strict=True), key=lambda both: both[0].start):
            if own:
                raw = self._bytes[segment.start : segment.end].decode()
                characters = list(_characters(raw, segment.notation))
                if "".join(each.text for each in characters) != segment.target:
                    raise InputError(f"{self.name}, line {segment.line}: this translation is badly quoted")
                by_place = groupby(own, lambda each: each.place)
                joined = (Insertion(place, "".join(each.text for each in same)) for place, same in by_place)
                written = [_written(each, characters, segment.notation) for each in joined]
                pieces += [self._bytes[read : segment.start].decode(), with_insertions(raw, written)]
                read = segment.end
        return "".join(pieces) + self._bytes[read:].decode()


def _characters(raw: str, notation: str) -> Iterator[_Character]:
    if notation == "po":
        yield from (_Character(*each) for each in po.characters(raw))
        return
    for match in _XML_PIECE.finditer(raw):
        if match["cdata"] is not None:
            for place, letter in enumerate(match["cdata"], match.start("cdata")):
                yield from (
                    _Character(each, place, place + 1, True) for each in (escape if notation == "xml" else str)(letter)
                )
        elif notation == "xml":
            yield from (_Character(each, place, place + 1) for place, each in enumerate(match[0], match.start()))
        elif not match["comment"]:
            yield _Character(html.unescape(match[0]) or "\ufffd", *match.span())


def _text(raw: str, notation: str) -> str:
    if notation == "xml" and "<![CDATA[" not in raw:
        return raw
    return "".join(each.text for each in _characters(raw, notation))


def _written(insertion: Insertion, characters: Sequence[_Character], notation: str) -> Insertion:
    """The same insertion into the target as it is written. An opening tag stays with the character after it."""
    place, text = insertion
    follows = place == len(characters) or (place > 0 and text.startswith("</"))
    beside = characters[place - follows]
    if notation == "po":
        text = po.escape(text)
    elif beside.is_cdata:
        text = f"]]>{text}<![CDATA[" if notation == "xml" else text.replace("]]>", "]]]]><![CDATA[>")
    elif notation == "escaped":
        text = escape(text)
    return Insertion(beside.end if follows else beside.start, text)
