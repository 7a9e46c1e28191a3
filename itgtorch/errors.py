"""Errors for faults that the user can mend."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, model, option or installation is at fault. The command line prints the message as one line."""


@contextmanager
def errors_named(path: str | os.PathLike[str]) -> Iterator[None]:
    """An `OSError` in the block names `path`. A failed write names no file, and a failed rename a temporary one."""
    try:
        yield
    except OSError as error:
        error.filename, error.strerror = os.fspath(path), error.strerror or str(error)
        del error.filename2
        raise
