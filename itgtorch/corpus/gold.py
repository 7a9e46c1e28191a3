"""Gold links together with their text, and hypotheses matched to them."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.conventions import outside
from itgtorch.corpus.links import LinkFile
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.streams import PathLike
from itgtorch.corpus.text import UnequalLengthsError, in_step
from itgtorch.errors import InputError

Text = PathLike | Sequence[PathLike] | Corpus

_TEXT_SUFFIXES = [(".src-tgt",), (".src", ".tgt"), (".src", ".trg"), (".e", ".f"), (".source", ".target")]
_LINK_SUFFIXES = [".gold", ".wa", ".wa.nonullalign", ".talp"]
_COMPRESSED = ["", ".gz", ".xz", ".bz2"]


def _stems(path: PathLike) -> Iterator[tuple[str, list[str]]]:
    """Each way to cut the file's name at a dot, longest stem first, with the parts after the cut."""
    parts = Path(path).name.split(".")
    for cut in range(len(parts) - 1, 0, -1):
        yield str(Path(path).with_name(".".join(parts[:cut]) or ".hidden")), parts[cut:]


def _existing(stem: str, suffix: str, other_than: PathLike) -> str | None:
    names = (stem + suffix + packed for packed in _COMPRESSED)
    return next((name for name in names if os.path.isfile(name) and Path(name) != Path(other_than)), None)


def find_text(path: PathLike) -> list[str] | None:
    """The text beside a file of links: x.src-tgt for x.gold, x.e and x.f for x.wa, x.en and x.hi for x.en.hi.wa."""
    for stem, rest in _stems(path):
        languages = [(f".{rest[0]}", f".{rest[1]}")] if len(rest) > 2 else []
        for suffixes in _TEXT_SUFFIXES + languages:
            found = [name for suffix in suffixes if (name := _existing(stem, suffix, path))]
            if len(found) == len(suffixes):
                return found
    return None


def _find_links(path: PathLike) -> str | None:
    names = (_existing(stem, suffix, path) for stem, _ in _stems(path) for suffix in _LINK_SUFFIXES)
    return next(filter(None, names), None)


class Gold:
    """Gold `alignments`, with their pairs wherever the text is in the file, is given, or is found beside it."""

    def __init__(
        self,
        path: PathLike,
        text: Text | None = None,
        *,
        encoding: str | None = None,
        base: int | None = None,
        reverse: bool | None = None,
        source_tags: PathLike | None = None,
        target_tags: PathLike | None = None,
        columns: Sequence[str | int] | None = None,
    ) -> None:
        def open_links(name: PathLike) -> LinkFile:
            return LinkFile(name, encoding=encoding, base=base, reverse=reverse, flag_prefix="--gold-", columns=columns)

        self.paths: list[PathLike] = [path]
        self.file, is_a_guess = open_links(path), False
        if text is None and self.file.format == "text" and (links := _find_links(path)):
            self.file, text = open_links(links), path
            self.paths.append(links)
        elif text is None and self.file.corpus is None:
            text, is_a_guess = find_text(path), True
        elif text is None and (source_tags or target_tags):
            text = path
        if text is not None and not isinstance(text, Corpus):
            names = [text] if isinstance(text, str | os.PathLike) else list(text)
            if not 1 <= len(names) <= 2:
                raise InputError(f"the text is one file or two, not {len(names)}")
            tags: dict[str, Any] = {"source_tags": source_tags, "target_tags": target_tags}
            text = Corpus(*names, encoding=encoding, columns=columns if len(names) == 1 else None, **tags)
        if text is not None:
            self.paths += text.paths
        self._text = text if text is not None else self.file.corpus
        try:
            self.alignments = list(self.file.read(text))
        except UnequalLengthsError as error:
            if not is_a_guess:
                raise
            logging.getLogger("itgtorch").warning("the text beside the gold is not used: %s", error)
            self._text, self.alignments = None, list(self.file.read())
        if not any(alignment.all_links for alignment in self.alignments):
            raise InputError(f"{self.file.name} holds no links")

    @property
    def has_text(self) -> bool:
        return self._text is not None

    def match(self, hypotheses: LinkFile) -> tuple[list[Alignment], list[Alignment]]:
        """The gold and the hypothesis of each pair, as two lists of one length."""
        gold, numbers = self.alignments, self.file.numbers
        if hypotheses.format != "naacl":
            count = hypotheses.count()
            if self._text is not None and self._text.has_header and count == len(gold) - self._text.reader.header_rows:
                gold = gold[len(gold) - count :]  # aligned from a copy without the header
            elif numbers and not self.has_text and count == sum(bool(each.all_links) for each in gold):
                gold = [each for each in gold if each.all_links]  # NAACL numbers with gaps, a line for each number
        elif numbers is None and not self.has_text:
            numbers = list(range(1, len(gold) + 1))
        pairs = [each.pair for each in gold if each.pair] if self.has_text else None
        hypotheses.excused = dict(self.file.excused)
        rows = hypotheses.read(pairs, numbers=numbers, text_name=self.file.name)
        both = list(in_step((self.file.name, gold), (hypotheses.name, rows)))
        gold, found = [each for each, _ in both], [each for _, each in both]
        self._warn_of_mismatch(gold, found, hypotheses.name)
        for number, (truth, guess) in enumerate([] if self.has_text else both, 1):
            if guess.pair and all(guess.pair) and outside(Alignment(truth.all_links, pair=guess.pair), 0, False):
                raise InputError(
                    f"{self.file.name}, pair {number}: a link is outside the sentence pair in {hypotheses.name}; "
                    "check the tokenisation, --gold-base and --gold-order"
                )
        return gold, found

    def _warn_of_mismatch(self, gold: list[Alignment], found: list[Alignment], name: str) -> None:
        """Indices that fit their sentences can still be meant another way. Then another reading agrees better."""

        def agreement(shift: int, reverse: bool) -> int:
            return sum(
                (link[reverse] + shift, link[not reverse] + shift) in links
                for truth, guess in zip(gold[:2000], found, strict=False)
                for links in [truth.all_links]
                for link in guess.all_links
            )

        readings = {(shift, reverse): agreement(shift, reverse) for reverse in (False, True) for shift in (0, 1, -1)}
        (shift, reverse), best = max(readings.items(), key=lambda item: item[1])
        if best <= 1.2 * readings[0, False] + 1:
            return
        causes = ["reversed (--gold-order or --links-order target-source)"] if reverse else []
        causes += [f"1-based (--{'gold' if shift > 0 else 'links'}-base 1)"] if shift else []
        message = "%s and %s would share %d links, not %d, if one of them were read as %s"
        arguments = (self.file.name, name, best, readings[0, False], " and ".join(causes))
        logging.getLogger("itgtorch").warning(message, *arguments)


def read_gold(
    path: PathLike,
    text: Text | None = None,
    *,
    encoding: str | None = None,
    base: int | None = None,
    reverse: bool | None = None,
    source_tags: PathLike | None = None,
    target_tags: PathLike | None = None,
    columns: Sequence[str | int] | None = None,
) -> list[Alignment]:
    """0-based gold alignments, each with its `pair`. `text` is one file, a source and a target file, or a `Corpus`."""
    tags = {"source_tags": source_tags, "target_tags": target_tags}
    gold = Gold(path, text, encoding=encoding, base=base, reverse=reverse, columns=columns, **tags)
    if not gold.has_text:
        raise InputError(f"{gold.file.name} holds links but no text, and none was found beside it; name the text too")
    for index, link in gold.file.excused.items():
        each = gold.alignments[index]
        gold.alignments[index] = Alignment(set(each) - {link}, possible=each.possible - {link}, pair=each.pair)
    return gold.alignments
