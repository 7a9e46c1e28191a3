"""From a path to text: standard input, compression and encodings."""

import codecs
import io
import json
import logging
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from itertools import chain
from lzma import LZMAError
from typing import IO, Any

from itgtorch.errors import InputError

PathLike = str | os.PathLike[str]
CHUNK = 1 << 18

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"\xfd7zXZ\x00": "lzma", rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2"}
_ZIP, _ZSTD = b"PK\x03\x04", b"\x28\xb5\x2f\xfd"
_LOCALISATION_SUFFIXES = (".tmx", ".xlf", ".xliff", ".sdlxliff", ".mqxliff", ".mxliff", ".po")
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")
_DECLARED = re.compile(  # by XML, or by a PO catalogue's header
    rb"""(?:<\?xml[^>]*encoding=["']|(?:(?:#.*)?\r?\n)*+msgid ""\s+msgstr (?:".*\n)*?".*charset=(?!CHARSET))([\w.-]+)"""
)
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_SWAPPED_LINE_FEED = "\u0a00"  # no character, but a line feed of UTF-16 that is read in the wrong byte order
# Text in a code page is hardly ever valid UTF-8 for this many characters beyond ASCII.
_SURELY_UTF8 = 8


def display_name(path: PathLike) -> str:
    """What a message calls `path`."""
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


def open_bytes(path: PathLike) -> AbstractContextManager[IO[bytes]]:
    """Open a file, or standard input for "-", as it is."""
    if os.fspath(path) == "-":
        if sys.stdin is None:
            raise InputError("standard input is closed")
        return nullcontext(getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode()))
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, which a pipe cannot do by seeking."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head, self.rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def is_parquet(path: PathLike) -> bool:
    """`path` is a regular file. Text could start with these four letters, but not go on with a control character."""
    with open_bytes(path) as stream:
        return bool(_PARQUET.match(stream.read(5)))


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """A memory or a catalogue may have a licence or a readme beside it."""
    names = [each for each in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", each)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise InputError(f"{name}: this is a spreadsheet or an office document; export it as CSV or as plain text")
    names = [each for each in names if each.lower().endswith(_LOCALISATION_SUFFIXES)] or names
    if len(names) != 1:
        raise InputError(
            f"{name}: this zip archive holds {len(names)} files, not one; unpack it: {', '.join(names):.200}"
        )
    return archive.open(names[0])


def read_chunks(path: PathLike, name: str) -> Iterator[bytes]:
    """The decompressed bytes of a file, a piece at a time."""
    with open_bytes(path) as raw:
        head = raw.read(16)
        if head.startswith(_ZSTD):
            raise InputError(f"{name}: this is compressed with zstd; give plain text, or gz, xz, bz2 or zip")
        if _PARQUET.match(head):
            raise InputError(f"{name}: this is Parquet, which holds both sides; give it as the only input")
        stream: IO[bytes] = io.BufferedReader(_Rejoined(head, raw))
        for magic, module in _COMPRESSIONS.items():
            if re.match(magic, head):
                stream = import_module(module).open(stream)
        try:
            if head.startswith(_ZIP):
                stream = _only_member(zipfile.ZipFile(raw if raw.seekable() else io.BytesIO(stream.read())), name)
            while chunk := stream.read(CHUNK):
                yield chunk
        except (EOFError, OSError, zlib.error, LZMAError, zipfile.BadZipFile) as error:
            kind = "zip archive" if head.startswith(_ZIP) else "file"
            raise InputError(f"{name}: the {kind} is damaged or cut short ({error})") from None
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise InputError(f"{name}: this zip archive cannot be opened ({error})") from None


def check_encoding(encoding: str) -> str:
    """The standard name of a text encoding."""
    try:
        " ".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, utf-16, latin-1, cp1252 or gb18030") from None
    return codecs.lookup(encoding).name


def _is_plainly_utf8(head: bytes, given: str) -> bool:
    """Whether the file cannot be one of those that `--encoding` was given for."""
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    if given.startswith(("utf-16", "utf-32")):
        return "\n" in text and "\0" not in text
    return "\0" not in text and len(text) - len(text.encode("ascii", "ignore")) >= _SURELY_UTF8


@cache
def _warn_once(message: str) -> None:
    """A file is opened many times."""
    logging.getLogger("itgtorch").warning("%s", message)


def _choose_encoding(head: bytes, given: str | None, name: str) -> str:
    """One that keeps a byte-order mark as a character, so that the file can be written back as it was."""
    if not given and (declared := _DECLARED.match(head)) and not declared[1].lower().startswith(b"utf"):
        given = declared[1].decode()
    named = check_encoding(given) if given else None
    # The library tells the UTFs apart, by a mark or by the zero bytes of the first character. It knows no code pages.
    found = json.detect_encoding(head).removesuffix("-sig")
    if found in ("utf-16", "utf-32"):
        found += "-le" if head.startswith(codecs.BOM_UTF16_LE) else "-be"
    if named is None or found.startswith(named.removesuffix("-sig")):
        return found
    if not (head.startswith(_MARKS) or _is_plainly_utf8(head, named)):
        return f"{named}-le" if named in ("utf-16", "utf-32") else named
    _warn_once(f"{name} is read as {found.upper()}, as its bytes show, and not as {named}")
    return found


def file_encoding(path: PathLike, given: str | None, name: str) -> str:
    """The one in which `read_text` reads the file."""
    return _choose_encoding(next(read_chunks(path, name), b""), given, name)


def line_encoding(head: bytes, given: str | None, name: str) -> str | None:
    """The encoding of a stream that starts so, or None unless it is plain text in which the byte 10 ends each line."""
    is_packed = (
        head[:4] in (_ZIP, _ZSTD) or _PARQUET.match(head) or any(re.match(magic, head) for magic in _COMPRESSIONS)
    )
    encoding = _choose_encoding(head, given, name)
    return None if is_packed or encoding.startswith(("utf-16", "utf-32")) else encoding


def _undecodable(error: UnicodeDecodeError, encoding: str, name: str, lines_before: int) -> InputError:
    from charset_normalizer import from_bytes

    line = lines_before + error.object[: error.start].decode(encoding, "replace").count("\n") + 1
    guess = from_bytes(bytes(error.object[:65536])).best()
    other = f" (a guess from its bytes is {guess.encoding})" if guess and guess.encoding != "cp1252" else ""
    return InputError(
        f"{name}, line {line}: byte 0x{error.object[error.start]:02x} is not valid {encoding.upper()}; "
        f"name the file's encoding, as in --encoding cp1252{other}"
    )


def read_text(path: PathLike, encoding: str | None, name: str) -> Iterator[str]:
    """The decompressed and decoded contents of a file, a piece at a time."""
    chunks = read_chunks(path, name)
    head = next(chunks, b"")
    encoding = _choose_encoding(head, encoding, name)
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 0
    for chunk in chain([head], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            raise _undecodable(error, encoding, name, lines) from None
        except UnicodeError as error:
            raise InputError(f"{name}: not valid {encoding.upper()} ({error})") from None
        if encoding.startswith("utf-16") and _SWAPPED_LINE_FEED in text:
            raise InputError(f"{name}: not valid {encoding.upper()}; give --encoding utf-16-le or utf-16-be")
        if "\0" in text:
            line = lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{name}, line {line}: a NUL byte; if this is UTF-16, give --encoding utf-16-le or -be")
        lines += text.count("\n")
        yield text
