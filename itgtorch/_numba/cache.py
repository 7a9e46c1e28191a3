"""Where compiled kernels are kept between runs.

Numba's own index watches only a kernel's own file, is not safe for two processes that compile at once, and fails for
good on a truncated file. Here each compiled kernel is one file that names all that it depends on, and ends in its CRC:

    <function>.<digest of the sources>.<digest of the CPU>.<digest of the argument types>.nbc
"""

import hashlib
import logging
import os
import pickle
import re
import uuid
import zlib
from contextlib import suppress
from functools import cache
from glob import escape
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

import itgtorch

PACKAGE = Path(itgtorch.__file__).parent


def _digest(value: object) -> str:
    return hashlib.sha1(repr(value).encode()).hexdigest()[:12]


@cache
def _sources(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the files beside it or in this package that it imports from."""
    text = path.read_bytes()
    names = (name.decode().replace(".", "/") for name in re.findall(rb"^from ([\w.]+) import", text, re.MULTILINE))
    files = (folder / f"{name}.py" for name in names for folder in (PACKAGE.parent, path.parent))
    return hashlib.sha1(text).digest(), [file for file in files if file.is_file()]


def _stamp(path: Path) -> str:
    """A digest of a kernel's file and of every file that it can reach by `from module import name`."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_sources(file)[1]) if other not in reached]
    return _digest([numba.__version__, *(_sources(file)[0] for file in reached)])


class KernelFiles:
    """The files of one kernel. It takes the place of Numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, name: str, source: Path) -> None:
        self.folder, self.name, self.stamp = Path(folder), name, _stamp(source)
        self.prefix = f"{name}.{self.stamp}.{_digest(cpu_target.target_context.codegen().magic_tuple())}"

    def has_any(self) -> bool:
        return any(self.folder.glob(f"{escape(self.prefix)}.*.nbc"))

    def load(self, key: Any) -> Any:
        """None for a file that is missing or damaged, which has the kernel compiled again."""
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:-4] and zlib.crc32(stored[:-4]).to_bytes(4) == stored[-4:]:
                return pickle.loads(stored[:-4])
        return None

    def save(self, key: Any, kernel: Any) -> None:
        stored, partial = dumps(kernel), self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(stored + zlib.crc32(stored).to_bytes(4))
            os.replace(partial, self._path(key))
        except OSError as error:
            _say_unsaved(str(self.folder), error.strerror)
        finally:
            with suppress(OSError):
                partial.unlink()
        self.flush(keeping=self.stamp)

    def flush(self, keeping: str | None = None) -> None:
        for path in self.folder.glob(f"{escape(self.name)}.*nb[ci]"):
            if keeping is None or keeping not in path.name:
                with suppress(OSError):
                    path.unlink()

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.prefix}.{_digest([str(kind) for kind in key[0]])}.nbc"


@cache
def _say_unsaved(folder: str, cause: str) -> None:
    logging.getLogger("itgtorch").warning(
        "cannot cache a kernel in %s, so later runs compile it again: %s", folder, cause
    )
