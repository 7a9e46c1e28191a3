"""The picture of a tree. This module imports no torch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from itgtorch._svg import ACCENT, INK, MARGIN, MUTED, WARNING, Canvas, centres, is_right_to_left, text_width

LEVEL = 26  # between a tree's levels


class Node(Protocol):
    """What the picture needs of a tree."""

    @property
    def kind(self) -> str: ...
    @property
    def source(self) -> range: ...
    @property
    def target(self) -> range: ...
    @property
    def children(self) -> Sequence[Node]: ...
    def walk(self) -> Iterator[Node]: ...


def _label(span: range, words: Sequence[str] | None) -> str:
    return " ".join(str(position) if words is None else words[position] for position in span) or "ε"


def draw_tree(tree: Node, source: Sequence[str] | None = None, target: Sequence[str] | None = None) -> str:
    return tree_canvas(tree, source, target).svg()


def tree_canvas(tree: Node, source: Sequence[str] | None, target: Sequence[str] | None) -> Canvas:
    """Leaves stand in source order, over their translations. An inverted node is a filled `< >`."""
    nodes = list(tree.walk())
    leaves = [node for node in nodes if not node.children]
    labels = [(_label(leaf.source, source), _label(leaf.target, target)) for leaf in leaves]
    widths = [max(*map(text_width, pair), 12) + 12 for pair in labels]
    # By id(node): x, and levels above the leaves.
    place = {id(leaf): (x, 0) for leaf, x in zip(leaves, centres(widths, is_right_to_left(source or ())), strict=True)}
    for node in reversed(nodes):
        if below := [place[id(child)] for child in node.children]:
            place[id(node)] = ((below[0][0] + below[-1][0]) / 2, 1 + max(level for _, level in below))

    floor = MARGIN + 8 + LEVEL * place[id(tree)][1]
    canvas = Canvas("ITG tree", sum(widths) + 2 * MARGIN, floor + 35 + MARGIN)
    for node in (node for node in nodes if node.children):
        x, level = place[id(node)]
        y, inverted = floor - LEVEL * level, node.kind == "inverted"
        colour, below = WARNING if inverted else MUTED, [place[id(child)] for child in node.children]
        canvas.add("path", d=f"M{below[0][0]:.1f} {y}H{below[-1][0]:.1f}", stroke=colour)
        for child, (child_x, child_level) in zip(node.children, below, strict=True):
            drop = f"M{child_x:.1f} {y}V{floor - LEVEL * child_level}"
            canvas.add("path", d=drop, stroke=colour, stroke_dasharray="2 3" if child.kind == "null" else "none")
        fill, ink = (colour, "#fff") if inverted else ("#fff", colour)
        canvas.add(
            "rect", node.kind, class_=node.kind, x=x - 12, y=y - 8, width=24, height=16, rx=8, stroke=colour, fill=fill
        )
        canvas.text(x, y + 3.5, "< >" if inverted else "[ ]", fill=ink, font_size=10, font_weight="bold")
    for leaf, (upper, lower) in zip(leaves, labels, strict=True):
        x = place[id(leaf)][0]
        canvas.text(x, floor + 16, upper, fill=INK if leaf.source else MUTED)
        canvas.text(x, floor + 35, lower, fill=ACCENT if leaf.target else MUTED)
    return canvas
