"""The one place that tells the formats of sentence pairs apart. It goes by a file's contents, and never by its name."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from itgtorch.corpus.giza import A3_HEADER
from itgtorch.corpus.jsonl import load_json
from itgtorch.corpus.readers import numbering
from itgtorch.corpus.readers.a3 import A3
from itgtorch.corpus.readers.columns import Wanted
from itgtorch.corpus.readers.conllu import is_conllu
from itgtorch.corpus.readers.json_documents import PairLists, document_items, pair_lists
from itgtorch.corpus.readers.objects import (
    JSON_DOCUMENT,
    JSON_LINE,
    Objects,
    is_json_array_line,
    json_lines,
)
from itgtorch.corpus.readers.parquet import parquet_rows
from itgtorch.corpus.readers.po import Catalogue, is_po
from itgtorch.corpus.readers.reader import Reader, most, sample
from itgtorch.corpus.readers.table import Table, csv_separator
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.readers.two_files import TwoFiles
from itgtorch.corpus.readers.xliff import Xliff
from itgtorch.corpus.readers.xml_stream import root_name
from itgtorch.corpus.streams import is_parquet
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

_PROLOGUE_CHARACTERS = 20_000


def detect_format(file: TextFile) -> str | None:
    """The name of a format, the separator of a table, or None where nothing shows two sides."""
    return _detect(file)[0]


def _detect(file: TextFile) -> tuple[str | None, PairLists]:
    """Only parsing tells JSON Lines with one pair from an object that holds them all, so those pairs are passed on."""
    if is_parquet(file.path):
        return "parquet", {}
    head = sample(file)
    if len(head) == 1 and JSON_LINE.match(head[0]):
        with suppress(ValueError):
            if lists := pair_lists(load_json(head[0])):
                return "json document", lists
    return _text_format(file, head), {}


def _text_format(file: TextFile, head: list[str]) -> str | None:
    text = "\n".join(head)[:_PROLOGUE_CHARACTERS]
    tabs, bars = sum("\t" in line for line in head), sum("|||" in line for line in head)
    if head and A3_HEADER.match(head[0]):
        return "a3"
    if (root := root_name(text)) in ("tmx", "xliff") and not most("|||" in line for line in head[:1]):
        return root
    if most(JSON_LINE.match(line) or is_json_array_line(line) for line in head) and not _is_one_document(head, text):
        return "json lines"
    if JSON_DOCUMENT.match(text) and "|||" not in head[0].rpartition('"')[2]:
        return "json document"
    if is_po(file):
        return "po"
    if is_conllu(head):
        return "conllu"
    if 2 * max(tabs, bars) <= len(head) and (separator := csv_separator(file, file.name)):
        return separator
    if tabs > bars and 2 * bars <= len(head):
        return "\t"
    return "|||" if bars else "xml" if text.lstrip().startswith("<?xml") else None


def _is_one_document(head: list[str], text: str) -> bool:
    """An array with an item a line looks like JSON Lines."""
    if not JSON_DOCUMENT.match(text):
        return False
    is_open = text.lstrip().startswith("[") or head[0].rstrip()[-1] in "[{"
    return is_open and (len(head) == 1 or not is_json_array_line(head[0]))


def open_pairs(file: TextFile, target: TextFile | None = None, wanted: Wanted = None) -> Reader:
    """`wanted` is the user's choice of columns, keys or languages."""
    if wanted is not None and (isinstance(wanted, str) or len(wanted) != 2):
        raise InputError(f"columns is the source's and the target's, such as ('en', 'de'), not {wanted!r}")
    kind, lists = (None, {}) if target else _detect(file)
    if wanted is not None and (target or kind in ("a3", "po")):
        raise InputError(f"--columns chooses within one table, JSON file or memory, which {file.name} is not")
    if target:
        return TwoFiles(file, target)
    if kind == "a3":
        return A3(file)
    if kind in ("tmx", "xliff"):
        return (Tmx if kind == "tmx" else Xliff)(file, wanted)
    if kind == "parquet":
        return Objects(partial(parquet_rows, file.path, file.name), file.name, wanted)
    if kind == "po":
        return Catalogue(file)
    if kind == "json lines":
        return Objects(partial(json_lines, file), file.name, wanted)
    if kind == "json document":
        items, note = document_items(file, lists)
        objects = Objects(items.__iter__, file.name, wanted)
        objects.notes += (note,) if note else ()
        return objects
    if kind == "conllu":
        raise InputError(f"{file.name} is CoNLL-U, which holds one language; give the source file and the target file")
    if kind == "xml":
        raise InputError(f"{file.name} is XML, but neither TMX nor XLIFF")
    lines = _without_numbers(file, kind)
    table = Table(lines, kind or "|||", file.name, wanted)
    if lines is not file:
        table.notes += ("the numbers that start its lines are not read as words",)
    return table


def _without_numbers(file: TextFile, separator: str | None) -> Iterable[str]:
    """In a table a line's number is a column of its own, unless a tab or a space parts it from `source ||| target`."""
    head = sample(file)
    if (
        separator == "\t"
        and len(head) > 1
        and numbering.numbered_by_tabs(file)
        and all(line.rstrip().count("\t") < 2 for line in head)
    ):
        raise InputError(f"{file.name} holds numbered sentences of one language; give the source and the target file")
    if separator != "|||":
        return file
    if numbering.numbered_by_tabs(file) and not most(
        line.split("\t")[-1].startswith("|||") or "\t|||" in line for line in head
    ):
        return numbering.Unnumbered(file, numbering.BEFORE_A_TAB, file.name)
    # Where the target starts with a number too, or there are only a few lines, the numbers belong to the sentences.
    count, targets = numbering.numbered_by_spaces(file), [line.partition("|||")[2] for line in head]
    is_a_column = most(numbering.BEFORE_A_SPACE.fullmatch(line.partition("|||")[0]) for line in head)
    if count >= 3 and not is_a_column and not most(any(map(str.isdigit, target)) for target in targets):
        return numbering.Unnumbered(file, numbering.BEFORE_A_SPACE, file.name)
    return file
