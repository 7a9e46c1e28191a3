"""Files of links, in any format: gold, or an aligner's output."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.corpus.conventions import detect_base, detect_direction, detect_naacl_base, outside, standardized
from itgtorch.corpus.giza import MOST_MISSING_PAIRS, parse_a3
from itgtorch.corpus.notation import (
    KBEST_CELL,
    NAACL_LINE,
    best_or_pooled,
    parse_kbest,
    parse_naacl,
    parse_pharaoh,
    parse_record,
)
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.readers.columns import LINKS_CELL
from itgtorch.corpus.readers.detect import detect_format
from itgtorch.corpus.readers.numbering import BEFORE_LINKS, Unnumbered
from itgtorch.corpus.readers.objects import Objects
from itgtorch.corpus.readers.reader import SAMPLE_LINES, BadRecord, Reader, most, sample
from itgtorch.corpus.streams import PathLike, is_parquet
from itgtorch.corpus.text import TextFile, in_step, is_blank
from itgtorch.errors import InputError

log = logging.getLogger("itgtorch")

_PAIRS_TO_DETECT_FROM = 2000
_LINKS_FOR_EACH_EXCUSE = 1000


def _format_of_links_alone(head: Sequence[str]) -> str | None:
    if most(KBEST_CELL.fullmatch(line.partition("\t")[0]) for line in head):
        return "kbest"
    if most(map(NAACL_LINE.fullmatch, head)):
        return "naacl"
    numbers = [BEFORE_LINKS.match(line) for line in head]
    rests = [line[match.end() :] for line, match in zip(head, numbers, strict=True) if match]
    if all(numbers) and any(rests) and most(LINKS_CELL.fullmatch(rest) for rest in rests if rest):
        return "numbered"
    return "pharaoh" if most(map(LINKS_CELL.fullmatch, head)) else None


class LinkFile:
    """A file of links, whose `format` is pharaoh, naacl, a3, kbest, json, table (text and links), or text (no links).

    `base` (0 or 1) and `reverse` (the target index comes first) are detected where they are None.
    Messages name the options that set them as `{flag_prefix}base` and `{flag_prefix}order`.
    """

    def __init__(
        self,
        path: PathLike | TextFile,
        *,
        encoding: str | None = None,
        base: int | None = None,
        reverse: bool | None = None,
        flag_prefix: str = "--links-",
        columns: Sequence[str | int] | None = None,
    ) -> None:
        if base not in (None, 0, 1):
            raise InputError(f"the index base must be 0 or 1, not {base!r}")
        self._file = path if isinstance(path, TextFile) else TextFile(path, encoding)
        self.name, self.base, self.reverse, self._flag = self._file.name, base, reverse, flag_prefix
        head = [] if is_parquet(self._file.path) else sample(self._file)
        self._lines: Iterable[str] = self._file
        self._objects: Reader | None = None  # of a JSON file that has links and no text
        self.corpus: Corpus | None = None
        self.format = _format_of_links_alone(head) or self._open_text(columns)
        # Pharaoh is also the format of last resort, so it takes a look at the lines to be sure.
        self.holds_links = any(map(LINKS_CELL.fullmatch, head)) if self.format == "pharaoh" else self.format != "text"
        if self.format == "numbered":
            self.format, self._lines = "pharaoh", Unnumbered(self._file, BEFORE_LINKS, self.name)
        if self.format in ("a3", "kbest"):
            self.base = 0
        self.numbers: list[int] | None = None  # NAACL's number for each pair, once it is read
        self.excused: dict[int, Link] = {}  # by pair, a 0-based link that is outside it and yet no error

    def _open_text(self, columns: Sequence[str | int] | None) -> str:
        """The format of a file that may hold sentences."""
        kind = detect_format(self._file)
        if kind is None:
            return "pharaoh"
        corpus = Corpus(self._file, columns=columns)
        reader = corpus.reader
        if not isinstance(reader, Objects):
            self.corpus = corpus
            for note in reader.link_notes:
                log.info("%s: %s", self.name, note)
            return "a3" if kind == "a3" else "table" if reader.has_links else "text"
        self.corpus, self._objects = (corpus, None) if reader.has_text or not reader.has_links else (None, reader)
        head = (record for record in islice(reader, SAMPLE_LINES) if isinstance(record, dict))
        if self.base is None and any(record.keys() & {"probabilities", "exact", "score"} for record in head):
            self.base = 0  # written by `align`
        return "json" if reader.has_links else "text"

    def read(
        self,
        text: Iterable[SentencePair] | None = None,
        *,
        pool: bool = False,
        numbers: Sequence[int] | None = None,
        text_name: str = "",
    ) -> Iterator[Alignment]:
        """Stream one 0-based alignment for each pair, checked against `text` or else against the file's own words.

        An n-best list gives its best alignment, or with `pool` all its links with their shares as probabilities.
        `numbers` are the NAACL sentence numbers of the pairs, where they are not 1, 2, 3, ...
        """
        if self.format == "text":
            raise InputError(f"{self.name} holds text but no links")
        lines: dict[int, dict[Link, int]] = {}
        text = list(text) if self.format == "naacl" and isinstance(text, Iterator) else text  # it is read again
        if self.format == "naacl" and self.base is None:
            self.base = detect_naacl_base(self._naacl(text, numbers, {}), text, self.name, f"{self._flag}base")
        rows = self._naacl(text, numbers, lines) if self.format == "naacl" else self._rows(pool)
        if text is not None:
            rows = self._with_text(rows, text, text_name or getattr(text, "name", "the text"))
        elif self.format == "a3" and self.reverse:
            rows = (row.transposed() for row in rows)
        head = list(islice(rows, _PAIRS_TO_DETECT_FROM))
        base, reverse = self.base, False if self.format == "a3" else self.reverse
        if base is None:
            base = detect_base(head, reverse, self.name, f"{self._flag}base")
        if reverse is None:
            reverse = detect_direction(head, base, self.name, f"{self._flag}order target-source")
        for index, row in enumerate(chain(head, rows)):
            result = standardized(row, base, reverse)
            if link := outside(row, base, reverse):
                error = self._outside(row, link, lines[index][link] if lines else index + 1, base)
                if not self._excuse(result, index, sum(map(len, lines.values()))):
                    raise error
                if lines:
                    log.warning("%s", str(error).partition(";")[0])
            yield result

    def _excuse(self, row: Alignment, index: int, naacl_links: int) -> bool:
        """Published NAACL gold has the odd link to the `</s>` that closes its sentence, and is scored with it."""
        if row.pair is None or (link := outside(row, 0, False)) is None:
            return False
        closes = 0 <= link[0] <= len(row.pair.source) and 0 <= link[1] <= len(row.pair.target)
        if closes and len(self.excused) < naacl_links // _LINKS_FOR_EACH_EXCUSE:
            self.excused[index] = link
        rest = Alignment(row.all_links - {link}, pair=row.pair)
        return self.excused.get(index) == link and not outside(rest, 0, False)

    def count(self) -> int:
        """The number of lines, or of records."""
        return sum(1 for _ in (self.nbest() if self.format == "a3" else self._items()))

    def nbest(self) -> Iterator[list[Alignment]]:
        """Every alignment of each pair of an A3 file, as GIZA++ wrote them."""
        return parse_a3(self._file, self.name)

    def _outside(self, row: Alignment, link: Link, line: int, base: int) -> InputError:
        size = f" of {len(row.pair.source)} source and {len(row.pair.target)} target words" if row.pair else ""
        return InputError(
            f"{self.name}, {'pair' if self.format == 'a3' else 'line'} {line}: link {link[0]}-{link[1]}, read as "
            f"{base}-based, is outside its sentence pair{size}; check the tokenisation, {self._flag}base "
            f"and {self._flag}order"
        )

    def _items(self) -> Iterable[Any]:
        return self.corpus.records() if self.corpus is not None else self._objects or self._lines

    def _rows(self, pool: bool) -> Iterator[Alignment]:
        if self.format == "a3":
            yield from (best_or_pooled(group, pool) for group in self.nbest())
            return
        for number, item in enumerate(self._items(), 1):
            if isinstance(item, BadRecord):
                raise InputError(f"{self.name}, {item}")
            try:
                if isinstance(item, dict):
                    row = parse_record(item, pool)
                elif self.format == "kbest" and not is_blank(item):
                    row = best_or_pooled(parse_kbest(item), pool)
                else:
                    row = parse_pharaoh(item)
            except ValueError as cause:
                raise InputError(f"{self.name}, line {number}: {cause}") from None
            if isinstance(item, dict) and self.corpus is not None:
                row.pair = self.corpus.pair(item, number)
            yield row

    def _naacl(
        self, text: Iterable[SentencePair] | None, numbers: Sequence[int] | None, lines: dict[int, dict[Link, int]]
    ) -> Iterator[Alignment]:
        found = parse_naacl(self._file, self.name, zero_is_null=self.base == 1)
        if numbers is None and isinstance(text, Corpus):
            written = [record.get("snum") for record in text.records()]
            numbers = [number or 0 for number in written] if any(written) else None
        if numbers is None:
            first = 0 if 0 in found else 1
            count = max(found) + 1 - first if text is None else sum(1 for _ in text)
            if text is None and count > max(MOST_MISSING_PAIRS, 10 * len(found)):
                line = min(found[max(found)][1].values(), default=1)
                cause = f"sentence {max(found)} is far past the {len(found)} with links; that needs the text"
                raise InputError(f"{self.name}, line {line}: {cause}")
            numbers = sorted(found) if len(found) == count else range(first, first + count)
        if strays := found.keys() - set(numbers):
            line = min(found[min(strays)][1].values(), default=1)
            raise InputError(f"{self.name}, line {line}: sentence {min(strays)} is not among the {len(numbers)} pairs")
        self.numbers = list(numbers)
        for index, number in enumerate(numbers):
            row, lines[index] = found.get(number, (Alignment(), {}))
            yield row

    def _with_text(self, rows: Iterator[Alignment], text: Iterable[SentencePair], name: str) -> Iterator[Alignment]:
        """Give each row its pair. A file that has its own words shows by them which way round it is."""
        both = in_step((self.name, rows), (name, text))
        head = list(islice(both, _PAIRS_TO_DETECT_FROM))
        swap = self.format == "a3" and bool(self.reverse)
        if self.reverse is None and is_swapped((row.pair, pair) for row, pair in head):
            log.debug("%s has the sides of %s swapped, and is turned round", self.name, name)
            swap = True
        warned = False
        for number, (row, pair) in enumerate(chain(head, both), 1):
            row = row.transposed() if swap else row
            if not warned and row.all_links and row.pair and list(map(len, row.pair)) != list(map(len, pair)):
                log.warning("%s, pair %d: the number of words differs from that in %s", self.name, number, name)
                warned = True
            row.pair = pair
            yield row


def is_swapped(pairs: Iterable[tuple[SentencePair | None, SentencePair | None]]) -> bool:
    """Whether the first pair of each couple has, on the whole, the second's target as its source."""
    evidence = 0
    for one, other in pairs:
        if one and other:
            words, source, target = ({word.lower() for word in side} for side in (one.source, *other))
            evidence += len(words & target) - len(words & source)
    return evidence > 0


def read_alignments(
    path: PathLike,
    text: Iterable[SentencePair] | None = None,
    *,
    encoding: str | None = None,
    base: int | None = None,
    reverse: bool | None = None,
    columns: Sequence[str | int] | None = None,
) -> list[Alignment]:
    """One 0-based alignment for each pair in a Pharaoh, NAACL, A3, TSV or JSON Lines file.

    With `text` (a `Corpus` or a list of pairs), each gets its pair, and a link outside it is an error.
    """
    return list(LinkFile(path, encoding=encoding, base=base, reverse=reverse, columns=columns).read(text))
