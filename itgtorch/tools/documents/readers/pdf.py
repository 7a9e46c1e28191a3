"""The text layer of a PDF, as stretches of text with their places on the page."""

import ctypes
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import pairwise
from statistics import median
from unicodedata import normalize

import pypdfium2
from pypdfium2 import raw

from itgtorch.corpus.streams import read_chunks
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.blocks import Block
from itgtorch.tools.documents.readers import limits
from itgtorch.tools.documents.readers.layout import Stretch, page_blocks
from itgtorch.tools.documents.readers.plain import BULLET, NUMBER

CELL_GAP, SURE_GAP = 0.9, 3.0  # in font sizes: a space that may part two cells, and one that does
_STREAM = re.compile(rb">>\s*stream\r?\n")
_HYPHEN = "\x02"  # PDFium's mark for one at the end of a line, after which it puts no line break
_PRESENTATION_FORMS = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\u2f00-\u2fdf]+")  # ligatures, and radicals for ideographs


def _check_streams(data: bytes, name: str) -> None:
    """PDFium has no limit of its own on what it unpacks. It does not unpack pictures to read the text."""
    size, view = 0, memoryview(data)
    for match in _STREAM.finditer(data):
        entries = data[max(match.start() - 1000, 0) : match.start()].rpartition(b" obj")[2]
        if not re.search(rb"/Subtype\s*/Image", entries):
            stream, at = zlib.decompressobj(), match.end()
            with suppress(zlib.error):
                while not stream.eof and at < len(data):
                    size, at = size + len(stream.decompress(view[at : at + 4096])), at + 4096
                    limits.check_size(name, size, limits.PDF_STREAMS, "the unpacked pages and fonts of a PDF")


def _words(page: pypdfium2.PdfTextPage, text: str, start: int, end: int) -> Iterator[tuple[int, int, Stretch]]:
    """Those of one line, with their offsets. Places are measured along the line, however it is turned."""
    box, matrix, x, y = raw.FS_RECTF(), raw.FS_MATRIX(), ctypes.c_double(), ctypes.c_double()
    for word in re.compile(r"\S+").finditer(text, start, end):
        raw.FPDFText_GetMatrix(page.raw, word.start(), matrix)
        raw.FPDFText_GetCharOrigin(page.raw, word.start(), x, y)
        angle = math.atan2(matrix.b, matrix.a)
        cos, sin, edges = math.cos(angle), math.sin(angle), []
        for index in (word.start(), word.end() - 1):
            raw.FPDFText_GetLooseCharBox(page.raw, index, box)
            edges += [box.left * cos + box.top * sin, box.right * cos + box.bottom * sin]
        size = abs(raw.FPDFText_GetFontSize(page.raw, word.start())) * math.hypot(matrix.c, matrix.d) or 1.0
        yield *word.span(), Stretch(word[0], min(edges), max(edges), x.value * sin - y.value * cos, size, 0.0)


def _stretches(page: pypdfium2.PdfTextPage) -> Iterator[Stretch]:
    """The lines in the order of the file, each cut where a gap parts two cells."""
    codes = (raw.FPDFText_GetUnicode(page.raw, index) for index in range(page.count_chars()))
    text = "".join(chr(code) if 0 < code <= 0x10FFFF else " " for code in codes)
    for line in re.finditer(rf"[^\r\n{_HYPHEN}]+{_HYPHEN}?", text):
        words = list(_words(page, text, *line.span()))
        gaps = [max(b.left - a.right, a.left - b.right) / max(a.size, b.size) for (*_, a), (*_, b) in pairwise(words)]
        # In a justified line all the spaces are wide.
        widest = min(max(CELL_GAP, 1.5 * median(gaps) if len(gaps) > 3 else 0), SURE_GAP)
        cuts = [k for k, gap in enumerate(gaps, 1) if gap > widest]
        if cuts[:1] == [1] and (BULLET.match(first := words[0][2].text + " ") or NUMBER.match(first)):
            del cuts[0]
        for start, end in pairwise([0, *cuts, len(words)] if words else []):
            own = [word for *_, word in words[start:end]]
            content = " ".join(word.text for word in own).replace(_HYPHEN, "-")
            content = content.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
            size = max(word.size for word in own if len(word.text) > 1 or len(own) == 1 or word is own[-1])
            yield Stretch(
                _PRESENTATION_FORMS.sub(lambda forms: normalize("NFKC", forms[0]), content),
                min(word.left for word in own),
                max(word.right for word in own),
                median(word.baseline for word in own),
                size,
                own[0].right - own[0].left,
            )


def read_pdf(file: TextFile) -> Iterator[Block]:
    data = b"".join(limits.within(read_chunks(file.path, file.name), file.name, limits.PACKED, "a PDF file"))
    _check_streams(data, file.name)
    pages = []
    try:
        with closing(pypdfium2.PdfDocument(data)) as document:
            if len(document) > limits.PDF_PAGES:
                raise InputError(
                    f"{file.name}: this is over the limit of {limits.PDF_PAGES} pages; divide it into parts"
                )
            for page in document:
                with closing(page), closing(page.get_textpage()) as text:
                    pages.append(list(_stretches(text)))
    except pypdfium2.PdfiumError as error:
        cause = "needs a password" if error.err_code == raw.FPDF_ERR_PASSWORD else "is damaged or cut short"
        raise InputError(f"{file.name}: this PDF {cause}") from None
    if not any(pages):
        raise InputError(f"{file.name}: this PDF has no text layer; add one with an OCR program such as OCRmyPDF")
    return page_blocks(pages)
