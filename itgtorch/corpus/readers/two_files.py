"""A source file and a target file: a sentence a line, plain, numbered or in `<s snum=N>` tags, or CoNLL-U."""

import logging
import re
from collections.abc import Iterator
from typing import NamedTuple

from itgtorch.corpus.readers import numbering
from itgtorch.corpus.readers.conllu import conllu_sentences, is_conllu
from itgtorch.corpus.readers.reader import Reader, Record, sample
from itgtorch.corpus.text import TextFile, in_step
from itgtorch.errors import InputError

_TAGGED = re.compile(r"""\s*<s\s+snum\s*=\s*["']?(\d{1,9})["']?\s*>(.*?)(?:</s>)?\s*""", re.DOTALL | re.IGNORECASE)


class SideLine(NamedTuple):
    text: str | list[str]
    tags: list[str] | None = None
    snum: int | None = None  # the number in its tags, which NAACL links refer to
    number: int | None = None  # the number that its line starts with

    def __bool__(self) -> bool:
        return bool(self.text.strip() if isinstance(self.text, str) else self.text)


class Sentences:
    """One language's file."""

    def __init__(self, file: TextFile) -> None:
        self.file, self.is_conllu, self.numbers = file, is_conllu(sample(file)), None
        if not self.is_conllu and numbering.numbered_by_tabs(file):
            self.numbers = numbering.Unnumbered(file, numbering.BEFORE_A_TAB, file.name)
        elif (count := numbering.numbered_by_spaces(file)) >= numbering.SURELY_NUMBERED:
            self.numbers = numbering.Unnumbered(file, numbering.BEFORE_A_SPACE, file.name)
        elif count > 1:
            message = "%s: the lines start with 1, 2, 3, ..., which are read as words; put a tab after a line's number"
            logging.getLogger("itgtorch").warning(message, file.name)

    def __iter__(self) -> Iterator[SideLine]:
        if self.is_conllu:
            return (SideLine(*each) for each in conllu_sentences(self.file, self.file.name))
        if self.numbers:
            return (SideLine(text, number=number) for number, text in self.numbers.with_numbers())
        tagged = ((line, _TAGGED.fullmatch(line) if "<" in line else None) for line in self.file)
        return (
            SideLine(match[2].strip(" "), snum=int(match[1])) if match else SideLine(line) for line, match in tagged
        )


class TwoFiles(Reader):
    def __init__(self, source: TextFile, target: TextFile) -> None:
        self.sides = Sentences(source), Sentences(target)
        numbered = [side.file.name for side in self.sides if side.numbers]
        if numbered:
            self.notes = (f"the numbers that start the lines of {' and '.join(numbered)} are not read as words",)

    def __iter__(self) -> Iterator[Record]:
        names, offsets = [side.file.name for side in self.sides], set()
        for line, (source, target) in enumerate(in_step(*zip(names, self.sides, strict=True)), 1):
            record: Record = {"source": source.text, "target": target.text}
            if source.number is not None and target.number is not None:
                offsets.add(source.number - target.number)  # one file may count from 0 and the other from 1
            if len({source.snum, target.snum} - {None}) > 1 or len(offsets) > 1:
                ours, theirs = (each.snum if each.number is None else each.number for each in (source, target))
                raise InputError(
                    f"{names[1]}, line {line}: sentence {theirs} stands beside sentence {ours} of {names[0]}"
                )
            snum = target.snum if source.snum is None else source.snum
            for key, value in (("snum", snum), ("source_tags", source.tags), ("target_tags", target.tags)):
                if value is not None:
                    record[key] = value
            yield record
