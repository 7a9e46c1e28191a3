"""Pictures of an alignment: its sentences joined by lines, and its grid of links."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

from itgtorch._svg import (
    ACCENT,
    FAINT,
    INK,
    MARGIN,
    MUTED,
    NOTICE,
    PAGE_WIDTH,
    WARNING,
    Canvas,
    centres,
    is_right_to_left,
    text_width,
)
from itgtorch.chart import tree_canvas
from itgtorch.errors import InputError

Link = tuple[int, int]


class Drawable(Protocol):
    """What the pictures need of an `Alignment`, which draws itself with them."""

    pair: Any
    tree: Any
    probabilities: Mapping[Link, float] | None

    @property
    def all_links(self) -> frozenset[Link]: ...
    def __contains__(self, link: object) -> bool: ...
    def __iter__(self) -> Iterator[Link]: ...


MOST_WORDS = 10_000
CELL = 18
GAP = 64  # between the two sentences
SLANT = 0.77  # the sine of the angle of the grid's column labels
COLOURS = {"link": ACCENT, "possible": MUTED, "wrong": WARNING, "missed": NOTICE}


def sides(alignment: Drawable) -> tuple[Sequence[str], Sequence[str]]:
    """The words, with positions standing in wherever a link has none."""
    if (furthest := max(map(max, alignment.all_links), default=0)) > MOST_WORDS:
        raise InputError(f"a link to word {furthest} cannot be drawn; the limit is {MOST_WORDS} words a side")
    source, target = (
        [*words, *map(str, range(len(words), 1 + max((link[side] for link in alignment.all_links), default=-1)))]
        for side, words in enumerate(alignment.pair or ((), ()))
    )
    return source, target


def verdicts(alignment: Drawable, gold: Drawable | None) -> dict[Link, str]:
    """A key of `COLOURS` for each link, and for each sure link of the gold that is missed."""
    if gold is None:
        return {link: "link" if link in alignment else "possible" for link in sorted(alignment.all_links)}
    allowed = gold.all_links
    found = {link: "link" if link in allowed else "wrong" for link in sorted(alignment.all_links)}
    source, target = sides(alignment)  # published gold has the odd link past the end of its sentence
    return {(i, j): "missed" for i, j in gold if i < len(source) and j < len(target)} | found


def _tooltip(source: Sequence[str], target: Sequence[str], link: Link, verdict: str, probability: float | None) -> str:
    notes = [verdict] * (verdict not in ("", "link")) + ([] if probability is None else [f"{probability:.2f}"])
    return ", ".join([f"{link[0]}-{link[1]}: {source[link[0]]} – {target[link[1]]}", *notes])


def lines_canvas(alignment: Drawable, gold: Drawable | None = None) -> Canvas:
    """Source above target, each in its own direction of writing. A likelier link is a heavier line."""
    source, target = sides(alignment)
    widths = [[text_width(word) + 10 for word in words] for words in (source, target)]
    totals = list(map(sum, widths))
    width = max(totals)
    # Spreading the shorter sentence to the same width keeps links in the same order near the vertical.
    above, below = (
        centres([each + (width - total) / len(row) for each in row], is_right_to_left(words))
        for row, total, words in zip(widths, totals, (source, target), strict=True)
    )
    top = MARGIN + 19
    canvas = Canvas("word alignment", width + 2 * MARGIN, top + GAP + 19 + MARGIN)
    for link, verdict in verdicts(alignment, gold).items():
        probability = (alignment.probabilities or {}).get(link)
        canvas.add(
            "path",
            _tooltip(source, target, link, verdict, probability),
            class_=verdict,
            d=f"M{above[link[0]]:.1f} {top}L{below[link[1]]:.1f} {top + GAP}",
            stroke=COLOURS[verdict],
            stroke_width=1.6 if probability is None or verdict == "missed" else 0.6 + 1.4 * probability,
            stroke_dasharray="4 3" if verdict in ("missed", "possible") else "none",
        )
    for side, (words, row, y) in enumerate(((source, above, top - 6), (target, below, top + GAP + 16))):
        linked = {link[side] for link in alignment.all_links}
        for position, (word, x) in enumerate(zip(words, row, strict=True)):
            canvas.text(x, y, word, fill=INK if position in linked else MUTED)
    return canvas


def grid_canvas(alignment: Drawable, gold: Drawable | None = None) -> Canvas:
    """A row for each source word. A cell is shaded by its probability, and marked if it is a link or a miss."""
    source, target = sides(alignment)
    left = MARGIN + max(map(text_width, source), default=0) + 6
    top = MARGIN + SLANT * max(map(text_width, target), default=0) + 12
    across, down = CELL * len(target), CELL * len(source)
    reach = max((CELL * (j + 1) + 0.65 * text_width(word) for j, word in enumerate(target)), default=0)
    canvas = Canvas("link grid", left + reach + MARGIN, top + down + MARGIN)
    probabilities, marks = alignment.probabilities or {}, verdicts(alignment, gold)
    allowed = gold.all_links if gold is not None else frozenset()
    for link in sorted({*marks, *probabilities, *allowed}):
        if link[0] >= len(source) or link[1] >= len(target):
            continue
        x, y, verdict = left + CELL * link[1], top + CELL * link[0], marks.get(link, "")
        shade = float(probabilities.get(link, link in alignment))
        tooltip = _tooltip(source, target, link, verdict, probabilities.get(link))
        canvas.add("rect", tooltip, x=x, y=y, width=CELL, height=CELL, fill=ACCENT, fill_opacity=0.55 * shade)
        mark = {"stroke": COLOURS.get(verdict, MUTED), "stroke_width": 2, "fill": "none", "pointer_events": "none"}
        if verdict == "wrong":
            canvas.add("path", "", d=f"M{x + 4:.1f} {y + 4:.1f}l10 10m0 -10l-10 10", **mark)
        elif verdict == "missed":
            canvas.add("rect", "", x=x + 3.5, y=y + 3.5, width=CELL - 7, height=CELL - 7, **mark)
        elif verdict == "link":
            canvas.add("circle", cx=x + CELL / 2, cy=y + CELL / 2, r=3.5, fill=INK, pointer_events="none")
        elif verdict or link in allowed:
            canvas.add("circle", "", cx=x + CELL / 2, cy=y + CELL / 2, r=3, **mark | {"stroke_width": 1})
    rules = [f"M{left:.1f} {top + CELL * i:.1f}h{across}" for i in range(len(source) + 1)]
    rules += [f"M{left + CELL * j:.1f} {top:.1f}v{down}" for j in range(len(target) + 1)]
    canvas.add("path", d="".join(rules), stroke=FAINT, stroke_width=0.7)
    for i, word in enumerate(source):
        canvas.text(left - 6, top + CELL * i + 13.5, word, anchor="end")
    for j, word in enumerate(target):
        x, y = left + CELL * j + 10, top - 5
        canvas.text(x, y, word, anchor="start", transform=f"rotate(-50 {x:.1f} {y:.1f})")
    return canvas


def draw_alignment(alignment: Drawable) -> str:
    """The lines, the tree if there is one, and the grid: beside them where it fits, else below."""
    column, grid, canvas = lines_canvas(alignment), grid_canvas(alignment), Canvas("word alignment")
    if alignment.tree is not None:
        column.include(tree_canvas(alignment.tree, *(alignment.pair or (None, None))), 0, column.height)
    if column.width + grid.width > PAGE_WIDTH:
        canvas.include(column, 0, 0)
        canvas.include(grid, 0, column.height)
    else:
        height = max(column.height, grid.height)
        canvas.include(column, 0, (height - column.height) / 2)
        canvas.include(grid, column.width, (height - grid.height) / 2)
    return canvas.svg()
