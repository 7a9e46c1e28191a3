"""Sentence pairs from a pipe, as they arrive, for a command that answers each line before the next is written.

The format is told from the lines that are there at first, by the same readers that read files. Input that cannot be
read a line at a time, such as a compressed file or XML, is read to its end.
"""

import logging
import os
import queue
import stat
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.pairs import BadLineError, Corpus
from itgtorch.corpus.readers.detect import detect_format
from itgtorch.corpus.readers.reader import BadRecord
from itgtorch.corpus.streams import CHUNK, display_name, line_encoding
from itgtorch.corpus.text import TextFile, is_blank
from itgtorch.errors import InputError

LINE_FORMATS = ("|||", "\t", "json lines")
CHUNKS_AHEAD = 64
FIRST_BYTES = 1 << 22  # the most that is gathered before the format is told
PAUSE = 0.05  # seconds without input after which the writer is taken to be waiting for its first answer

log = logging.getLogger("itgtorch")


def standard_input_is_live() -> bool:
    """Whether standard input is a pipe, a socket or a terminal, and not a file."""
    try:
        return not stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode)
    except (AttributeError, OSError, ValueError):
        return False


class _Arrivals:
    """The bytes of standard input. A thread reads them, since not every system can ask a pipe what is waiting."""

    def __init__(self) -> None:
        self.chunks: queue.Queue[bytes] = queue.Queue(CHUNKS_AHEAD)
        self.ended = False
        threading.Thread(target=self._read, args=(sys.stdin.fileno(),), daemon=True).start()

    def _read(self, descriptor: int) -> None:
        with suppress(OSError):
            while chunk := os.read(descriptor, CHUNK):
                self.chunks.put(chunk)
        self.chunks.put(b"")

    def take(self, seconds: float | None = None) -> bytes:
        """The next bytes, or none at the end or if none come in time."""
        with suppress(queue.Empty):
            if not self.ended:
                chunk = self.chunks.get(timeout=seconds)
                self.ended = not chunk
                return chunk
        return b""

    def rest(self) -> Iterator[bytes]:
        return iter(self.take, b"")


class LiveInput(TextFile):
    """Standard input. Until `batches` reads on, it passes for a file of the lines that have come so far."""

    def __init__(self, encoding: str | None, skip_bad_lines: bool) -> None:
        self.name, self.path, self.encoding = display_name("-"), os.devnull, encoding
        self.skip_bad_lines = skip_bad_lines
        self._arrivals, self._is_flowing = _Arrivals(), False
        self._unread = self._arrivals.take()
        while b"\n" not in self._unread and not self._arrivals.ended:
            self._unread += self._arrivals.take()
        while len(self._unread) < FIRST_BYTES and (more := self._arrivals.take(PAUSE)):
            self._unread += more
        self._first_bytes, self._decoding = self._unread, line_encoding(self._unread, encoding, self.name)
        self._lines: deque[str] = deque()
        self._decoded = self._answered = 0  # lines

    def as_whole_file(self) -> TextFile | None:
        """All of the input, if it has ended already or cannot be read by lines. Ask this first."""
        if self._decoding is not None and not self._arrivals.ended:
            self._decode()
            kind = detect_format(self)
            if kind in LINE_FORMATS or (kind is None and not "".join(self._lines).lstrip().startswith(("[", "{", "<"))):
                return None
        return TextFile.of_bytes(chain([self._first_bytes], self._arrivals.rest()), self.name, self.encoding)

    def batches(self, most: int, **options: Any) -> Iterator[tuple[int, list[SentencePair]]]:
        """Up to `most` pairs that are waiting, after the number of the first one's line. `options` go to `Corpus`."""
        while (corpus := self._recognised(options)) is None:
            count = len(self._lines)
            if not count:
                return
            self._lines.clear()
            self._answered += count
            yield self._answered - count + 1, [SentencePair([], [])] * count
            self._has_line(None)
        for note in corpus.reader.notes:
            log.info("%s: %s", self.name, note)
        self._is_flowing, pairs = True, []
        for number, record in enumerate(corpus.reader, 1):
            if number <= self._answered:
                continue
            try:
                if isinstance(record, BadRecord):
                    raise BadLineError(f"{self.name}, {record}")
                pairs.append(corpus.pair(record, number))
            except InputError as error:
                if not self.skip_bad_lines and pairs:
                    yield number - len(pairs), pairs
                self._pass_over(str(error))
                pairs.append(SentencePair([], []))
            if len(pairs) >= most or not self._has_line(0):
                yield number - len(pairs) + 1, pairs
                pairs = []

    def __iter__(self) -> Iterator[str]:
        yield from [""] * self._answered
        if not self._is_flowing:
            yield from list(self._lines)
        while self._is_flowing and self._has_line(None):
            yield self._lines.popleft()

    def _recognised(self, options: dict[str, Any]) -> Corpus | None:
        """A corpus, once the lines show a format. Until then they are blank or bad."""
        cause = "no '|||' separator between source and target"
        if detect_format(self) in LINE_FORMATS:
            try:
                return Corpus(self, **options)
            except InputError as error:
                cause = str(error).removeprefix(self.name).lstrip(":, ")
        for number, line in enumerate(self._lines, self._answered + 1):
            if not is_blank(line):
                self._pass_over(f"{self.name}, line {number}: {cause}")
        return None

    def _pass_over(self, fault: str) -> None:
        if not self.skip_bad_lines:
            raise BadLineError(f"{fault}; --skip-bad-lines passes over such lines")
        log.warning("%s; its answer is empty", fault)

    def _has_line(self, seconds: float | None) -> bool:
        while not self._lines and (more := self._arrivals.take(seconds)):
            self._unread += more
            self._decode()
        if self._arrivals.ended and self._unread:
            self._unread += b"\n"
            self._decode()
        return bool(self._lines)

    def _decode(self) -> None:
        *lines, self._unread = self._unread.split(b"\n")
        for line in lines:
            self._decoded += 1
            try:
                self._lines.append(line.decode(self._decoding or "utf-8").rstrip("\r").lstrip("\ufeff"))
            except UnicodeDecodeError as error:
                byte = f"byte 0x{line[error.start]:02x} is not valid {error.encoding.upper()}"
                self._pass_over(f"{self.name}, line {self._decoded}: {byte} (--encoding names another)")
                self._lines.append("")
