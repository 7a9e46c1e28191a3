"""The bracketing of an alignment. This module imports no torch."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from itgtorch._svg import save_svg
from itgtorch.chart.drawing import draw_tree
from itgtorch.errors import InputError

_BRACKETS = {"straight": "[]", "inverted": "<>"}


@dataclass(frozen=True, slots=True, repr=False)
class Tree:
    """A node over the `source` and `target` word positions, with its `children` in source order.

    A run of joins in one orientation is one node, and an unaligned word stands just before the next terminal of its
    sentence, as in LGFN. So an alignment has exactly one tree. Only the trees of a `Reordering` are binary.

    >>> tree = Tree.from_links([(0, 0), (1, 3), (2, 2)], 3, 4)
    >>> print(tree)
    [0/0 <1/3 [ε/1 2/2]>]
    >>> tree.format("the red car".split(), "la belle voiture rouge".split())
    '[the/la <red/rouge [ε/belle car/voiture]>]'
    """

    kind: Literal["straight", "inverted", "terminal", "null"]
    source: range
    target: range
    children: tuple[Tree, ...] = ()

    @classmethod
    def from_links(cls, links: Iterable[tuple[int, int]], source_length: int, target_length: int) -> Tree:
        """The tree of 0-based (source, target) links. Raises ValueError where no ITG derives them."""
        terminals = _terminals(links, source_length, target_length)
        target_ends = sorted(terminal.target.stop for terminal in terminals)
        previous_end = dict(zip(target_ends, [0, *target_ends], strict=False))
        stack: list[Tree] = []
        for terminal in terminals:
            s, u = stack[-1].source.stop if stack else 0, previous_end[terminal.target.stop]
            node = _join("straight", [*_nulls(s, terminal.source.start, u, terminal.target.start), terminal])
            while stack and (stack[-1].target.stop == node.target.start or node.target.stop == stack[-1].target.start):
                left = stack.pop()
                node = _join("straight" if left.target.stop == node.target.start else "inverted", [left, node])
            stack.append(node)
        if len(stack) > 1:
            raise ValueError("no ITG tree holds these links: they cross in an inside-out pattern")
        s, u = (stack[0].source.stop, stack[0].target.stop) if stack else (0, 0)
        parts = [*stack, *_nulls(s, source_length, u, target_length)]
        return _join("straight", parts) if parts else cls("straight", range(0), range(0))

    @classmethod
    def parse(cls, text: str) -> Tree:
        """Read back `str(tree)`, the form with positions. Raises ValueError for any other text."""
        leaves = [
            [[int(position) for position in side.split("+") if position != "ε"] for side in sides]
            for sides in re.findall(r"(ε|\d+(?:\+\d+)*)/(ε|\d+(?:\+\d+)*)", text)
        ]
        links = [(i, j) for rows, columns in leaves for i in rows for j in columns]
        tree = cls.from_links(links, sum(len(rows) for rows, _ in leaves), sum(len(columns) for _, columns in leaves))
        if str(tree) != text.strip():
            raise ValueError(f"not a tree over word positions, such as [0/0 <1/2 2/1>]: {text[:60]!r}")
        return tree

    def walk(self) -> Iterator[Tree]:
        """Every node, parents first, in source order."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.children))

    @property
    def links(self) -> list[tuple[int, int]]:
        return [(i, j) for node in self.walk() if node.kind == "terminal" for i in node.source for j in node.target]

    def format(self, source: Sequence[str] | None = None, target: Sequence[str] | None = None) -> str:
        """The bracketed form: `[straight]`, `<inverted>`, `a+b/c` for a block. Positions stand for absent words."""
        source, target = _as_words(source, self.source), _as_words(target, self.target)
        pieces: list[str] = []
        stack: list[Tree | str] = [self]
        while stack:  # the tree of a long pair can be deeper than Python's recursion limit
            node = stack.pop()
            if isinstance(node, str):
                pieces.append(node)
            elif node.kind in _BRACKETS:
                opening, closing = _BRACKETS[node.kind][0], _BRACKETS[node.kind][1]
                spaced = [piece for child in node.children for piece in (" ", child)][1:]
                stack.extend(reversed([opening, *spaced, closing]))
            else:
                pieces.append(f"{_words(node.source, source)}/{_words(node.target, target)}")
        return "".join(pieces)

    def save_svg(
        self, path: str | os.PathLike[str], source: Sequence[str] | None = None, target: Sequence[str] | None = None
    ) -> None:
        save_svg(draw_tree(self, _as_words(source, self.source), _as_words(target, self.target)), path)

    def _repr_svg_(self) -> str:
        return draw_tree(self)

    def __str__(self) -> str:
        return self.format()

    def __repr__(self) -> str:
        return f"<Tree {self}>"


def _as_words(sentence: Sequence[str] | None, span: range) -> Sequence[str] | None:
    """A string is split at its spaces, unless only its characters are enough for the tree, as in Chinese."""
    words = sentence
    if isinstance(sentence, str) and (" " in sentence or len(sentence) != span.stop):
        words = [word for word in sentence.split(" ") if word]
    if words is not None and len(words) < span.stop:
        raise InputError(f"the tree covers {span.stop} words, but {sentence!r:.80} has {len(words)}")
    return words


def _words(span: range, words: Sequence[str] | None) -> str:
    return "+".join(str(position) if words is None else words[position] for position in span) or "ε"


def _terminals(links: Iterable[tuple[int, int]], source_length: int, target_length: int) -> list[Tree]:
    """The blocks that the links form, in source order."""
    rows: dict[int, list[int]] = {}
    for i, j in sorted(set(links)):
        if not (0 <= i < source_length and 0 <= j < target_length):
            raise ValueError(f"link {i}-{j} lies outside a pair of {source_length} and {target_length} words")
        rows.setdefault(i, []).append(j)
    terminals: list[Tree] = []
    taken: set[int] = set()
    for i, columns in rows.items():
        span = range(columns[0], columns[-1] + 1)
        if rows.get(i - 1) == columns:
            terminals[-1] = Tree("terminal", range(terminals[-1].source.start, i + 1), span)
        elif len(span) == len(columns) and taken.isdisjoint(span):
            taken.update(span)
            terminals.append(Tree("terminal", range(i, i + 1), span))
        else:
            raise ValueError(f"no ITG tree holds these links: those of source word {i} are not part of a full block")
    return terminals


def _nulls(s: int, t: int, u: int, v: int) -> list[Tree]:
    source_nulls = [Tree("null", range(i, i + 1), range(u, u)) for i in range(s, t)]
    return source_nulls + [Tree("null", range(t, t), range(j, j + 1)) for j in range(u, v)]


def _join(kind: Literal["straight", "inverted"], parts: Sequence[Tree]) -> Tree:
    if len(parts) == 1:
        return parts[0]
    children: list[Tree] = []
    for part in parts:
        children += part.children if part.kind == kind else (part,)
    first, last = (parts[0], parts[-1]) if kind == "straight" else (parts[-1], parts[0])
    source = range(parts[0].source.start, parts[-1].source.stop)
    return Tree(kind, source, range(first.target.start, last.target.stop), tuple(children))
