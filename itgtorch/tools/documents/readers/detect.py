"""Which kind of document a file is, by its first bytes and then by its name."""

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress

from itgtorch.corpus.streams import open_bytes
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.blocks import Block
from itgtorch.tools.documents.readers import markup, pdf, subtitles

Reader = Callable[[TextFile], Iterator[Block]]

_BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys(("html", "htm", "xhtml"), markup.read_html),
    **dict.fromkeys(("md", "markdown", "mdown", "mkd"), markup.read_markdown),
    "srt": subtitles.read_srt,
    "vtt": subtitles.read_webvtt,
}
_PAGE = re.compile(r"(?is)\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)*+<(?:!doctype\s+html|html|head|body)[\s>]")
_SRT = re.compile(rf"\s*(?:\d+[ \t]*[\r\n]+)?{subtitles.TIMING.pattern}")
# Pictures, styles and the like, which a folder of documents may also hold.
ASSETS = frozenset(
    "png jpg jpeg gif svg webp bmp tif tiff ico css js woff woff2 ttf otf eot mp3 mp4 mkv avi wav".split()
)
_OTHER_SUFFIXES = ASSETS | frozenset(
    """doc dot odt ods odp rtf pages epub mobi fb2 xls xlsx ppt pptx idml mht mhtml eml tex rst adoc xml sgm dita json
    jsonl yaml yml csv tsv parquet tmx xlf xliff sdlxliff po pot ass ssa sub sbv ttml dfxp djvu""".split()
)
_OTHER_CONTENTS = {
    rb"\xd0\xcf\x11\xe0": "an old or a password-protected Office file",
    rb"\{\\rtf": "RTF",
    rb"%!PS": "PostScript",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "XML",
    rb"(\xef\xbb\xbf)?\[Script Info\]": "a SubStation file",
    rb"(?s)PK\x03\x04.{26}(mimetype|\[Content_Types\]\.xml|_rels/|docProps/|xl/)": "an office document",
}


def suffix_of(name: str) -> str:
    """Before that of any compression."""
    return match[1] if (match := re.search(r"\.(\w+?)(?:\.(?:gz|xz|bz2|zip))?$", name.lower())) else ""


def _is_docx(file: TextFile) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
        return any(re.fullmatch(r"word/document\d*\.xml", name) for name in archive.namelist())
    return False


def reader_for(file: TextFile) -> Reader | None:
    """None for plain text, which is any text under a name that is not known for another kind of file."""
    with open_bytes(file.path) as stream:
        head, suffix = stream.read(1024), suffix_of(file.name)
    if head.lstrip().startswith(b"%PDF-") or suffix == "pdf":
        return pdf.read_pdf
    if head.startswith(b"PK") and _is_docx(file):
        return markup.read_docx
    start = markup.first_characters(file).lstrip("\ufeff")
    if start.lstrip().startswith("WEBVTT"):
        return subtitles.read_webvtt
    if _SRT.match(start):
        return subtitles.read_srt
    if _PAGE.match(start) and suffix not in _BY_SUFFIX:
        return markup.read_html
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    kind = next((kind for pattern, kind in _OTHER_CONTENTS.items() if re.match(pattern, head)), None)
    if suffix == "docx" and (not kind or head.startswith(b"PK")):
        raise InputError(f"{file.name}: this DOCX file is damaged or cut short")
    if kind or suffix in _OTHER_SUFFIXES:
        raise InputError(
            f"{file.name}: this is {f'a .{suffix} file' if suffix in _OTHER_SUFFIXES else kind}; "
            "save it as plain text, HTML, Markdown, DOCX, PDF, SRT or WebVTT"
        )
    return None
