"""What an interrupted `align` leaves behind, so that the same command goes on from there."""

import json
import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import safetensors.numpy

from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.storage import FORMAT_VERSION
from itgtorch.errors import InputError


class Journal:
    """The folder `OUTPUT.resume`, with the lexicon and the finished chunks of one job. Each file appears whole.

    `job` tells this job from any other: a journal that another one left is discarded.
    """

    def __init__(self, output: str, job: object) -> None:
        self.folder = Path(f"{os.path.realpath(output) if os.path.islink(output) else output}.resume")
        description = json.dumps({"format_version": FORMAT_VERSION, "job": job}, sort_keys=True).encode()
        record = self.folder / "job.json"
        if record.is_file() and record.read_bytes() != description:
            logging.getLogger("itgtorch").info("%s is from other input or options; starting afresh", self.folder)
            self.discard()
        if not record.is_file():
            if self.folder.exists() and any(path.name != "writing" for path in self.folder.iterdir()):
                raise InputError(f"{self.folder} is in the way: align keeps its unfinished work under that name")
            self.folder.mkdir(exist_ok=True)
            self._write(record.name, description)
        self.chunks = 0
        while (self.folder / f"chunk-{self.chunks}").exists():
            self.chunks += 1

    def _write(self, name: str, contents: bytes) -> None:
        with (self.folder / "writing").open("wb") as stream:
            stream.write(contents)
            stream.flush()
            os.fsync(stream.fileno())
        (self.folder / "writing").replace(self.folder / name)

    def lexicon(self) -> Lexicon | None:
        path = self.folder / "lexicon.safetensors"
        return from_arrays(safetensors.numpy.load_file(path)) if path.exists() else None

    def keep_lexicon(self, lexicon: Lexicon) -> None:
        self._write("lexicon.safetensors", safetensors.numpy.save(to_arrays(lexicon)))

    def append(self, text: str) -> None:
        self._write(f"chunk-{self.chunks}", text.encode(errors="replace"))
        self.chunks += 1

    def read(self) -> Iterator[str]:
        for chunk in range(self.chunks):
            yield (self.folder / f"chunk-{chunk}").read_bytes().decode()

    def discard(self) -> None:
        shutil.rmtree(self.folder)
