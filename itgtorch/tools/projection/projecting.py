"""From sentences with spans or tags, through the links' probabilities, to their translations with the same."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.pairs import chunks
from itgtorch.errors import InputError
from itgtorch.tools.projection.markup import Element, parse_markup, write_markup
from itgtorch.tools.projection.search import Found, Wanted, choose_boundary, choose_spans
from itgtorch.tools.projection.sentence import Sentence

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner

Text = str | Sequence[str]

PAIRS_AT_ONCE = 5000
# A guess raises F1 only if its chance is over half the F1, and BIO labels cannot show that one is doubtful.
BIO_CONFIDENCE = 0.45


class Span(NamedTuple):
    """From `start` up to `end`: characters of a string, or words of a list."""

    start: int
    end: int
    label: Any = None
    confidence: float | None = None


class Projector:
    """Projects through `links`, one set a pair, or else through `aligner`, which by default learns from the pairs.

    `links` number the words of `--tokenize` in the text without its tags, or with `at_spaces` those between its spaces.
    `unplaced` counts the spans, of `total`, that have had no counterpart. Errors name a pair as `name`, then its
    number.
    """

    def __init__(
        self,
        aligner: Aligner | None = None,
        links: Sequence[Iterable[Link]] | None = None,
        at_spaces: bool = False,
        name: str = "pair",
    ) -> None:
        self.aligner, self.links, self.at_spaces, self.name = aligner, links, at_spaces, name
        self.total = self.unplaced = 0

    def spans(
        self,
        sources: Sequence[Text],
        targets: Sequence[Text],
        spans: Sequence[Iterable[Sequence[Any]]],
        min_confidence: float = 0.0,
    ) -> list[list[Span | None]]:
        """For each pair and each of its (start, end, label), the target's `Span`, or None if none is likely enough."""
        self._check_lengths(sources, targets, spans)
        given = [[Span(*span[:3]) for span in own] for own in spans]
        for number, (text, own) in enumerate(zip(sources, given, strict=True), 1):
            for start, end, *_ in own:
                if not 0 <= start <= end <= len(text):
                    raise InputError(
                        f"{self.name} {number}: the span from {start} to {end} is outside its text, "
                        f"of length {len(text)}"
                    )
        breaks = [[place for span in own for place in (span.start, span.end)] for own in given]
        return [
            self._spans(own, min_confidence, *aligned)
            for own, aligned in zip(given, self._aligned(sources, targets, breaks), strict=True)
        ]

    def tags(self, sources: Sequence[str], targets: Sequence[str]) -> list[str]:
        """Each target with its source's inline tags. An element with no counterpart comes out empty."""
        self._check_lengths(sources, targets)
        parsed = []
        for number, line in enumerate(sources, 1):
            try:
                parsed.append(parse_markup(line))
            except ValueError as cause:
                raise InputError(f"{self.name} {number}: {cause}") from None
        breaks = [[place for each in root.walk() for place in (each.start, each.end)] for _, root in parsed]
        aligned = self._aligned([text for text, _ in parsed], targets, breaks)
        return [
            write_markup(text, self._elements(root, *each))
            for text, (_, root), each in zip(targets, parsed, aligned, strict=True)
        ]

    def _check_lengths(self, *lists: Sequence[Any]) -> None:
        if any(isinstance(each, str) for each in lists):
            raise InputError("give lists with an item for each pair, as in project([source], [target])")
        if (
            len(
                counts := {len(each) for each in (*lists, *[self.links] * (self.links is not None)) if each is not None}
            )
            > 1
        ):
            raise InputError(f"the sources, targets, spans and links must be equally many, not {sorted(counts)}")

    def _aligned(
        self, sources: Sequence[Text], targets: Sequence[Text], breaks: list[list[int]]
    ) -> Iterator[tuple[Sentence, Sentence, np.ndarray]]:
        """Each pair's words and probabilities. Words are parted further, unless the user's links number them."""
        sentences = [
            (Sentence.of(source, own, self.at_spaces), Sentence.of(target, (), self.at_spaces))
            if self.links is None
            else (Sentence.of(source, None, self.at_spaces), Sentence.of(target, None, self.at_spaces))
            for source, target, own in zip(sources, targets, breaks, strict=True)
        ]
        pairs = [SentencePair(source.words, target.words) for source, target in sentences]
        matrices = self._from_aligner(pairs, breaks) if self.links is None else self._from_links(pairs, self.links)
        return ((*both, matrix) for both, matrix in zip(sentences, matrices, strict=True))

    def _from_aligner(self, pairs: list[SentencePair], breaks: list[list[int]]) -> Iterator[np.ndarray]:
        from itgtorch.aligner.aligner import Aligner

        aligner = self.aligner or Aligner.load()
        aligner = Aligner(aligner.model).learn(pairs) if aligner.lexicon is None else aligner
        needed = (pair if own else SentencePair([], []) for pair, own in zip(pairs, breaks, strict=True))
        return (matrix for chunk in chunks(needed, PAIRS_AT_ONCE) for matrix in aligner.probabilities(chunk))

    def _from_links(self, pairs: list[SentencePair], links: Sequence[Iterable[Link]]) -> Iterator[np.ndarray]:
        for number, (pair, own) in enumerate(zip(pairs, links, strict=True), 1):
            weights = WeightedMatrix.from_alignment(own if isinstance(own, Alignment) else Alignment(own)).weights
            for i, j in weights:
                if not (0 <= i < len(pair.source) and 0 <= j < len(pair.target)):
                    size = f"{len(pair.source)} source and {len(pair.target)} target words"
                    raise InputError(f"{self.name} {number}: link {i}-{j} is outside its {size}")
            yield WeightedMatrix(weights, pair).dense()

    def _chosen(
        self, wanted: list[Wanted], source: Sentence, target: Sentence, matrix: np.ndarray
    ) -> list[Found | None]:
        return choose_spans(matrix, wanted, source.words, target.words) if wanted else []

    def _spans(
        self, spans: list[Span], least: float, source: Sentence, target: Sentence, matrix: np.ndarray
    ) -> list[Span | None]:
        order = sorted(range(len(spans)), key=lambda k: spans[k].start - spans[k].end)  # the longest first
        wanted = []
        for place, (start, end, *_) in enumerate(spans[k] for k in order):
            earlier = list(enumerate(spans[k] for k in order[:place]))
            inside = frozenset(k for k, other in earlier if other.start <= start and end <= other.end)
            apart = frozenset(k for k, other in earlier if other.end <= start or end <= other.start)
            wanted.append(Wanted(source.words_in(start, end), inside, apart))
        chosen = self._chosen(wanted, source, target, matrix)
        found = {k: each if each and each.confidence >= least else None for k, each in zip(order, chosen, strict=True)}
        self.total += len(spans)
        self.unplaced += sum(each is None for each in found.values())
        return [
            (each := found[k]) and Span(*target.places_of(each.words), span.label, each.confidence)
            for k, span in enumerate(spans)
        ]

    def _elements(self, root: Element, source: Sentence, target: Sentence, matrix: np.ndarray) -> Element:
        """The same tree, with the target's places."""
        wanted: list[Wanted] = []
        numbers: dict[int, int] = {}

        def want(element: Element, ancestors: frozenset[int]) -> None:
            for child in element.children:
                if words := source.words_in(child.start, child.end):
                    numbers[id(child)] = len(wanted)
                    wanted.append(Wanted(words, ancestors, frozenset(range(len(wanted))) - ancestors, insists=True))
                    want(child, ancestors | {numbers[id(child)]})

        def place(element: Element, words: range, start: int, end: int) -> Element:
            spans = {id(child): found[numbers[id(child)]] for child in element.children if id(child) in numbers}
            taken = {boundary for each in spans.values() if each for boundary in each.words[1:]}
            free = [boundary for boundary in range(words.start, words.stop + 1) if boundary not in taken]
            outer, children = source.words_in(element.start, element.end), []
            for child in element.children:
                if each := spans.get(id(child)):
                    children.append(place(child, each.words, *target.places_of(each.words)))
                    continue
                boundary = source.words_in(child.start, child.end).start
                if boundary <= outer.start or not words:
                    point = start
                elif boundary >= outer.stop:
                    point = end
                else:  # it keeps to the word before it if it touches only that one
                    chosen = choose_boundary(matrix, boundary, free)
                    trails = source.ends[boundary - 1] == child.start < source.starts[boundary]
                    is_after = chosen == words.stop or (trails and chosen > words.start)
                    point = target.ends[chosen - 1] if is_after else target.starts[chosen]
                children.append(place(child, range(0), point, point))
            return Element(element.opening, start, end, element.closing, children)

        want(root, frozenset())
        found = self._chosen(wanted, source, target, matrix)
        self.total, self.unplaced = self.total + len(found), self.unplaced + found.count(None)
        return place(root, range(len(target.words)), 0, target.length)


def project(
    sources: Sequence[Text],
    targets: Sequence[Text],
    spans: Sequence[Iterable[Sequence[Any]]] | None = None,
    *,
    aligner: Aligner | None = None,
    links: Sequence[Iterable[Link]] | None = None,
) -> list[Any]:
    """Carry each source's `spans`, or without them its inline tags, over to its target.

    A sentence is raw text, whose spans count characters, or a list of words, whose spans count words. A span is
    (start, end) or (start, end, label), and comes back as a `Span` with a confidence, or as None if it has no
    counterpart. With tags, the targets come back as strings. Without `aligner` or `links`, the default model learns a
    lexicon from these pairs, so give it all the text at once.

    >>> project(["the <b>red</b> car"], ["la voiture rouge"], links=[[(0, 0), (1, 2), (2, 1)]])
    ['la voiture <b>rouge</b>']
    """
    projector = Projector(aligner, links)
    if spans is not None:
        return projector.spans(sources, targets, spans)
    if not all(isinstance(text, str) for text in (*sources, *targets)):
        raise InputError("inline tags need raw text; with lists of words, give spans")
    tagged = projector.tags(sources, targets)  # type: ignore[arg-type]
    if projector.unplaced:
        logging.getLogger("itgtorch").warning(
            "%d of %d elements have no counterpart, and are empty", projector.unplaced, projector.total
        )
    return tagged
