"""From a file to its sentences."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from itgtorch.corpus.readers.reader import most, sample
from itgtorch.corpus.text import TextFile
from itgtorch.tools.documents.blocks import Block, Line
from itgtorch.tools.documents.document import Boundary, DocumentSide
from itgtorch.tools.documents.readers.detect import reader_for
from itgtorch.tools.documents.readers.plain import read_plain
from itgtorch.tools.documents.readers.subtitles import read_srt, read_webvtt
from itgtorch.tools.documents.splitting import TRIAL_CHARACTERS, has_final_mark, likeliest_language, sentence_spans
from itgtorch.tools.documents.unwrapping import Unwrapper


class SplitText(NamedTuple):
    """Each list has an item for each sentence."""

    sentences: list[str]
    spans: list[tuple[int, int]] | None  # in plain text: the characters of the decoded file, after any byte-order mark
    boundaries: list[Boundary] | None = None  # what follows the sentence; None where each line was taken for one
    times: list[tuple[float, float]] | None = None  # in subtitles

    def joined(self, numbers: Sequence[int]) -> str:
        texts = [self.sentences[number] for number in numbers]
        if self.boundaries is None:
            return " ".join(texts)
        return "".join(text + " " * (text[-1] not in "。！？」』）") for text in texts).removesuffix(" ")

    def side(self) -> DocumentSide:
        return DocumentSide(self.sentences, self.boundaries, self.times)


def _lines(file: TextFile) -> Iterator[Line]:
    text, end = "".join(file.pieces()).removeprefix("\ufeff"), 0
    for line in file:
        start = text.index(line, end) if line else end
        end = start + len(line)
        yield Line(line.replace("\r", " "), start, end)


def _split(blocks: list[Block], language: str | None) -> tuple[list[Line], list[Boundary]]:
    """The sentences, each with the places of its two ends."""
    unwrapper, sentences, boundaries = Unwrapper(blocks), list[Line](), list[Boundary]()
    language = language or likeliest_language(" ".join(line.text for block in blocks for line in block.lines))
    for (lines, standalone), following in zip(blocks, [*blocks[1:], None], strict=False):
        parts = [*(unwrapper.ended(one.text, other.text) for one, other in pairwise(lines)), lines[-1].text]
        text, starts = "".join(parts), list(accumulate(map(len, parts), initial=0))
        spans = sentence_spans(text, language)
        # A character's place is interpolated within its line. For offsets that is exact.
        firsts, lasts = np.array(spans, np.int64).reshape(-1, 2).T
        for first, last, *rows in zip(
            firsts, lasts, *np.searchsorted(starts, [firsts, lasts - 1], "right") - 1, strict=True
        ):
            places = (
                lines[k].start + (at - starts[k]) * (lines[k].end - lines[k].start) / len(lines[k].text)
                for at, k in zip((first, last), rows, strict=True)
            )
            sentences.append(Line(text[first:last], *map(float, places)))
            boundaries.append(Boundary.SENTENCE)
        if spans:
            is_firm = standalone or (following is not None and following.standalone)
            boundaries[-1] = Boundary.STANDALONE if is_firm else Boundary.PARAGRAPH
    return sentences, boundaries


def read_document(file: TextFile, split: bool, language: str | None = None) -> SplitText:
    """Plain text has a sentence a line unless `split` is given. The other kinds of document are always split."""
    reader, boundaries = reader_for(file), None
    if reader or split:
        lines, boundaries = _split(list(reader(file) if reader else read_plain(list(_lines(file)))), language)
    else:
        lines = list(_lines(file))
    return SplitText(
        [line.text for line in lines],
        None if reader else [(round(line.start), round(line.end)) for line in lines],
        boundaries,
        [(line.start, line.end) for line in lines] if reader in (read_srt, read_webvtt) else None,
    )


def looks_unsplit(lines: Sequence[str]) -> bool:
    """Whether most of the text is in lines of several sentences, or most lines break off before a small letter."""
    head = sample(lines)
    several = sum(len(line) for line in head if len(sentence_spans(line[:TRIAL_CHARACTERS], "en")) > 2)
    is_wrapped = most(not has_final_mark(line) and other.lstrip()[:1].islower() for line, other in pairwise(head))
    return 2 * several > sum(map(len, head)) or (is_wrapped and any(". " in line for line in head))
