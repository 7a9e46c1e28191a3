"""CoNLL-U: one language's sentences, a word a line."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from itgtorch.corpus.readers.reader import most
from itgtorch.corpus.text import is_blank
from itgtorch.errors import InputError

FIELDS = 10
ID, FORM, UPOS, XPOS = 0, 1, 3, 4
_WORD_LINE = re.compile(r"[0-9]+([-.][0-9]+)?(\t[^\t]*){9}\t*")


def _with_tabs(line: str) -> str:
    """An editor may have turned the tabs into spaces. A word's own space is then a single one among wider gaps."""
    if "\t" in line:
        return line
    wide = re.split(r" {2,}", line.strip())
    return "\t".join(wide if len(wide) == FIELDS else line.split())


def is_conllu(head: list[str]) -> bool:
    """A table can have an id and nine more columns too, but not one word in the second with no value in another."""
    rows = [_with_tabs(line) for line in head if not line.startswith("#")]
    return most(_WORD_LINE.fullmatch(line) and "\t_" in line for line in rows)


def conllu_sentences(lines: Iterable[str], name: str) -> Iterator[tuple[list[str], list[str] | None]]:
    """Each sentence's words, and their tags if it has any: universal ones, or else the treebank's own.

    The words are those with a whole number as their id. A multi-word token (1-2) only spells some of them together,
    and an empty node (1.1) is not in the text.
    """
    for blank, block in groupby(enumerate(lines, 1), key=lambda item: is_blank(item[1])):
        rows: list[list[str]] = []
        has_id = False
        for number, line in () if blank else block:
            has_id |= bool(re.match(r"#\s*(sent_id|text)\b", line))
            if line.startswith("#"):
                continue
            if not _WORD_LINE.fullmatch(line := _with_tabs(line)):
                raise InputError(
                    f"{name}, line {number}: expected CoNLL-U's {FIELDS} columns, with a word's number first"
                )
            fields = line.split("\t")
            if fields[ID].isdigit() and fields[ID] != str(len(rows) + 1):
                cause = f"word {fields[ID]} follows word {len(rows)}; a blank line must end each sentence"
                raise InputError(f"{name}, line {number}: {cause}")
            rows += [fields] * fields[ID].isdigit()
        if rows or has_id:
            tags = ([row[kind] for row in rows] for kind in (UPOS, XPOS))
            yield [row[FORM] for row in rows], next((each for each in tags if set(each) - {"_"}), None)
