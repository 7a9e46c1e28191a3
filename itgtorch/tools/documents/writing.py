"""The groups of documents as pairs, a table, a translation memory or JSON Lines, and in the notation of the gold."""

import csv
import io
import json
import logging
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

from itgtorch import __version__
from itgtorch.aligner.aligner import Aligner
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.groups import HEADING, Group
from itgtorch.corpus.jsonl import alignment_record, one_line
from itgtorch.corpus.output import as_text_cell
from itgtorch.corpus.pairs import chunks
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.tools.documents.reading import SplitText

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Grouped(NamedTuple):
    name: str
    source: SplitText
    target: SplitText
    groups: list[Group]

    def paired(self) -> list[Group]:
        return [group for group in self.groups if group.source and group.target]

    def texts(self, group: Group) -> tuple[str, str]:
        return self.source.joined(group.source), self.target.joined(group.target)


def pair_lines(documents: Sequence[Grouped]) -> Iterator[str]:
    for document in documents:
        for group in document.paired():
            texts = document.texts(group)
            if any("|||" in text for text in texts):
                message = "%s, sentence %d: its '|||' is written '| | |'; --format jsonl would keep it"
                logging.getLogger("itgtorch").warning(message, document.name, group.source[0] + 1)
            yield " ||| ".join(
                re.sub(r"\|{3,}", lambda bars: " ".join(bars[0]), text).replace("\t", " ").strip() for text in texts
            )


def table_lines(documents: Sequence[Grouped], separator: str) -> Iterator[str]:
    """Quoted as a spreadsheet does it, so a cell that starts with a quotation mark needs no other guard."""
    for document in documents:
        for group in document.paired():
            texts, row = (" ".join(re.split(r"[\t\r]", text)).strip() for text in document.texts(group)), io.StringIO()
            cells = [text if text.startswith('"') else as_text_cell(text) for text in texts]
            csv.writer(row, delimiter=separator).writerow(cells)
            yield row.getvalue().removesuffix("\r\n")


def group_lines(documents: Sequence[Grouped]) -> Iterator[str]:
    for document in documents:
        yield from [HEADING + document.name] * (len(documents) > 1)
        yield from map(str, document.groups)


def tmx_lines(documents: Sequence[Grouped], languages: Sequence[str]) -> Iterator[str]:
    def text(raw: str) -> str:
        return escape(_NOT_IN_XML.sub(" ", raw))

    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<tmx version="1.4">'
    yield (
        f'<header creationtool="itgtorch" creationtoolversion="{__version__}" segtype="sentence" o-tmf="itgtorch" '
        f'adminlang="en" srclang={quoteattr(languages[0])} datatype="plaintext"/>'
    )
    yield "<body>"
    for document in documents:
        for group in document.paired():
            yield f'<tu>\n  <prop type="x-document">{text(document.name)}</prop>'
            yield f'  <prop type="x-confidence">{group.confidence:.3f}</prop>'
            for language, side in zip(languages, document.texts(group), strict=True):
                yield f"  <tuv xml:lang={quoteattr(language)}><seg>{text(side)}</seg></tuv>"
            yield "</tu>"
    yield "</body>\n</tmx>"


def _spans(text: SplitText, numbers: list[int]) -> list[tuple[int, int]] | None:
    return None if text.spans is None else [text.spans[number] for number in numbers]


def json_records(documents: Sequence[Grouped], aligner: Aligner) -> Iterator[str]:
    for some in chunks(((document, group) for document in documents for group in document.groups), 10_000):
        sides = ([tokenize(text, by_dictionary=True) for text in document.texts(group)] for document, group in some)
        pairs = [SentencePair(source[0], target[0], spans=(source[1], target[1])) for source, target in sides]
        for (document, group), alignment in zip(some, aligner.align(pairs), strict=True):
            record = {
                "document": document.name,
                "source_sentences": group.source,
                "target_sentences": group.target,
                "confidence": round(group.confidence, 4),
                "source_spans": _spans(document.source, group.source),
                "target_spans": _spans(document.target, group.target),
            }
            yield one_line(json.dumps(record | alignment_record(alignment), ensure_ascii=False))
