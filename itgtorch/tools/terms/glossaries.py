"""Reading a glossary, whatever its format."""

import logging
import os
from collections.abc import Iterable, Sequence
from itertools import accumulate, islice
from unicodedata import normalize

from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.readers.detect import detect_format
from itgtorch.corpus.readers.xml_stream import root_name
from itgtorch.corpus.streams import PathLike, is_parquet
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.terms import tables, tbx

MOST_MEGABYTES = 200  # of a file, and of its text once it is unpacked
MOST_ENTRIES = 1_000_000

_FORMATS_OF_PAIRS = ("parquet", "a3", "tmx", "xliff", "json lines", "json document", "po")

log = logging.getLogger("itgtorch")


def _too_large(file: TextFile) -> InputError:
    limits = f"{MOST_MEGABYTES} MB and {MOST_ENTRIES:,} entries"
    return InputError(f"{file.name} is too large: a glossary may have {limits}; export only the part that you need")


def _check_size(file: TextFile) -> None:
    most = MOST_MEGABYTES * 10**6
    sizes = () if is_parquet(file.path) else accumulate(map(len, file.pieces()))
    if os.path.getsize(file.path) > most or any(size > most for size in sizes):
        raise _too_large(file)


def _of_pairs(file: TextFile, columns: Sequence[str] | None) -> tuple[Iterable[tuple[str, str, str]], str | None]:
    try:
        corpus = Corpus(file, columns=columns)
    except InputError as error:
        raise InputError(str(error).replace("--columns", "--glossary-columns")) from None
    entries = ((f"entry {k}", " ".join(pair.source), " ".join(pair.target)) for k, pair in enumerate(corpus, 1))
    return entries, "; ".join(note.partition("; --columns")[0] for note in corpus.reader.notes)


def _entries(file: TextFile, columns: Sequence[str] | None) -> tuple[Iterable[tuple[str, str, str]], str | None]:
    """Each entry's place and its two terms, and a note on the columns or languages that were chosen."""
    if not is_parquet(file.path) and (root := root_name(next(file.pieces(), "").lstrip("\ufeff"))) in tbx.ROOTS:
        pairs, note = tbx.read_tbx(file, columns)
        return ((f"entry {number}", *pair) for number, pair in enumerate(pairs, 1)), note
    if (kind := detect_format(file)) in _FORMATS_OF_PAIRS:
        return _of_pairs(file, columns)
    if kind == "xml":
        raise InputError(
            f"{file.name} is XML, but its root <{root}> is not that of TBX, TMX or XLIFF; export it as TBX"
        )
    lines = tables.without_comments(islice(file, MOST_ENTRIES + 1))
    if len(lines) > MOST_ENTRIES:
        raise _too_large(file)
    if (separator := tables.separator_of(lines)) is None:
        return _of_pairs(TextFile.of_bytes(["\n".join(lines).encode()], file.name, "utf-8"), columns)
    rows, note = tables.read_table(lines, separator, columns, file.name)
    return ((f"line {number}", source, target) for number, source, target in rows), note


def read_glossary(path: PathLike | TextFile, columns: Sequence[str] | None = None) -> list[tuple[str, str]]:
    """The distinct `(source_term, target_term)` of a file. `columns` chooses among its columns or languages."""
    file = path if isinstance(path, TextFile) else TextFile(path)
    _check_size(file)
    found, note = _entries(file, columns)
    entries, halves = dict[tuple[str, str], None](), []
    for count, (place, *terms) in enumerate(found, 1):
        if count > MOST_ENTRIES:
            raise _too_large(file)
        source, target = (" ".join(normalize("NFC", term).split()) for term in terms)
        if source and target:
            entries[source, target] = None
        elif source or target:
            halves.append(place)
    if not entries:
        raise InputError(f"{file.name} holds no pair of terms")
    if note:
        log.info("%s: %s; --glossary-columns chooses others", file.name, note)
    if halves:
        log.warning("%s: %d entries lack a side, and are not used; the first is %s", file.name, len(halves), halves[0])
    return list(entries)
