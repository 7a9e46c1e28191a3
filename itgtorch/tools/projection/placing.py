"""Moving a sentence's tree of elements onto its translation."""

import re
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from itgtorch.tools.projection.gaps import Hole, WordPairs, choose_gaps, wants_spaces
from itgtorch.tools.projection.markup import Element, Paired
from itgtorch.tools.projection.search import Found, Wanted, choose_spans
from itgtorch.tools.projection.sentence import Sentence

_VISIBLE = re.compile(r"\S")


class AlignedPair(NamedTuple):
    source: Sentence
    target: Sentence
    links: np.ndarray


def hole_of(element: Element, source: Sentence) -> Hole:
    text = str(source.text)
    return Hole(source.words_in(element.start, element.start).start, text[: element.start], text[element.end :])


def _balanced(target: Sentence, own: Paired) -> np.ndarray | None:
    """Which target spans [start, end] cross none of the elements that the target has already."""
    if not own.partners:
        return None
    starts, ends = np.array([*target.starts, 0]), np.array([0, *target.ends])
    possible = np.ones((len(starts), len(ends)), bool)
    for opening, closing in own.partners.items():
        first, last = own.tags[opening].end, own.tags[closing].start
        possible &= ((first <= starts) & (starts <= last))[:, None] == ((first <= ends) & (ends <= last))
    return possible


def _is_word(element: Element) -> bool:
    return element.is_word or any(map(_is_word, element.children))


def _is_blank(text: str, start: int, end: int) -> bool:
    return not _VISIBLE.search(text, start, end)


def without_links(element: Element, source: str, start: int, end: int) -> Element:
    """The tree on the target's characters from `start` to `end`, for a pair that is not aligned.

    An element around all of its parent's text stays so. The others are empty, at the start or else at the end.
    """
    children = []
    for child in element.children:
        is_first, is_last = _is_blank(source, element.start, child.start), _is_blank(source, child.end, element.end)
        is_whole = is_first and is_last and bool(child.closing)
        if is_whole or not child.is_optional or child.children:
            placed = without_links(
                child, source, start if is_first else end, end if is_whole or not is_first else start
            )
            if child.is_word and start < end:
                placed.opening = f"{child.opening} " if is_first else f" {child.opening}"
            children.append(placed)
    return replace(element, start=start, end=end, children=children)


class Placing:
    """`root` is the source's tree with the target's places. `found` has None for each element with no counterpart."""

    def __init__(self, root: Element, pair: AlignedPair, own: Paired, usage: WordPairs) -> None:
        (self.source, self.target, self.links), self.usage = pair, usage
        self._wanted, self._numbers = list[Wanted](), dict[int, int]()
        self._want(root, frozenset())
        words, possible = (self.source.words, self.target.words), _balanced(self.target, own)
        self.found = choose_spans(self.links, self._wanted, *words, possible) if self._wanted else []
        self.root = self._place(root, range(len(self.target.words)), 0, len(self.target.text))

    def _want(self, element: Element, ancestors: frozenset[int]) -> None:
        for child in element.children:
            if child.closing and (words := self.source.words_in(child.start, child.end)):
                number = self._numbers[id(child)] = len(self._wanted)
                self._wanted.append(Wanted(words, ancestors, frozenset(range(number)) - ancestors, insists=True))
                self._want(child, ancestors | {number})

    def _span(self, element: Element) -> Found | None:
        return self.found[self._numbers[id(element)]] if id(element) in self._numbers else None

    def _place(self, element: Element, words: range, start: int, end: int) -> Element:
        placed, points, free = dict[int, Element](), list[Element](), np.zeros(len(self.target.words) + 1, bool)
        free[words.start : words.stop + 1] = True
        for child in element.children:
            if span := self._span(child):
                placed[id(child)] = self._place(child, span.words, *self.target.places_of(span.words))
                free[span.words.start + 1 : span.words.stop] = False
            elif not child.is_optional or child.children:
                points.append(child)
        gaps = self._gaps(points, element, words, free)
        for gap, group in groupby(sorted(range(len(points)), key=gaps.__getitem__), gaps.__getitem__):
            run = [points[k] for k in group]
            low = self.target.ends[gap - 1] if gap > words.start else start
            high = self.target.starts[gap] if gap < words.stop else end
            placed |= zip(map(id, run), self._in_a_gap(run, range(low, high), range(start, end)), strict=True)
        children = [placed[id(child)] for child in element.children if id(child) in placed]
        return replace(element, start=start, end=end, children=children)

    def _gaps(self, points: list[Element], parent: Element, words: range, free: np.ndarray) -> list[int]:
        """A tag that is no word stays at the start or the end of its parent, if it stands there."""
        if not (points and words):
            return [words.start] * len(points)
        outer, holes = self.source.words_in(parent.start, parent.end), [hole_of(each, self.source) for each in points]
        allowed, gaps = np.tile(free, (len(points), 1)), np.arange(len(free))
        lows, highs = np.array([0, *self.target.ends]), np.array([*self.target.starts, len(self.target.text)])
        for own, point, hole in zip(allowed, points, holes, strict=True):
            if not _is_word(point) and not outer.start < hole.boundary < outer.stop:
                own &= gaps == (words.start if hole.boundary <= outer.start else words.stop)
            elif (in_its_turn := own & (highs >= point.within[0]) & (lows <= point.within[1])).any():
                own &= in_its_turn
        in_turn = [point.keeps_its_turn for point in points]
        chosen = choose_gaps(self.links, holes, allowed, in_turn, self.target, self.usage)
        return [gap if free[gap] else words.start for gap in chosen]

    def _in_a_gap(self, run: list[Element], gap: range, parent: range) -> list[Element]:
        """Elements that follow one another among the target's characters `gap`, with the spaces that they lack."""
        text, source = str(self.target.text), str(self.source.text)
        left, space, right = text[parent.start : gap.start], text[gap.start : gap.stop], text[gap.stop : parent.stop]
        holes, words = [hole_of(each, self.source) for each in run], [k for k, each in enumerate(run) if _is_word(each)]
        if not words:
            places = sorted(gap.start if _clings_to_the_left(hole, left, right) else gap.stop for hole in holes)
            return [self._place(each, range(0), place, place) for each, place in zip(run, places, strict=True)]
        first, last = holes[words[0]], holes[words[-1]]
        before, after = wants_spaces(first, last, left, space, right)
        breaks = [gap.start + k for k, letter in enumerate(space) if letter == "\n"]
        breaks_before = first.before[len(first.before.rstrip()) :].count("\n")
        if not right and 0 < breaks_before <= len(breaks):  # on a line of its own at the end, as in the source
            place = breaks[breaks_before - 1] + 1
        elif not left and last.after.startswith("\n") and breaks_before < len(breaks):  # or at the start
            place = breaks[breaks_before]
        elif not right:  # the target may end in a line break, as the source does
            place = gap.start + (before and space.startswith(" "))
        elif not left:
            place = gap.stop - (after and space.endswith(" "))
        elif "\n" in space:
            place = gap.start + space.index("\n") if last.after.lstrip(" ").startswith("\n") else gap.stop
        else:
            place = gap.start + (len(gap) + 1) // 2 if before and after else gap.stop if before else gap.start
        placed = [self._place(each, range(0), place, place) for each in run]
        for k in words[1:]:
            placed[k].opening = " " * bool(source[run[k - 1].end : run[k].start]) + placed[k].opening
        placed[0].opening = " " * (before and not text[:place][-1:].isspace()) + placed[0].opening
        placed[-1].closing += " " * (after and not text[place:][:1].isspace())
        return placed


def _clings_to_the_left(hole: Hole, left: str, right: str) -> bool:
    """Whether a tag goes before the spaces of its gap, as it does if it touches only the word before it."""
    if not (left and right):
        return not hole.before if not left else bool(hole.after)
    return bool(hole.before[-1:].strip()) and not hole.after[:1].strip()
