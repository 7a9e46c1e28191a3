"""What every reader gives: a document's headings, paragraphs, items and cells, as lines of plain text."""

from typing import NamedTuple


class Line(NamedTuple):
    """`start` and `end` are character offsets in a plain text file, seconds in subtitles, and otherwise unused."""

    text: str
    start: float = 0
    end: float = 0


class Block(NamedTuple):
    """Its lines are one text that was wrapped. No sentence goes on past the end of a block."""

    lines: list[Line]
    standalone: bool = False  # a heading, a list item or a cell, which shares no group with its neighbours
