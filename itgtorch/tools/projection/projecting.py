"""From sentences with spans or tags, through the links' probabilities, to their translations with the same."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.pairs import chunks
from itgtorch.errors import InputError
from itgtorch.tools.projection.differences import Context, difference, is_valid, left_out
from itgtorch.tools.projection.gaps import WordPairs
from itgtorch.tools.projection.markup import (
    Insertion,
    Paired,
    Stripped,
    UnbalancedError,
    insertions,
    paired,
    stripped,
    with_insertions,
)
from itgtorch.tools.projection.placing import AlignedPair, Placing, without_links
from itgtorch.tools.projection.search import Wanted, choose_spans
from itgtorch.tools.projection.sentence import Place, Sentence

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner

Text = str | Sequence[str]

PAIRS_AT_ONCE = 5000
MAX_LINKED_WORDS = 5000  # a side, where the links are given; the search holds several numbers for each target span
MOST_REPORTED = 100

log = logging.getLogger("itgtorch")


class Span(NamedTuple):
    """From `start` up to `end`: characters of a string, or words of a list."""

    start: int
    end: int
    label: Any = None
    confidence: float | None = None


class _Texts(NamedTuple):
    """A pair, with the places where the source's spans start and end, and those of tags that stay where they are."""

    source: Text
    target: Text
    breaks: Sequence[int]
    source_tags: Sequence[Place] = ()
    target_tags: Sequence[Place] = ()
    absent: Sequence[Place] = ()  # the source's placeholders that the target lacks, and that so have no links


class Projector:
    """Projects through `links`, one set a pair, or else through `aligner`, which by default learns from the pairs.

    `links` number the words of `--tokenize` in the text without its tags, or with `at_spaces` those between its spaces.
    If `at_spaces` is None, they number the latter where they fit. `unplaced` counts the spans, of `total`, that have
    had no counterpart. Messages name a pair as `name`, then its number, or its item of `numbers`.
    `differences` says, by a pair's index, how its translation departs from the source's placeholders.
    """

    def __init__(
        self,
        aligner: Aligner | None = None,
        links: Sequence[Iterable[Link]] | None = None,
        at_spaces: bool | None = False,
        name: str = "pair",
    ) -> None:
        self.aligner, self.links, self.at_spaces, self.name = aligner, links, at_spaces, name
        self.total = self.unplaced = self.present = 0  # the last counts the tags that the targets had already
        self.numbers: Sequence[int] = ()
        self.differences: dict[int, str] = {}

    def spans(
        self,
        sources: Sequence[Text],
        targets: Sequence[Text],
        spans: Sequence[Iterable[Sequence[Any]]],
        min_confidence: float = 0.0,
        insist: bool = False,
    ) -> list[list[Span | None]]:
        """For each pair and each of its (start, end, label), the target's `Span`, or None if none is likely enough.

        With `insist`, every span is known to have a counterpart.
        """
        self._check_lengths(sources, targets, spans)
        given = [[Span(*span[:3]) for span in own] for own in spans]
        for number, (text, own) in enumerate(zip(sources, given, strict=True), 1):
            for start, end, *_ in own:
                if not 0 <= start <= end <= len(text):
                    raise InputError(
                        f"{self.name} {number}: the span from {start} to {end} is outside its text, "
                        f"of length {len(text)}"
                    )
        texts = [
            _Texts(source, target, [place for span in own for place in (span.start, span.end)])
            for source, target, own in zip(sources, targets, given, strict=True)
        ]
        aligned = self._aligned(texts, self._sentences(texts))
        return [self._spans(own, min_confidence, insist, pair) for own, pair in zip(given, aligned, strict=True)]

    def tags(self, sources: Sequence[str], targets: Sequence[str], strict: bool = True) -> list[str]:
        """Each target with the tags and placeholders of its source. An element with no counterpart comes out empty.

        The pairs are the lines of a document. Unless `strict`, each stands alone, and an unbalanced tag is prose.
        """
        return list(map(with_insertions, targets, self.insertions(sources, targets, strict)))

    def insertions(
        self, sources: Sequence[str], targets: Sequence[str], strict: bool, contexts: Sequence[Context] = ()
    ) -> list[list[Insertion]]:
        """What `tags` adds to each target."""
        contexts = contexts or [Context()] * len(sources)
        bare, own, texts = self.parsed(sources, targets, strict, contexts)
        self.present += sum(len(source.others) for source in bare)
        results: list[list[Insertion]] = [[] for _ in bare]
        if self.links is None and not any(source.root.children for source in bare):
            return results
        sentences = self._sentences(texts)
        usage = usage_of(bare, [target for _, target in sentences])
        for k, pair in enumerate(self._aligned(texts, sentences)):
            if pair is None:
                root = without_links(bare[k].root, bare[k].text, 0, len(targets[k]))
                unplaced = sum(each.start < each.end for each in bare[k].root.walk())
                unplaced -= sum(each.start < each.end for each in root.walk())
            else:
                placing = Placing(bare[k].root, pair, own[k], usage)
                root, unplaced = placing.root, placing.found.count(None)
            added = list(insertions(root))
            if added and not is_valid(with_insertions(targets[k], added), sources[k], targets[k], contexts[k]):
                self.differences[k] = "the translation lacks tags that would change its format string"
                continue
            results[k] = added
            self.total, self.unplaced = self.total + sum(1 for _ in bare[k].root.walk()), self.unplaced + unplaced
        return results

    def report_differences(self) -> None:
        for index, found in sorted(self.differences.items())[:MOST_REPORTED]:
            log.warning("%s: %s; that is left as it is", self._where(index), found)
        if len(self.differences) > MOST_REPORTED:
            log.warning("%d more translations differ in such ways", len(self.differences) - MOST_REPORTED)

    def _where(self, index: int) -> str:
        return f"{self.name} {self.numbers[index] if self.numbers else index + 1}"

    def parsed(
        self, sources: Sequence[str], targets: Sequence[str], strict: bool, contexts: Sequence[Context] = ()
    ) -> tuple[list[Stripped], list[Paired], list[_Texts]]:
        self._check_lengths(sources, targets)
        try:
            ours = paired(sources, strict)
        except UnbalancedError as fault:
            raise InputError(f"{self.name} {fault.number}: {fault}") from None
        try:
            theirs = paired(targets, strict)
        except UnbalancedError:
            theirs = paired(targets, strict=False)
        theirs = [source if source.line == target.line else target for source, target in zip(ours, theirs, strict=True)]
        bare, texts = [], []
        for index, (source, target) in enumerate(zip(ours, theirs, strict=True)):
            left = left_out(source, target, contexts[index] if contexts else Context())
            if found := difference(source, target, left):
                self.differences[index] = found
            try:
                bare.append(own := stripped(source, target, left))
            except ValueError as cause:
                raise InputError(f"{self._where(index)}: {cause}") from None
            if any(tag.is_piece for tag in source.tags) and not own.text.strip() and target.line.strip():
                raise InputError(
                    f"{self._where(index)}: this is code or part of a tag, so its target must be empty or the same"
                )
            # Links number the placeholders and marks that are written as text.
            tags = [(tag.start, tag.end) for tag in target.tags if self.links is None or not tag.is_plain]
            others = [place for place in own.others if self.links is None or own.text[place[0] :].startswith("<")]
            breaks = [place for each in own.root.walk() for place in (each.start, each.end)]
            absent = [(each.start, each.end) for each in own.root.walk() if each.is_word]
            texts.append(_Texts(own.text, target.line, breaks, others, tags, absent))
        return bare, theirs, texts

    def _check_lengths(self, *lists: Sequence[Any]) -> None:
        if any(isinstance(each, str) for each in lists):
            raise InputError("give lists with an item for each pair, as in project([source], [target])")
        counts = {len(each) for each in (*lists, self.links) if each is not None}
        if len(counts) > 1:
            raise InputError(f"the sources, targets, spans and links must be equally many, not {sorted(counts)}")

    def _sentences(self, texts: Sequence[_Texts]) -> list[tuple[Sentence, Sentence]]:
        """Words are parted further, unless the user's links number them."""

        def numbered(at_spaces: bool) -> list[tuple[Sentence, Sentence]]:
            sides = (((each.source, each.source_tags), (each.target, each.target_tags)) for each in texts)
            return [
                (Sentence.numbered(a[0], at_spaces, a[1]), Sentence.numbered(b[0], at_spaces, b[1])) for a, b in sides
            ]

        if self.links is None:
            sources = (Sentence.of(each.source, each.breaks, each.source_tags) for each in texts)
            return [
                (source.only(source.outside(each.absent)), Sentence.of(each.target, (), each.target_tags))
                for source, each in zip(sources, texts, strict=True)
            ]
        found = numbered(self.at_spaces is not False)
        sizes = (
            (_weights(own), len(source.words), len(target.words))
            for own, (source, target) in zip(self.links, found, strict=True)
        )
        if self.at_spaces is None and any(i >= n or j >= m for links, n, m in sizes for i, j in links):
            log.info("the links do not fit the words between spaces, so they are read as with --tokenize")
            return numbered(False)
        return found

    def _aligned(
        self, texts: Sequence[_Texts], sentences: list[tuple[Sentence, Sentence]]
    ) -> Iterator[AlignedPair | None]:
        """None for a pair that has nothing to carry or is too long. No array is made for it."""
        pairs = [SentencePair(source.words, target.words) for source, target in sentences]
        needed = [bool(texts[index].breaks) and self._is_short_enough(index, pair) for index, pair in enumerate(pairs)]
        matrices = self._from_aligner(pairs, needed) if self.links is None else self._from_links(pairs, needed)
        for each, (source, target), matrix in zip(texts, sentences, matrices, strict=True):
            if matrix is None:
                yield None
            else:
                kept = source.outside(each.absent)
                yield AlignedPair(source.only(kept), target, matrix[kept])

    def _is_short_enough(self, index: int, pair: SentencePair) -> bool:
        most = MAX_LINKED_WORDS
        if self.links is None:
            from itgtorch.aligner.words import MAX_WORDS

            most = MAX_WORDS
        if is_too_long := max(map(len, pair)) > most:
            message = "%s is left unaligned: it has %d and %d words, and the limit is %d a side"
            log.warning(message, self._where(index), *map(len, pair), most)
        return not is_too_long

    def _from_aligner(self, pairs: list[SentencePair], needed: Sequence[bool]) -> Iterator[np.ndarray | None]:
        from itgtorch.aligner.aligner import Aligner

        if not any(needed):
            yield from [None] * len(pairs)
            return
        aligner = self.aligner or Aligner.load()
        aligner = Aligner(aligner.model, compiled=aligner.compiled).learn(pairs) if aligner.lexicon is None else aligner
        for some in chunks(zip(pairs, needed, strict=True), PAIRS_AT_ONCE):
            found = iter(aligner.probabilities([pair for pair, is_needed in some if is_needed]))
            yield from (next(found) if is_needed else None for _, is_needed in some)

    def _from_links(self, pairs: list[SentencePair], needed: Sequence[bool]) -> Iterator[np.ndarray | None]:
        for index, (pair, own) in enumerate(zip(pairs, self.links or (), strict=True)):
            for i, j in (weights := _weights(own)):
                if not (0 <= i < len(pair.source) and 0 <= j < len(pair.target)):
                    size = f"{len(pair.source)} source and {len(pair.target)} target words"
                    raise InputError(f"{self._where(index)}: link {i}-{j} is outside its {size}")
            yield WeightedMatrix(weights, pair).dense() if needed[index] else None

    def _spans(self, spans: list[Span], least: float, insist: bool, pair: AlignedPair | None) -> list[Span | None]:
        if pair is None:
            self.total, self.unplaced = self.total + len(spans), self.unplaced + len(spans)
            return [None] * len(spans)
        source, target, links = pair
        places = sorted(dict.fromkeys((span.start, span.end) for span in spans), key=lambda place: place[0] - place[1])
        wanted = []
        for number, (start, end) in enumerate(places):  # the longest first
            inside = frozenset(k for k, other in enumerate(places[:number]) if other[0] <= start and end <= other[1])
            apart = frozenset(k for k, other in enumerate(places[:number]) if other[1] <= start or end <= other[0])
            wanted.append(Wanted(source.words_in(start, end), inside, apart, insist))
        found = dict(zip(places, choose_spans(links, wanted, source.words, target.words), strict=True))
        results = [
            Span(*target.places_of(each.words), span.label, each.confidence)
            if each and each.confidence >= least
            else None
            for span in spans
            for each in [found[span.start, span.end]]
        ]
        self.total, self.unplaced = self.total + len(spans), self.unplaced + results.count(None)
        return results


def _weights(links: Iterable[Link]) -> Mapping[Link, float]:
    return WeightedMatrix.from_alignment(links if isinstance(links, Alignment) else Alignment(links)).weights


def usage_of(sources: Sequence[Stripped], targets: Sequence[Sentence]) -> WordPairs:
    has_holes = (any(each.is_word for each in source.root.walk()) for source in sources)
    return WordPairs(zip((target.words for target in targets), has_holes, strict=True))


def project(
    sources: Sequence[Text],
    targets: Sequence[Text],
    spans: Sequence[Iterable[Sequence[Any]]] | None = None,
    *,
    aligner: Aligner | None = None,
    links: Sequence[Iterable[Link]] | None = None,
) -> list[Any]:
    """Carry each source's `spans`, or without them its inline tags and placeholders, over to its target.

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
    projector.report_differences()
    if projector.unplaced:
        log.warning("%d of %d elements have no counterpart, and are empty", projector.unplaced, projector.total)
    elif not projector.total + projector.present:
        log.warning("the sources have no tags or placeholders to carry, and no spans were given")
    return tagged
