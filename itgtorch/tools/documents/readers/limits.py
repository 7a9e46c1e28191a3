"""How large a document may be. Each library holds a whole document, at many times its size."""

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


def limited_text(file: TextFile, megabytes: int, what: str) -> str:
    pieces, size = [], 0
    for piece in file.pieces():
        size += len(piece)
        check_size(file.name, size, megabytes, what)
        pieces.append(piece)
    return "".join(pieces).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
