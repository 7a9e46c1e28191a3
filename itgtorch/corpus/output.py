"""Writing results: in UTF-8, whole or not at all, and never over an input, a model or another kind of file."""

import errno
import io
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TextIO

from itgtorch.corpus.kinds import Kind, kind_of
from itgtorch.corpus.staging import can_rename_to, staged
from itgtorch.corpus.streams import PathLike
from itgtorch.corpus.suffixes import check_suffix, named_compression, named_format
from itgtorch.errors import InputError, errors_named

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
MANIFEST = "model.json"
MODEL_PART = re.compile(r"(weights|lexicon|encoder)-[0-9a-f]{8}(\.safetensors)?")


class OutputPath(str):
    """A path that knows which kinds of file are written there, and so may be replaced."""

    kinds: tuple[Kind | None, ...]

    @classmethod
    def of(cls, path: str, *kinds: Kind | None) -> "OutputPath":
        self = cls(path)
        self.kinds = kinds
        return self


def as_text_cell(cell: str) -> str:
    """For a table that may be opened in a spreadsheet, which would take some cells for a formula or a quotation."""
    return "'" * cell.startswith(tuple('=+-@"')) + re.sub(r"[\t\r\n]", " ", cell)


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
    return path is not None and not _is_standard(path) and not _is_stream(path) and can_rename_to(path)


def _check_replaceable(path: PathLike) -> None:
    real = Path(os.path.realpath(path))
    for part in (real, real.parent):
        manifest = part.with_name(MANIFEST) if part.name else part
        is_own = (part == manifest or MODEL_PART.fullmatch(part.name)) and manifest.is_file()
        if is_own and b'"format_version"' in manifest.read_bytes():
            raise InputError(f"{path} belongs to the model in {part.parent}, and will not be overwritten")
    is_readable = real.is_file() and not _is_stream(path) and os.access(real, os.R_OK)
    if isinstance(path, OutputPath) and is_readable and (kind := kind_of(path)) and kind not in path.kinds:
        if kind is Kind.TABLE and Kind.PAIRS in path.kinds and named_format(path) == "tsv":
            return  # sentence pairs are written there as a table
        raise InputError(
            f"{path} holds {kind.words}, which is not what would be written there; "
            "choose another name, or remove the file first"
        )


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
    check_suffix(path)
    folder = os.path.dirname(os.path.realpath(path))
    if not _is_stream(path) and not os.path.isdir(folder):
        raise InputError(f"{path}: the folder {os.path.dirname(path)} does not exist")
    if not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise InputError(f"{path}: no permission to write")
    _check_replaceable(path)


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
    if isinstance(getattr(stream, "buffer", None), io.FileIO):
        # Python's unbuffered stream drops what a short write leaves over. A buffer writes on, and so meets the error.
        with open(stream.fileno(), "w", 1, "utf-8", "replace", "\n", closefd=False) as buffered:
            yield buffered
        return
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding="utf-8", errors="replace", newline="\n")
    yield stream
    stream.flush()


class _NamedFile(io.FileIO):
    """A file whose errors name the output, also where several outputs are open at once."""

    def __init__(self, path: PathLike, mode: str, output: PathLike) -> None:
        self._output = output
        with errors_named(output):
            super().__init__(path, mode)

    def write(self, data: Any) -> int:
        with errors_named(self._output):
            return super().write(data)

    def close(self) -> None:
        with errors_named(self._output):
            super().close()


@contextmanager
def _open_text(path: PathLike, mode: str, output: PathLike) -> Iterator[TextIO]:
    with io.BufferedWriter(_NamedFile(path, mode, output)) as raw:
        module = named_compression(output)
        if module == "gzip":  # without a name or a time, so that equal contents give equal bytes
            stream = import_module(module).GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0)
        else:
            stream = import_module(module).open(raw, "wb") if module else raw
        with io.TextIOWrapper(stream, encoding="utf-8", errors="replace", newline="\n") as text:
            yield text


@contextmanager
def open_output(path: PathLike | None, inputs: Iterable[PathLike | None] = ()) -> Iterator[TextIO]:
    """Standard output for None or "-"; otherwise a file, compressed if its name ends in .gz, .xz or .bz2.

    A regular file appears, or replaces the old one, only when the block ends without an error. Within
    `outputs_together`, it waits for the end of that block.
    """
    check_output(path, inputs)
    if path is None or _is_standard(path):
        try:
            with _standard_output() as stream:
                yield stream
        except OSError as error:
            if error.errno in _NO_ROOM and not error.filename:
                error.filename = "standard output"
            raise
    elif _is_stream(path):
        with _open_text(path, "ab", path) as stream:
            yield stream
    else:
        with staged(path) as temporary, _open_text(temporary, "xb", path) as stream:
            yield stream
