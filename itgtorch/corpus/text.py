"""Lines and words. Every reader gets them from here."""

import os
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, zip_longest
from typing import Any
from unicodedata import normalize

from itgtorch.corpus.streams import CHUNK, PathLike, display_name, open_bytes, read_text
from itgtorch.errors import InputError, errors_named

_LONE_RETURN = re.compile(r"\r(?![\r\n\t ]|$)")  # `paste` leaves one before its separator


def _split_lines(pieces: Iterable[str]) -> Iterator[str]:
    """Only LF ends a line, so that a stray CR shifts no later line. But where most line ends are CRs, those do too."""
    pending: list[str] = []
    has_line_feed, stream = False, iter(pieces)
    first = next(stream, "")
    returns, feeds = len(_LONE_RETURN.findall(first)), first.count("\n")
    ends_in_returns = returns > feeds or (returns == feeds == 1 and first.endswith("\n"))
    for piece in chain([first], stream):
        pending.append(piece)
        if "\n" not in piece:
            continue
        has_line_feed = True
        text = "".join(pending)
        *lines, rest = text.split("\n")
        pending = [rest]
        if "\r" in text or "\ufeff" in text:  # files joined with `cat` keep a byte-order mark at each seam
            lines = [line.rstrip("\r").lstrip("\ufeff") for line in lines]
        yield from (part for line in lines for part in line.split("\r")) if ends_in_returns else lines
    if rest := "".join(pending).lstrip("\ufeff").removesuffix("\x1a"):
        yield from [rest.rstrip("\r")] if has_line_feed and not ends_in_returns else rest.removesuffix("\r").split("\r")


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Stream the lines of a file, or of standard input for "-", in NFC and without their ends."""
    for line in _split_lines(read_text(path, encoding, display_name(path))):
        yield normalize("NFC", line)


def split_words(line: str) -> list[str]:
    """Split at runs of ASCII spaces and tabs (and a stray CR). Any other space is a word, or part of one."""
    words = line.replace("\t", " ").replace("\r", " ").split(" ")
    return [word for word in words if word] if "" in words else words


def is_blank(line: str) -> bool:
    """Whether nothing on the line is visible."""
    return not line.strip().strip("\u200b\u200c\u200d\u2060\ufeff")


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker must leave its parent's copy alone
        with suppress(OSError):
            os.unlink(path)


class TextFile:
    """Lines that can be read more than once, not normalised. Standard input or a pipe is first copied to disk."""

    def __init__(self, path: PathLike, encoding: str | None = None) -> None:
        self.name = display_name(path)
        self.encoding = encoding
        self.path = os.fspath(path)
        if self.path == "-" or not os.path.isfile(path) or self.path.startswith(("/dev/stdin", "/dev/fd/")):
            with open_bytes(path) as stream:
                self._copy(iter(partial(stream.read, CHUNK), b""))

    @classmethod
    def of_bytes(cls, chunks: Iterable[bytes], name: str, encoding: str | None = None) -> "TextFile":
        file = cls.__new__(cls)
        file.name, file.encoding = name, encoding
        file._copy(chunks)
        return file

    def _copy(self, chunks: Iterable[bytes]) -> None:
        where = f"the copy of {self.name} in {tempfile.gettempdir()}"
        with errors_named(where), tempfile.NamedTemporaryFile(prefix="itgtorch-", delete=False) as copy:
            weakref.finalize(self, _remove, copy.name, os.getpid())
            copy.writelines(chunks)
        self.path = copy.name

    def pieces(self) -> Iterator[str]:
        """The text, with its line ends and any byte-order mark."""
        yield from read_text(self.path, self.encoding, self.name)

    def __iter__(self) -> Iterator[str]:
        # A generator keeps `self`, and so the copy, alive for as long as it is read.
        yield from _split_lines(self.pieces())


def check_one_standard_input(paths: Iterable[PathLike | None]) -> None:
    if sum(path is not None and os.fspath(path) == "-" for path in paths) > 1:
        raise InputError("only one of the files can be standard input")


class UnequalLengthsError(InputError):
    """Files that should be parallel are not."""


def _is_empty(item: Any) -> bool:
    if isinstance(item, str):
        return is_blank(item)
    if hasattr(item, "text"):  # a sentence with what else its file says of it
        return not item
    parts = item.values() if isinstance(item, dict) else item or ()
    return not any(parts) and not getattr(item, "possible", None)


def in_step(*files: tuple[str, Iterable[Any]]) -> Iterator[tuple[Any, ...]]:
    """Zip (name, items) of parallel files. Unequal lengths are an error, unless only empty lines are left over."""
    rows = zip_longest(*(items for _, items in files))
    for shortest, row in enumerate(rows):
        if None not in row:
            yield row
            continue
        counts, harmless = [shortest] * len(files), True
        for surplus in (each for part in ([row], rows) for each in part):
            counts = [count + (item is not None) for count, item in zip(counts, surplus, strict=True)]
            harmless = harmless and all(map(_is_empty, surplus))
        if not harmless:
            other = next(k for k, count in enumerate(counts) if count != counts[0])
            raise UnequalLengthsError(
                f"{files[0][0]} has {counts[0]} lines but {files[other][0]} has {counts[other]}; "
                "they must match line for line"
            )
