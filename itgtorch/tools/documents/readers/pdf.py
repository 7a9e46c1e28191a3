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

import numpy as np
import pypdfium2
import regex
from pypdfium2 import raw

from itgtorch.corpus.streams import read_chunks
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.blocks import Block
from itgtorch.tools.documents.readers import limits
from itgtorch.tools.documents.readers.layout import Stretch, page_blocks
from itgtorch.tools.documents.readers.plain import BULLET, NUMBER

CELL_GAP, SURE_GAP = 0.9, 3.0  # in font sizes: a space that may part two cells, and one that does
THICKEST_RULE = 2.5  # points
_STREAM = re.compile(rb">>\s*stream\r?\n")
_HYPHEN = "\x02"  # PDFium's mark for one at the end of a line, after which it puts no line break
_PRESENTATION_FORMS = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\u2f00-\u2fdf]+")  # ligatures, and radicals for ideographs
_WITHIN_A_WORD = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}ー、。] [\p{Han}\p{Hiragana}\p{Katakana}ー、。]")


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


def _rules(page: pypdfium2.PdfPage) -> np.ndarray:
    """The straight lines that are drawn on a page, such as a table's, as [rule, corner, x or y]."""
    boxes = np.array([each.get_bounds() for each in page.get_objects([raw.FPDF_PAGEOBJ_PATH], 1)]).reshape(-1, 2, 2)
    return boxes[(boxes[:, 1] - boxes[:, 0]).min(1) < THICKEST_RULE]


def _turn(page: pypdfium2.PdfTextPage, index: int) -> tuple[float, float, float]:
    """The cosine and the sine of a character's direction, and its font size."""
    raw.FPDFText_GetMatrix(page.raw, index, matrix := raw.FS_MATRIX())
    angle, size = math.atan2(matrix.b, matrix.a), abs(raw.FPDFText_GetFontSize(page.raw, index))
    return math.cos(angle), math.sin(angle), size * math.hypot(matrix.c, matrix.d) or 1.0


def _word(page: pypdfium2.PdfTextPage, word: re.Match[str]) -> Stretch:
    """Places are measured along the line, however it is turned."""
    box, x, y, edges = raw.FS_RECTF(), ctypes.c_double(), ctypes.c_double(), []
    cos, sin, size = _turn(page, word.start())
    raw.FPDFText_GetCharOrigin(page.raw, word.start(), x, y)
    for index in (word.start(), word.end() - 1):
        raw.FPDFText_GetLooseCharBox(page.raw, index, box)
        edges += [box.left * cos + box.top * sin, box.right * cos + box.bottom * sin]
    return Stretch(word[0], min(edges), max(edges), x.value * sin - y.value * cos, size)


def _cuts(words: list[Stretch], borders: np.ndarray) -> list[int]:
    """The words of a line before which a wide gap, or one of the rules that cross the line, parts two cells."""
    gaps = [max(b.left - a.right, a.left - b.right) / max(a.size, b.size) for a, b in pairwise(words)]
    # In a justified line all the spaces are wide.
    widest = min(max(CELL_GAP, 1.5 * median(gaps) if len(gaps) > 3 else 0), SURE_GAP)
    cells = np.sort(borders).searchsorted([word.left for word in words])
    cuts = [k for k, gap in enumerate(gaps, 1) if gap > widest or cells[k] != cells[k - 1]]
    is_marker = cuts[:1] == [1] and (BULLET.match(first := words[0].text + " ") or NUMBER.match(first))
    return cuts[1:] if is_marker and cells[0] == cells[1] else cuts


def _text(page: pypdfium2.PdfTextPage, words: list[re.Match[str]]) -> str:
    """PDFium makes up a space for any gap, also for those between the characters of a justified line of Chinese."""
    text = words[0][0]
    for word in words[1:]:
        is_within = _WITHIN_A_WORD.match(f"{text[-1]} {word[0][0]}")
        text += word[0] if is_within and raw.FPDFText_IsGenerated(page.raw, word.start() - 1) else " " + word[0]
    text = text.replace(_HYPHEN, "-").encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return _PRESENTATION_FORMS.sub(lambda forms: normalize("NFKC", forms[0]), text)


def _stretches(page: pypdfium2.PdfTextPage, rules: np.ndarray) -> Iterator[Stretch]:
    """The lines in the order of the file, each cut into its cells."""
    codes = (raw.FPDFText_GetUnicode(page.raw, index) for index in range(page.count_chars()))
    text = "".join(chr(code) if 0 < code <= 0x10FFFF else " " for code in codes)
    for line in re.finditer(rf"[^\s{_HYPHEN}][^\r\n{_HYPHEN}]*{_HYPHEN}?", text):
        matches = list(re.compile(r"\S+").finditer(text, *line.span()))
        words = [_word(page, match) for match in matches]
        cos, sin, size = _turn(page, line.start())
        (left, top), (right, bottom) = np.sort(rules @ [[cos, sin], [sin, -cos]], 1).transpose(1, 2, 0)
        borders = left[(top < words[0].baseline - size / 2) & (words[0].baseline < bottom)]
        for start, end in pairwise([0, *_cuts(words, borders), len(words)]):
            own = words[start:end]
            first, last = min(word.left for word in own), max(word.right for word in own)
            baseline = median(word.baseline for word in own)
            # Unlike an underline of the line before, a table's rule starts further out than the text.
            is_over = (left < first - 1) & (last - size < right) & (abs(baseline - size - bottom) < size / 2)
            yield Stretch(
                _text(page, matches[start:end]),
                first,
                last,
                baseline,
                max(word.size for word in own if len(word.text) > 1 or word is own[-1]),
                own[0].right - own[0].left,
                bool(is_over.any()),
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
                    pages.append(list(_stretches(text, _rules(page))))
    except pypdfium2.PdfiumError as error:
        cause = "needs a password" if error.err_code == raw.FPDF_ERR_PASSWORD else "is damaged or cut short"
        raise InputError(f"{file.name}: this PDF {cause}") from None
    if not any(pages):
        raise InputError(f"{file.name}: this PDF has no text layer; add one with an OCR program such as OCRmyPDF")
    return page_blocks(pages)
