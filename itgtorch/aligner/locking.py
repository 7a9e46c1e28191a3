"""The lock that gives a model folder one writer at a time. Readers take no lock."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait for any other process or thread that holds `folder`, and hold it. The same thread may do so again inside.

    The system releases the lock of a process that dies. A folder that is made for the lock and stays empty is removed.
    """
    from filelock import FileLock, Timeout  # here, since it is slow to import

    lock, is_new = FileLock(folder.resolve() / LOCK, is_singleton=True), not folder.exists()
    while True:
        folder.resolve().mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # the writer before this one made the folder, failed, and removed it
            try:
                lock.acquire(blocking=False)
            except Timeout:
                logging.getLogger("itgtorch").warning("waiting for another process that is writing %s", folder)
                lock.acquire()
            break
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            # filelock checks that the file which it has locked is still there, so a waiting writer makes another.
            with suppress(OSError):
                (folder / LOCK).unlink()
                if is_new:
                    folder.rmdir()
        lock.release()
