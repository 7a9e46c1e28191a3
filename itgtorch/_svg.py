"""SVG primitives. This module imports no torch."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape
from itertools import accumulate

from itgtorch.errors import errors_named

# Okabe and Ito's colours, which colour-blind readers can tell apart.
INK, MUTED, FAINT, ACCENT, WARNING, NOTICE = "#1b1f24", "#6a737d", "#c4cad1", "#0072b2", "#d55e00", "#e69f00"
FONT_SIZE = 13
MARGIN = 12
PAGE_WIDTH = 920  # what a notebook shows without scrolling

# XML cannot hold these even when escaped; controls would also be invisible.
_UNWRITABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def as_text(text: str) -> str:
    """Markup that shows `text` as it is. A dollar is escaped too, or a notebook's MathJax might take it."""
    return escape(_UNWRITABLE.sub("\ufffd", text)).replace("$", "&#36;")


def _advance(character: str) -> float:
    if unicodedata.category(character) in ("Mn", "Me", "Cf"):
        return 0.0
    if unicodedata.east_asian_width(character) in "WF" or character in "mwMW@%—…" or character > "\u0aff":
        return 1.0
    if character in "ijlI.,:;'!| ":
        return 0.33
    return 0.72 if character.isupper() or character > "\u03ff" else 0.6


def text_width(text: str) -> float:
    """A generous guess, in pixels: the font is the viewer's."""
    return FONT_SIZE * sum(map(_advance, text))


def is_right_to_left(words: Iterable[str]) -> bool:
    kinds = [unicodedata.bidirectional(character) for word in words for character in word]
    return kinds.count("R") + kinds.count("AL") > kinds.count("L")


def centres(widths: Sequence[float], mirrored: bool) -> list[float]:
    """The middles of boxes set side by side from the margin, the first on the right if `mirrored`."""
    total = sum(widths)
    middles = [end - width / 2 for end, width in zip(accumulate(widths), widths, strict=True)]
    return [MARGIN + (total - x if mirrored else x) for x in middles]


def _attributes(values: dict[str, object]) -> str:
    shown = {name: f"{round(value, 2):g}" if isinstance(value, float) else str(value) for name, value in values.items()}
    return "".join(f' {name.rstrip("_").replace("_", "-")}="{as_text(value)}"' for name, value in shown.items())


class Canvas:
    """Collects shapes. All text and attributes are escaped here, and styles are attributes, which leak nowhere."""

    def __init__(self, label: str, width: float = 0, height: float = 0) -> None:
        self.label, self.width, self.height = label, width, height
        self._shapes: list[str] = []

    def include(self, other: Canvas, x: float, y: float) -> None:
        """Draw another canvas with its corner at (x, y), and grow to hold it."""
        self._shapes += [f'<g transform="translate({x:.0f} {y:.0f})">', *other._shapes, "</g>"]
        self.width, self.height = max(self.width, x + other.width), max(self.height, y + other.height)

    def add(self, tag: str, tooltip: str = "", **attributes: object) -> None:
        """An underscore in an attribute's name stands for a hyphen, and a last one is dropped."""
        ending = f"><title>{as_text(tooltip)}</title></{tag}>" if tooltip else "/>"
        self._shapes.append(f"<{tag}{_attributes(attributes)}{ending}")

    def text(self, x: float, y: float, text: str, anchor: str = "middle", **attributes: object) -> None:
        """`anchor` "start" is the left end in any script, while a right-to-left word keeps its own direction."""
        if is_right_to_left([text]):
            attributes["direction"], anchor = "rtl", {"start": "end", "end": "start"}.get(anchor, anchor)
        placed = {"x": x, "y": y, "text_anchor": anchor, **attributes}
        self._shapes.append(f"<text{_attributes(placed)}>{as_text(text)}</text>")

    def svg(self) -> str:
        width, height, label = round(self.width), round(self.height), self.label
        frame = {
            "width": width,
            "height": height,
            "viewBox": f"0 0 {width} {height}",
            "role": "img",
            "aria_label": label,
        }
        font = {"font_family": "system-ui, sans-serif", "font_size": FONT_SIZE, "fill": INK, "direction": "ltr"}
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg"{_attributes(frame | font)}>'
            f'<rect width="{width}" height="{height}" fill="#fff"/>{"".join(self._shapes)}</svg>'
        )


def save_svg(svg: str, path: str | os.PathLike[str]) -> None:
    with errors_named(path), open(path, "w", encoding="utf-8", newline="\n") as file:
        file.write(svg + "\n")
