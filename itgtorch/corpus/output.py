"""Writing results: in UTF-8, whole or not at all, and never over an input."""

import io
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, TextIO

from itgtorch.corpus.streams import PathLike
from itgtorch.errors import InputError

_COMPRESSIONS = {".gz": "gzip", ".xz": "lzma", ".bz2": "bz2"}


def _is_standard(path: PathLike | None) -> bool:
    return path is None or os.fspath(path) in ("-", "/dev/stdout")


def _identity(path: PathLike | None, standard: IO[str]) -> tuple[int, int] | None:
    """What makes two names one regular file, through links and redirections."""
    try:
        status = os.fstat(standard.fileno()) if path is None or os.fspath(path) == "-" else os.stat(path)
    except (OSError, ValueError, AttributeError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _is_stream(path: PathLike) -> bool:
    """Whether the path is a device, a pipe or an open descriptor, which a rename would replace rather than fill."""
    return os.fspath(path).startswith(("/dev/fd/", "/dev/stderr")) or (
        os.path.exists(path) and not os.path.isfile(path)
    )


def appears_whole(path: PathLike | None) -> bool:
    """Whether `open_output` writes beside `path` and then renames, as it does for a regular file if it may."""
    if path is None or _is_standard(path) or _is_stream(path):
        return False
    return os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)


def check_output(path: PathLike | None, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise what `open_output` would, so that it comes before any long work."""
    identity = _identity(path, sys.stdout)
    for each in inputs:
        if identity and each is not None and _identity(each, sys.stdin) == identity:
            raise InputError(f"the output {path or '(standard output)'} would overwrite the input {each}")
    if path is None or _is_standard(path):
        return
    if os.path.isdir(path) or not os.path.basename(path):
        raise InputError(f"{path}: the output must be a file, not a folder")
    folder = os.path.dirname(os.path.realpath(path))
    if not _is_stream(path) and not os.path.isdir(folder):
        raise InputError(f"{path}: the folder {os.path.dirname(path)} does not exist")
    if not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise InputError(f"{path}: no permission to write")


def check_outputs(paths: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """`check_output` for each path that is not None, and that no two of them are one file."""
    inputs, seen = list(inputs), set()
    for path in filter(None, paths):
        check_output(path, inputs)
        if os.path.realpath(path) in seen and not _is_stream(path):
            raise InputError(f"{path} is named for two outputs")
        seen.add(os.path.realpath(path))


@contextmanager
def _standard_output() -> Iterator[TextIO]:
    stream = sys.stdout
    if stream is None:
        raise InputError("standard output is closed")
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8", errors="replace", newline="\n")
    yield stream
    stream.flush()


@contextmanager
def _open_text(path: str, mode: str, named: PathLike) -> Iterator[TextIO]:
    with open(path, mode) as raw:
        module = _COMPRESSIONS.get(os.path.splitext(named)[1].lower())
        if module == "gzip":  # without a name or a time, so that equal contents give equal bytes
            stream = import_module(module).GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0)
        else:
            stream = import_module(module).open(raw, "wb") if module else raw
        with io.TextIOWrapper(stream, encoding="utf-8", errors="replace", newline="\n") as text:
            yield text


@contextmanager
def open_output(path: PathLike | None, inputs: Iterable[PathLike | None] = ()) -> Iterator[TextIO]:
    """Standard output for None or "-"; otherwise a file, compressed if its name ends in .gz, .xz or .bz2.

    A regular file appears, or replaces the old one, only when the block ends without an error.
    """
    check_output(path, inputs)
    if path is None or _is_standard(path):
        with _standard_output() as stream:
            yield stream
        return
    if not appears_whole(path):
        with _open_text(os.fspath(path), "ab" if _is_stream(path) else "wb", path) as stream:
            yield stream
        return
    final = os.path.realpath(path)
    partial = os.path.join(os.path.dirname(final), f".{os.path.basename(final)[:50]}.{os.urandom(4).hex()}.partial")
    try:
        with _open_text(partial, "xb", path) as stream:
            yield stream
        if os.path.exists(final):
            os.chmod(partial, stat.S_IMODE(os.stat(final).st_mode))
        os.replace(partial, final)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
