"""Documents on disk: matching the files of two folders, and cutting a file into sentences."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from itgtorch.corpus.readers.names import is_language_code
from itgtorch.corpus.readers.reader import most, sample
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

# Where a side's language is not known, the one of these whose abbreviations spare the most cuts is taken.
LIKELY_LANGUAGES = ("en", "de", "fr", "es", "it", "pt", "nl", "pl", "ru", "da", "fi")
TRIAL_CHARACTERS = 30_000
_ENDED = re.compile(r"""[.!?:…。！？।؟]["'”’»)」』]*\s*$""")
_NAME_PARTS = re.compile(r"[._\-/\\]")

log = logging.getLogger("itgtorch")


class SplitText(NamedTuple):
    """`spans` count the characters of the decoded file, after any byte-order mark."""

    sentences: list[str]
    spans: list[tuple[int, int]]

    def joined(self, numbers: Sequence[int]) -> str:
        return " ".join(self.sentences[number] for number in numbers)


def _paragraphs(file: TextFile, text: str, running: bool) -> Iterator[tuple[int, int]]:
    """The lines. In running text where most of them end within a sentence, only a blank line ends a paragraph."""
    lines, end = [], 0
    for line in file:
        start = text.index(line, end) if line else end
        end = start + len(line)
        lines.append((start, end))
    inner = [
        text[slice(*one)] for one, other in pairwise(lines) if text[slice(*one)].strip() and text[slice(*other)].strip()
    ]
    width = max(map(len, inner), default=0)
    is_wrapped = running and 3 * sum(not _ENDED.search(line) and 2 * len(line) > width for line in inner) > len(inner)
    first = None
    for (start, end), following in zip(lines, [*lines[1:], (0, 0)], strict=False):
        first = start if first is None else first
        if not (is_wrapped and text[start:end].strip() and text[slice(*following)].strip()):
            yield first, end
            first = None


def _cuts(language: str, paragraph: str) -> list[tuple[int, int]]:
    from sentencex import get_sentence_boundaries

    found = ((each["start_index"], each["text"]) for each in get_sentence_boundaries(language, paragraph))
    return [
        (start + len(text) - len(text.lstrip()), start + len(text.rstrip())) for start, text in found if text.strip()
    ]


def read_document(file: TextFile, split: bool, language: str | None = None) -> SplitText:
    """A sentence a line, or with `split` running text."""
    text = "".join(file.pieces()).removeprefix("\ufeff")
    spans = list(_paragraphs(file, text, split))
    if split:
        flat = re.sub(r"[\r\n]", " ", text)
        language = language or min(LIKELY_LANGUAGES, key=lambda each: len(_cuts(each, flat[:TRIAL_CHARACTERS])))
        spans = [(at + start, at + end) for at, stop in spans for start, end in _cuts(language, flat[at:stop])]
    sentences = [re.sub(r"\s*[\r\n]\s*", " ", text[start:end]) for start, end in spans]
    return SplitText(sentences, spans)


def looks_unsplit(lines: Sequence[str]) -> bool:
    """Whether most of the text is in lines of several sentences, or most lines break off before a small letter."""
    head = sample(lines)
    several = sum(len(line) for line in head if len(_cuts("en", line[:TRIAL_CHARACTERS])) > 2)
    is_wrapped = most(not _ENDED.search(line) and other.lstrip()[:1].islower() for line, other in pairwise(head))
    return 2 * several > sum(map(len, head)) or (is_wrapped and any(". " in line for line in head))


def language_in_name(path: str, other: str) -> str | None:
    """A code such as "de" that is a part of this path, and not of the other."""
    own, others = (_NAME_PARTS.split(each.lower()) for each in (path, other))
    return next((part for part in reversed(own) if is_language_code(part) and part not in others), None)


def matched_files(source: str, target: str) -> dict[str, tuple[str, str]]:
    """Two files, or those of two folders, by the source's name.

    Names match if they are equal but for parts that all of a folder's names have, as `a.en.txt` and `a.de.txt` are.
    """
    if os.path.isdir(source) != os.path.isdir(target):
        raise InputError(f"give two files or two folders, not one of each: {source}, {target}")
    if not os.path.isdir(source):
        return {os.path.basename(source): (source, target)}
    names = []
    for folder in map(Path, (source, target)):
        found = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
        names.append([path.as_posix() for path in found if not any(part.startswith(".") for part in path.parts)])
        if not names[-1]:
            raise InputError(f"{folder} holds no file")
    shared = [set.intersection(*(set(_NAME_PARTS.split(name)) for name in own)) for own in names]
    marks = {part for part in shared[0] ^ shared[1] if not part.isdigit()}
    partners = {}
    stems = [
        {name: tuple(part for part in _NAME_PARTS.split(name) if part not in marks) for name in own} for own in names
    ]
    by_stem = {stem: name for name, stem in stems[1].items()}
    for name, stem in stems[0].items():
        if name in stems[1] or (stem in by_stem and by_stem[stem] not in stems[0]):
            partners[name] = name if name in stems[1] else by_stem.pop(stem)
    left = [os.path.join(source, name) for name in names[0] if name not in partners]
    left += [os.path.join(target, name) for name in sorted(set(names[1]) - set(partners.values()))]
    if not partners:
        raise InputError(f"no file in {source} has a name like that of a file in {target}")
    if left:
        log.warning("%d files have no counterpart of a like name, and are left out: %.300s", len(left), ", ".join(left))
    return {name: (os.path.join(source, name), os.path.join(target, other)) for name, other in partners.items()}
