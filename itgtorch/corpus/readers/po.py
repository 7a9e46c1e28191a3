"""gettext's PO catalogues, through polib: a record for each translation of a message."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from itgtorch.corpus.readers.reader import Reader, Record
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError

_KEYWORD = re.compile(r'\s*msg(id|ctxt)\s+"')
_TRANSLATION = re.compile(r'\s*msgstr(\[\d+\])?\s+"')
_STRING = re.compile(r'"((?:[^"\\]|\\.)*+)"')
# An escape by number gives a byte. Those that continue a character of UTF-8 belong to the one before them.
_BYTE = r"\\[0-7]{1,3}|\\x[0-9A-Fa-f]{1,2}"
_ESCAPE = re.compile(rf"(?:{_BYTE})(?:\\2[0-7]{{2}}|\\x[89ABab][0-9A-Fa-f])*|\\.")
_CHARACTER = re.compile(rf"{_ESCAPE.pattern}|.", re.DOTALL)
_NAMED = dict(zip('abfnrtv"\\', '\a\b\f\n\r\t\v"\\', strict=True))
_WRITTEN = {code: f"\\{code:03o}" for code in range(32)} | {ord(each): f"\\{name}" for name, each in _NAMED.items()}


def _unescaped(written: str) -> str:
    if numbers := re.findall(_BYTE, written):
        codes = (int(each[2:], 16) if each[1] == "x" else int(each[1:], 8) % 256 for each in numbers)
        return bytes(codes).decode(errors="replace")
    return _NAMED.get(written[1:], written)


def escape(text: str) -> str:
    """`text` as it is written between the quotation marks of a catalogue."""
    return text.translate(_WRITTEN)


def characters(lines: str) -> Iterator[tuple[str, int, int]]:
    """Each character of the strings in these lines of a catalogue, with the start and the end of how it is written."""
    for string in _STRING.finditer(lines):
        for match in _CHARACTER.finditer(lines, *string.span(1)):
            yield from ((each, *match.span()) for each in _unescaped(match[0]))


def _for_polib(line: str) -> str:
    """With the characters themselves for the escapes that polib does not know, such as \\a and \\033."""
    return _ESCAPE.sub(lambda match: re.sub(r'[\\"\n\r]', lambda each: escape(each[0]), _unescaped(match[0])), line)


def is_po(file: TextFile) -> bool:
    """Comments of any length may come first."""
    return bool(_KEYWORD.match(next((line for line in file if line.strip() and not line.startswith("#")), "")))


class Message(NamedTuple):
    source: str
    target: str
    lines: range  # of its `msgstr`, from 0
    is_plural: bool
    flags: list[str]


class Catalogue(Reader):
    """The header and obsolete entries are no records. A fuzzy translation is only a guess, and counts as empty."""

    def __init__(self, file: TextFile) -> None:
        import polib

        lines = list(file)
        # A copy in UTF-8, since polib would cut a string at every character that Python takes for a line's end.
        copy = TextFile.of_bytes((f"{_for_polib(line)}\n".encode() for line in lines), file.name)
        try:
            entries = [entry for entry in polib.pofile(copy.path, encoding="utf-8") if not entry.obsolete]
        except (OSError, ValueError, IndexError) as error:
            where = re.search(r"\(line (\d+)\):? *(.*)", str(error))
            place, cause = (f", line {where[1]}", where[2]) if where else ("", "")
            raise InputError(f"{file.name}{place}: not valid PO{': ' * bool(cause)}{cause}") from None
        self.messages = [each for entry in entries for each in _messages(entry, lines, file.name)]
        if fuzzy := sum(entry.fuzzy for entry in entries):
            self.notes = (f"{fuzzy} translations are marked fuzzy, and count as empty",)

    def __iter__(self) -> Iterator[Record]:
        return ({"source": each.source, "target": each.target} for each in self.messages)


def _messages(entry: Any, lines: list[str], name: str) -> Iterator[Message]:
    forms, end = tuple(entry.msgstr_plural.values()) or (entry.msgstr,), max(entry.linenum - 1, 0)
    end = next((k for k in range(end, len(lines)) if lines[k].lstrip().startswith("msgid")), end) + 1
    for number, target in enumerate(forms):
        start = next(
            (k for k in range(end, len(lines)) if _TRANSLATION.match(lines[k]) or _KEYWORD.match(lines[k])), None
        )
        if start is None or _KEYWORD.match(lines[start]):
            raise InputError(f"{name}, line {end}: not valid PO: this message has no msgstr")
        end = next((k for k in range(start + 1, len(lines)) if lines[k].lstrip()[:1] not in ('"', "")), len(lines))
        end = next(k for k in range(end, start, -1) if lines[k - 1].strip())
        source = entry.msgid_plural if entry.msgid_plural and (number or len(forms) == 1) else entry.msgid
        yield Message(source, "" if entry.fuzzy else target, range(start, end), bool(entry.msgid_plural), entry.flags)
