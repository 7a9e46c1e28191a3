"""Streaming the elements of an XML file, with no external entities and no entity expansion."""

import re
from collections.abc import Collection, Iterator
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from itgtorch.corpus.streams import read_text
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

# In TMX and XLIFF these hold or stand for the original file's markup, and not for words.
_CODES = {"bpt", "ept", "ph", "it", "ut", "x", "bx", "ex", "sc", "ec"}
_STANDALONE_CODES = {"ph", "x", "ut"}
_DEEPEST = 200
_PROLOGUE = re.compile(
    r"(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\])?\s*>)*+<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL
)


def root_name(head: str) -> str | None:
    match = _PROLOGUE.match(head)
    return match[1].lower() if match else None


def elements(file: TextFile, whole: Collection[str], opening: Collection[str] = ()) -> Iterator[Element]:
    """The elements named in `whole`, each with its contents, and only the attributes of those in `opening`.

    Names lose their namespace prefixes.
    """
    parser, ready, builder, depth = expat.ParserCreate(), list[Element](), TreeBuilder(), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal builder, depth
        name, attributes = name.rpartition(":")[2], {key.rpartition(":")[2]: value for key, value in attributes.items()}
        if depth > _DEEPEST:
            refuse("the elements are nested too deeply")
        if depth or name in whole:
            builder, depth = builder if depth else TreeBuilder(), depth + 1
            builder.start(name, attributes)
        elif name in opening:
            ready.append(Element(name, attributes))

    def end(name: str) -> None:
        nonlocal depth
        if depth:
            element, depth = builder.end(name.rpartition(":")[2]), depth - 1
            ready.extend([element] * (not depth))

    def refuse(cause: str) -> NoReturn:
        raise InputError(f"{file.name}, line {parser.CurrentLineNumber}: {cause}")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: builder.data(text) if depth else None
    parser.EntityDeclHandler = lambda name, *_: refuse(f"it declares the entity {name}, and entities are not expanded")
    parser.SkippedEntityHandler = lambda name, _: refuse(f"the entity &{name}; is not defined in the file")
    try:
        for piece in read_text(file.path, file.encoding, file.name):
            parser.Parse(piece, False)
            yield from ready
            ready.clear()
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"{file.name}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)})") from None
    yield from ready


def segment_text(segment: Element | None) -> str:
    """The words of a segment, without its inline codes. A placeholder between two letters parts them."""
    if segment is None:
        return ""
    text = segment.text or ""
    for child in segment:
        tail = child.tail or ""
        parts_words = child.tag in _STANDALONE_CODES and text[-1:].isalnum() and tail[:1].isalnum()
        text += (" " * parts_words if child.tag in _CODES else segment_text(child)) + tail
    return text
