"""Streaming the elements of an XML file, with no external entities and no entity expansion."""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from typing import NoReturn, cast
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from itgtorch.corpus.readers.reader import BadRecord, Record
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

# In TMX and XLIFF these hold or stand for the original file's markup, and not for words.
_CODES = {"bpt", "ept", "ph", "it", "ut", "x", "bx", "ex", "sc", "ec", "cp", "note", "prop"}
_STANDALONE_CODES = {"ph", "x", "ut", "cp"}
_DELETED = re.compile("x-.*delet", re.IGNORECASE)  # a tracked change
# Exports often hold control characters, which XML forbids. Each is masked by as many bytes that it allows.
FORBIDDEN = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#(?:x0*(?:1[0-9A-Fa-f]|[0-8BCEFbcef])|0*(?:[0-8]|1[124-9]|2[0-9]|3[01]));"
)
_MASK, _BREAK = "\x7f", "\0"
_DEEPEST = 200
_PROLOGUE = re.compile(
    r"(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\])?\s*>)*+<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL
)


class Placed(Element):
    """An element that knows its line, and where its two tags start among the bytes of the text in UTF-8."""

    line = opens = closes = 0
    is_damaged = False


def root_name(head: str) -> str | None:
    match = _PROLOGUE.match(head)
    return match[1].lower() if match else None


def _masked(pieces: Iterable[str], places: list[int]) -> Iterator[str]:
    """`places` gets the number of the byte of each forbidden character."""
    rest, done = "", 0
    for piece in pieces:
        text = rest + piece
        cut = text.find("&", max(len(text) - 12, 0)) if piece else -1  # a reference may go on in the next piece
        text, rest = (text, "") if cut < 0 else (text[:cut], text[cut:])
        read = 0
        for match in FORBIDDEN.finditer(text):
            done, read = done + len(text[read : match.start()].encode()), match.start()
            places.append(done)
        done += len(text[read:].encode())
        yield FORBIDDEN.sub(lambda match: _MASK * len(match[0]), text)
    yield rest


def elements(file: TextFile, whole: Collection[str], opening: Collection[str] = ()) -> Iterator[Placed]:
    """The elements named in `whole`, each with its contents, and only the attributes of those in `opening`.

    Names lose their namespace prefixes.
    """
    parser, ready, builder, depth = expat.ParserCreate(), list[Placed](), TreeBuilder(Placed), 0
    forbidden: list[int] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal builder, depth
        name, attributes = name.rpartition(":")[2], {key.rpartition(":")[2]: value for key, value in attributes.items()}
        if depth > _DEEPEST:
            refuse("the elements are nested too deeply")
        if depth or name in whole:
            builder, depth = builder if depth else TreeBuilder(Placed), depth + 1
            element = cast(Placed, builder.start(name, attributes))
            element.line, element.opens = parser.CurrentLineNumber, parser.CurrentByteIndex
        elif name in opening:
            ready.append(Placed(name, attributes))

    def end(name: str) -> None:
        nonlocal depth
        if depth:
            element, depth = cast(Placed, builder.end(name.rpartition(":")[2])), depth - 1
            element.closes = parser.CurrentByteIndex
            element.is_damaged = bisect_left(forbidden, element.opens) < bisect_left(forbidden, element.closes)
            ready.extend([element] * (not depth))

    def refuse(cause: str) -> NoReturn:
        raise InputError(f"{file.name}, line {parser.CurrentLineNumber}: {cause}")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: builder.data(text) if depth else None
    parser.EntityDeclHandler = lambda name, *_: refuse(f"it declares the entity {name}, and entities are not expanded")
    parser.SkippedEntityHandler = lambda name, _: refuse(f"the entity &{name}; is not defined in the file")
    try:
        for piece in _masked(file.pieces(), forbidden):
            parser.Parse(piece, False)
            yield from ready
            ready.clear()
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"{file.name}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)})") from None
    yield from ready


def _words(element: Element) -> str:
    text = element.text or ""
    for child in element:
        is_gone = child.tag in _CODES or _DELETED.match(child.get("mtype") or child.get("type") or "")
        edge = _BREAK * (child.tag in _STANDALONE_CODES or child.get("mtype") == "seg")
        text += edge + ("" if is_gone else _words(child) + edge) + (child.tail or "")
    return text


def segment_text(segment: Element | None) -> str:
    """The words of a segment, without its inline codes and deleted text. A placeholder before a word parts it off."""
    text = "" if segment is None else _words(segment)
    return re.sub(rf"(?<=[^\s{_BREAK}]){_BREAK}+(?=\w)", " ", text).replace(_BREAK, "") if _BREAK in text else text


Segments = tuple[Placed | None, Placed | None]  # the elements that hold a source and its target


def record_of(segments: Segments) -> Record | BadRecord:
    for each in segments:
        if each is not None and each.is_damaged:
            return BadRecord(f"line {each.line}", "not valid XML (a control character)")
    return {"source": segment_text(segments[0]), "target": segment_text(segments[1])}
