"""Files are written under temporary names, and then take the place of the old ones: all of them, or none."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar

from itgtorch.corpus.streams import PathLike
from itgtorch.errors import errors_named


def can_rename_to(path: PathLike) -> bool:
    return os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)


class _StagedFile:
    """The new contents wait beside the file, or in `TMPDIR` if the file is writable and its folder is not."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.final = path, os.path.realpath(path)
        self._is_beside = can_rename_to(path)
        folder = os.path.dirname(self.final) if self._is_beside else tempfile.gettempdir()
        stem = os.path.join(folder, f".{os.path.basename(self.final)[:50]}.{os.urandom(4).hex()}")
        self.new, self._old = f"{stem}.partial", f"{stem}.old"

    def _put_in_place(self, temporary: str) -> None:
        (os.replace if self._is_beside else shutil.copyfile)(temporary, self.final)

    def back_up(self) -> None:
        if os.path.exists(self.final):
            if self._is_beside:
                with suppress(OSError):  # some file systems have no hard links
                    return os.link(self.final, self._old)
            shutil.copy2(self.final, self._old)

    def replace(self) -> None:
        if os.path.exists(self.final):
            shutil.copymode(self.final, self.new)
        self._put_in_place(self.new)

    def restore(self) -> None:
        if os.path.exists(self._old):
            self._put_in_place(self._old)
        elif os.path.exists(self.final):
            os.unlink(self.final)

    def remove_temporaries(self) -> None:
        for path in (self.new, self._old):
            with suppress(FileNotFoundError):
                os.unlink(path)


_finished: ContextVar[list[_StagedFile] | None] = ContextVar("finished", default=None)


def _replace_all(files: Sequence[_StagedFile]) -> None:
    with ExitStack() as undo:
        for file in files:
            with errors_named(file.path):
                if len(files) > 1 or not can_rename_to(file.path):  # a single rename cannot stop half way
                    file.back_up()
                    undo.callback(file.restore)
                file.replace()
        undo.pop_all()


@contextmanager
def outputs_together() -> Iterator[None]:
    """The files that `open_output` writes in this block appear at its end, or none does. An inner block joins in."""
    if _finished.get() is not None:
        yield
        return
    files: list[_StagedFile] = []
    token = _finished.set(files)
    try:
        yield
        _replace_all(files)
    finally:
        _finished.reset(token)
        for file in files:
            file.remove_temporaries()


@contextmanager
def staged(path: PathLike) -> Iterator[str]:
    """A temporary name to write to. That file replaces `path` when this block, or `outputs_together`, ends well."""
    file, finished = _StagedFile(path), _finished.get()
    with ExitStack() as cleanup:
        cleanup.callback(file.remove_temporaries)
        yield file.new
        if finished is None:
            _replace_all([file])
        else:
            finished.append(file)
            cleanup.pop_all()
