"""A parallel corpus as a stream of sentence pairs."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeVar
from unicodedata import normalize

from itgtorch.corpus import tokenizer
from itgtorch.corpus.alignment import SentencePair, Spans
from itgtorch.corpus.jsonl import fits_a_line
from itgtorch.corpus.readers.detect import open_pairs
from itgtorch.corpus.readers.reader import SAMPLE_LINES, BadRecord, Record, empty_record
from itgtorch.corpus.streams import PathLike
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import TextFile, check_one_standard_input, in_step, split_words
from itgtorch.errors import InputError

log = logging.getLogger("itgtorch")

Item = TypeVar("Item")

_SIDES = ("source", "target")
_JOINED_WORDS = re.compile(r"[^\W\d]\xa0[^\W\d]")
_SKIPPED_LINES_SHOWN = 5


class BadLineError(InputError):
    """A line that `skip_bad_lines` would pass over."""


def chunks(items: Iterable[Item], size: int = 2000) -> Iterator[list[Item]]:
    """`items` in lists of `size`, for work that goes in batches."""
    stream = iter(items)
    while chunk := list(islice(stream, size)):
        yield chunk


class Corpus:
    """One `SentencePair` for each record of a file, or of two parallel files. It can be read any number of times.

    An empty line, a header row and a skipped line each give an empty pair. `len` checks the whole input.
    `columns` chooses the source and the target among columns, keys or languages: by name, or by number from 1.
    """

    def __init__(
        self,
        path: PathLike | TextFile,
        target_path: PathLike | None = None,
        *,
        encoding: str | None = None,
        skip_bad_lines: bool = False,
        tokenize: bool = False,
        source_tags: PathLike | None = None,
        target_tags: PathLike | None = None,
        columns: Sequence[str | int] | None = None,
    ) -> None:
        given = [None if isinstance(path, TextFile) else path, target_path, source_tags, target_tags]
        check_one_standard_input(given)
        self.paths = [each for each in given if each is not None]
        self.skip_bad_lines = skip_bad_lines
        self.tokenize = tokenize
        self.file = path if isinstance(path, TextFile) else TextFile(path, encoding)
        self._target = None if target_path is None else TextFile(target_path, encoding)
        tags = {"source_tags": source_tags, "target_tags": target_tags}
        self._tags = {key: TextFile(each, encoding) for key, each in tags.items() if each is not None}
        self.name = self.file.name
        self.reader = open_pairs(self.file, self._target, columns)
        self._length: int | None = None

    @property
    def has_header(self) -> bool:
        return self.reader.header_rows > 0

    def __len__(self) -> int:
        if self._length is None:
            head: list[Record] = []
            count, has_both = 0, False
            for count, record in enumerate(self.records(), 1):
                has_both = has_both or bool(record["source"] and record["target"])
                if len(head) < SAMPLE_LINES and record["source"]:
                    head.append(record)
                if len(record) > 2 and ("source_tags" in record or "target_tags" in record):
                    self.pair(record, count)
            self._length = count
            self._hint_at_tokenizing(head)
            if not has_both:
                log.warning("%s holds no pair that has both a source and a target", self.name)
        return self._length

    def __iter__(self) -> Iterator[SentencePair]:
        for number, record in enumerate(self.records(), 1):
            yield self.pair(record, number)

    def has_a_pair(self) -> bool:
        """Whether any record can be read and has words."""
        with suppress(InputError):
            return any(isinstance(each, dict) and (each["source"] or each["target"]) for each in self.reader)
        return False

    def format_for(self, output: str | None) -> str:
        """The format in which to write the pairs to `output`: "pairs", "tsv" or "jsonl", by its name and the words."""
        named = choose_format(output, "pairs", "tsv", "jsonl")
        is_forced = named != "jsonl" and self.needs_json(output or "the output")
        return choose_format(output, "jsonl") if is_forced else named

    def needs_json(self, output: str) -> bool:
        """Whether some word holds a separator, so that the pairs cannot be written to `output` as plain lines."""
        number = next((number for number, pair in enumerate(self, 1) if not fits_a_line(pair)), None)
        if number:
            log.info("%s, line %d: a word holds a separator, so %s must be JSON Lines", self.name, number, output)
        return bool(number)

    def records(self) -> Iterator[Record]:
        """Each line's fields before they are split into words: source, target, and whatever else the line holds."""
        return self._with_tags(self._checked()) if self._tags else self._checked()

    def pair(self, record: Record, number: int) -> SentencePair:
        """The words and tags of the record on line `number`."""
        source, source_spans = self._words(record["source"])
        target, target_spans = self._words(record["target"])
        spans = (source_spans, target_spans) if source_spans and target_spans else None
        if len(record) == 2:
            return SentencePair(source, target, None, None, spans)
        source_tags = self._checked_tags(record, "source_tags", source, number)
        return SentencePair(
            source, target, source_tags, self._checked_tags(record, "target_tags", target, number), spans
        )

    def _words(self, sentence: str | Sequence[str]) -> tuple[list[str], Spans | None]:
        if not isinstance(sentence, str):
            return [normalize("NFC", word) for word in sentence], None
        if self.tokenize:
            return tokenizer.tokenize(sentence)
        return split_words(normalize("NFC", sentence.replace("\n", " "))), None

    def _checked_tags(self, record: Record, key: str, words: list[str], number: int) -> list[str] | None:
        tags = record.get(key)
        if tags is None:
            return None
        tags = split_words(tags) if isinstance(tags, str) else tags
        if words and len(tags) != len(words):
            name = self._tags[key].name if key in self._tags else self.name
            raise InputError(f"{name}, line {number}: {len(tags)} {key.replace('_', ' ')} for {len(words)} words")
        return [normalize("NFC", tag) for tag in tags] if words else []

    def _checked(self) -> Iterator[Record]:
        skipped, first = [], None
        for record in self.reader:
            if isinstance(record, BadRecord):
                if not self.skip_bad_lines:
                    raise BadLineError(f"{self.name}, {record}")
                skipped.append(record.place)
                first, record = first or record, empty_record()
            yield record
        if first and self._length is None and not self.has_a_pair():
            raise BadLineError(f"{self.name}, {first}")
        if skipped and self._length is None:
            shown = ", ".join(skipped[:_SKIPPED_LINES_SHOWN]) + ", ..." * (len(skipped) > _SKIPPED_LINES_SHOWN)
            log.warning("%s: skipped %d bad line(s), whose output is empty: %s", self.name, len(skipped), shown)

    def _with_tags(self, records: Iterable[Record]) -> Iterator[Record]:
        files = [(tags.name, tags) for tags in self._tags.values()]
        for record, *lines in in_step((self.name, records), *files):
            yield record | dict(zip(self._tags, lines, strict=True))

    def _hint_at_tokenizing(self, head: list[Record]) -> None:
        for note in self.reader.notes:
            log.info("%s: %s", self.name, note)
        for side in () if self.tokenize else _SIDES:
            texts = [record for record in head if isinstance(record[side], str)]
            sentences = [record[side] for record in texts]
            others = [record["target" if side == "source" else "source"] for record in texts]
            if any(_JOINED_WORDS.search(sentence) for sentence in sentences):
                log.warning("%s: no-break spaces join some %s words into one; --tokenize splits there", self.name, side)
            if tokenizer.looks_untokenized(
                sentences, [len(each.split() if isinstance(each, str) else each) for each in others]
            ):
                log.warning("%s: the %s text looks untokenised; --tokenize splits it into words", self.name, side)
                return
