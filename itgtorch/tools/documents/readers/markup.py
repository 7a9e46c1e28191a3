"""HTML, and the formats that a library turns into HTML: Markdown and DOCX."""

import codecs
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from lxml import etree

from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.blocks import Block, Line
from itgtorch.tools.documents.readers import limits
from itgtorch.tools.documents.readers.plain import BULLET, is_heading
from itgtorch.tools.documents.splitting import has_final_mark

_STANDALONE = frozenset("title h1 h2 h3 h4 h5 h6 li dt dd td th caption figcaption summary legend option pre".split())
_BLOCKS = _STANDALONE | frozenset(
    """address article aside blockquote body button center details dialog div dl fieldset figure footer form header hr
    html main menu nav ol p section select table textarea tr ul""".split()
)
_UNSEEN = frozenset("script style template noscript iframe object svg canvas audio video rt rp annotation xml".split())
_HIDING_STYLE = re.compile(r"(?i)display\s*:\s*none|mso-list\s*:\s*ignore")
# The links to and from a footnote that the libraries for DOCX and Markdown add.
_NOTE_LINK = re.compile(r"#(?:(?:foot|end)note-(?:ref-)?|fn(?:ref)?)\d+(?::\d+)?")
_LINE_BREAK = "\u2028"
_CHARSET = re.compile(r"""(?i)<meta\s[^<>]*charset\s*=\s*["']?\s*([\w.:-]+)""")
# Browsers read a page in the superset of the encoding that it names.
_SUPERSETS = {"ascii": "cp1252", "iso8859-1": "cp1252", "gb2312": "gb18030", "shift_jis": "cp932", "euc_kr": "cp949"}


def _is_unseen(element: etree._Element) -> bool:
    is_hidden = "hidden" in element.attrib or _HIDING_STYLE.search(element.get("style", ""))
    return bool(element.tag in _UNSEEN or is_hidden or _NOTE_LINK.fullmatch(element.get("href", "")))


def _blocks(text: str, standalone: bool, preformatted: bool) -> Iterator[Block]:
    """Of the text between two block tags. A <br> ends a block unless the sentence plainly goes on."""
    parts = text.replace("\n", _LINE_BREAK) if preformatted else text
    rows = [re.sub(r"[ \t\f]+", " ", part).strip() for part in parts.split(_LINE_BREAK)]
    blocks: list[list[Line]] = []
    for before, row in pairwise(["", *rows]):
        if preformatted or not (before and row[:1].islower()) or has_final_mark(before):
            blocks.append([])
        if row and not preformatted and (bullet := BULLET.match(row)):
            row, standalone = row[bullet.end() :], True
        # A hyphen at the end of a line of the source is the author's own.
        lines = re.sub(r"(?<=-)\s*\n\s*", " ", row).split("\n")
        blocks[-1] += [Line(line.strip()) for line in lines if line.strip()]
    yield from (Block(lines, standalone or is_heading(lines)) for lines in blocks if lines)


def html_blocks(html: str, name: str) -> Iterator[Block]:
    parser = etree.HTMLParser(encoding="utf-8", remove_comments=True, remove_pis=True, huge_tree=True)
    # A browser shows what follows </html>, and the parser would drop it.
    root = etree.fromstring(re.sub(r"(?i)</(html|body)\s*>", "", html).encode(errors="replace") or b" ", parser)
    for error in parser.error_log.filter_from_fatals() if root is not None else ():
        raise InputError(f"{name}, line {error.line}: cannot read this HTML ({error.message.strip()})")
    pieces, standalone, preformatted = list[str](), 0, 0
    walk = etree.iterwalk(root, ("start", "end")) if root is not None else ()
    for event, element in walk:
        is_unseen = _is_unseen(element)
        if element.tag in _BLOCKS and not is_unseen:
            yield from _blocks("".join(pieces), standalone > 0, preformatted > 0)
            pieces, step = [], 1 if event == "start" else -1
            standalone += step * (element.tag in _STANDALONE)
            preformatted += step * (element.tag == "pre")
        if event == "end":
            pieces.append(element.tail or "")
        elif is_unseen:
            walk.skip_subtree()  # type: ignore[union-attr]
        else:
            pieces.append(_LINE_BREAK if element.tag == "br" else element.text or "")


def first_characters(file: TextFile) -> str:
    """Enough to find ASCII markers in, before the encoding is known. Empty for binary data."""
    for encoding in (None, "latin-1"):
        with suppress(InputError):
            return next(TextFile(file.path, encoding).pieces(), "")
    return ""


def _declared_encoding(file: TextFile) -> str | None:
    """A byte-order mark overrules it."""
    with suppress(LookupError):
        if not (start := first_characters(file)).startswith("\ufeff") and (declared := _CHARSET.search(start)):
            name = codecs.lookup(declared[1]).name
            return None if name.startswith("utf") else _SUPERSETS.get(name, name)
    return None


def read_html(file: TextFile) -> Iterator[Block]:
    file.encoding = file.encoding or _declared_encoding(file)
    return html_blocks(limits.limited_text(file, limits.HTML, "HTML"), file.name)


def read_markdown(file: TextFile) -> Iterator[Block]:
    from markdown_it import MarkdownIt
    from mdit_py_plugins.footnote import footnote_plugin
    from mdit_py_plugins.front_matter import front_matter_plugin
    from mdit_py_plugins.tasklists import tasklists_plugin

    text = limits.limited_text(file, limits.MARKDOWN, "Markdown")
    parser = MarkdownIt("commonmark", {"maxNesting": 100}).enable(["table", "strikethrough"])
    parser.use(front_matter_plugin).use(footnote_plugin).use(tasklists_plugin)
    return html_blocks(parser.render(text), file.name)


def read_docx(file: TextFile) -> Iterator[Block]:
    """With tracked changes accepted, footnotes at the end, and no comments, headers or footers."""
    import mammoth

    limits.check_size(file.name, os.path.getsize(file.path), limits.PACKED, "a DOCX file")
    with zipfile.ZipFile(file.path) as archive:
        size = sum(part.file_size for part in archive.infolist() if part.filename.endswith((".xml", ".rels")))
    limits.check_size(file.name, size, limits.DOCX_XML, "the unpacked text of a DOCX file")
    try:
        with open(file.path, "rb") as stream:
            result = mammoth.convert_to_html(stream, convert_image=lambda image: [], include_embedded_style_map=False)
    except Exception as error:  # the archive, the XML parser and the library each have errors of their own
        raise InputError(f"{file.name}: this DOCX file is damaged ({error})") from None
    return html_blocks(result.value, file.name)
