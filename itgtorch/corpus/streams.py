"""From a path to text: standard input, compression and encodings, each recognised by its first bytes."""

import codecs
import io
import logging
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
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
# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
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


def _chunks(path: PathLike, name: str) -> Iterator[bytes]:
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


def _is_surely_utf8(head: bytes) -> bool:
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return len(text) - len(text.encode("ascii", "ignore")) >= _SURELY_UTF8


def _choose_encoding(head: bytes, given: str | None, name: str) -> str:
    given = check_encoding(given) if given else None
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given is None and (declared := _DECLARED.match(head)) and not declared[1].lower().startswith(b"utf"):
        given = check_encoding(declared[1].decode())
    if given and given.startswith(("utf-16", "utf-32")) and b"\n" in head and b"\0" not in head:
        return "utf-8"  # the option is for another of the command's files
    if given in (None, "utf-16"):
        # Without a mark, UTF-16 shows in the zero bytes of its spaces and line ends.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if given or (max(even, odd) > 4 * min(even, odd) and max(even, odd) > head.count(b"\n") / 2 + 1):
            return "utf-16-be" if even > odd else "utf-16-le"
    if given and not given.startswith("utf") and _is_surely_utf8(head):
        logging.getLogger("itgtorch").debug("%s is UTF-8, so --encoding does not apply to it", name)
        return "utf-8"
    return given or "utf-8"


def file_encoding(path: PathLike, given: str | None, name: str) -> str:
    """The one in which `read_text` reads the file."""
    return _choose_encoding(next(_chunks(path, name), b""), given, name)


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
    chunks = _chunks(path, name)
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
        if "\0" in text:
            line = lines + text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{name}, line {line}: a NUL byte; if this is text in UTF-16 or UTF-32, give --encoding")
        lines += text.count("\n")
        yield text
