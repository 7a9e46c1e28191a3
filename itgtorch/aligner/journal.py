"""What an interrupted `align` leaves behind, so that the same command goes on from there."""

import json
import logging
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

import safetensors.numpy

from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.storage import FORMAT_VERSION, write_durably
from itgtorch.errors import InputError, errors_named


class Journal:
    """The folder `OUTPUT.resume`, with the lexicon and the finished chunks of one job. Each file appears whole,
    and those two kinds end in their CRC-32, so that a damaged one is made again.

    `job` tells this job from any other: a journal that another one left is discarded.
    """

    def __init__(self, output: str, job: object) -> None:
        self.folder = Path(f"{os.path.realpath(output) if os.path.islink(output) else output}.resume")
        self._description = json.dumps({"format_version": FORMAT_VERSION, "job": job}, sort_keys=True).encode()
        record = self.folder / "job.json"
        if record.is_file() and record.read_bytes() != self._description:
            logging.getLogger("itgtorch").info("%s is from other input or options; starting afresh", self.folder)
            self.discard()
        if not record.is_file():
            if self.folder.exists() and any(path.name != "writing" for path in self.folder.iterdir()):
                raise InputError(f"{self.folder} is in the way: align keeps its unfinished work under that name")
            self.folder.mkdir(exist_ok=True)
            self._write(record.name, self._description)
        self.chunks = 0
        while self._checked(f"chunk-{self.chunks}") is not None:
            self.chunks += 1

    def _write(self, name: str, contents: bytes) -> None:
        with errors_named(self.folder / name):
            write_durably(self.folder / "writing", contents)
            (self.folder / "writing").replace(self.folder / name)

    def _checksum(self, name: str, contents: bytes) -> bytes:
        """It covers the job and the name too, so that a run with the same output cannot pass off its own chunks."""
        return zlib.crc32(contents, zlib.crc32(self._description + name.encode())).to_bytes(4)

    def _keep(self, name: str, contents: bytes) -> None:
        self._write(name, contents + self._checksum(name, contents))

    def _checked(self, name: str) -> bytes | None:
        stored = (self.folder / name).read_bytes() if (self.folder / name).exists() else b""
        return stored[:-4] if self._checksum(name, stored[:-4]) == stored[-4:] else None

    def lexicon(self) -> Lexicon | None:
        stored = self._checked("lexicon")
        return from_arrays(safetensors.numpy.load(stored)) if stored else None

    def keep_lexicon(self, lexicon: Lexicon) -> None:
        self._keep("lexicon", safetensors.numpy.save(to_arrays(lexicon)))

    def append(self, text: str) -> None:
        self._keep(f"chunk-{self.chunks}", text.encode(errors="replace"))
        self.chunks += 1

    def read(self) -> Iterator[str]:
        for chunk in range(self.chunks):
            if (stored := self._checked(f"chunk-{chunk}")) is None:
                raise InputError(f"{self.folder} was damaged, or used by another run; run the command again")
            yield stored.decode()

    def discard(self) -> None:
        shutil.rmtree(self.folder)
