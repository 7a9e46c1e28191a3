"""How large a document may be. Each library holds a whole document, at many times its size."""

from collections.abc import Iterable, Iterator
from typing import AnyStr

from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

MEGABYTE = 1_000_000
# In megabytes. The first two count the characters of the text, after any unpacking.
HTML, MARKDOWN, SUBTITLES = 30, 5, 5
PACKED = 200  # a DOCX or PDF file, with its pictures
DOCX_XML, PDF_STREAMS = 30, 200  # what those unpack to, without their pictures
PDF_PAGES = 5000


def check_size(name: str, size: int, megabytes: int, what: str) -> None:
    if size > megabytes * MEGABYTE:
        raise InputError(f"{name}: this is over the limit of {megabytes} MB for {what}; divide the document into parts")


def within(pieces: Iterable[AnyStr], name: str, megabytes: int, what: str) -> Iterator[AnyStr]:
    size = 0
    for piece in pieces:
        size += len(piece)
        check_size(name, size, megabytes, what)
        yield piece


def limited_text(file: TextFile, megabytes: int, what: str) -> str:
    pieces = within(file.pieces(), file.name, megabytes, what)
    return "".join(pieces).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
