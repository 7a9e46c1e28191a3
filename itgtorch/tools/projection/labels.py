"""Entities as a label for each word: BIO, BIOES and BILOU in any spelling, or the numbers that stand for BIO's."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise
from typing import Any

from itgtorch.tools.projection.projecting import Span

LABEL = re.compile(r"[Oo]|[BIESLU]|[BIESLUbieslu][-_]\S+")


class BioScheme:
    """The spelling and the marks of some labels. An I that follows no entity of its kind starts one, as in IOB1."""

    def __init__(self, sentences: Iterable[Sequence[str]]) -> None:
        labels = {label for own in sentences for label in own}
        marks = {label[0].upper() for label in labels}
        self.is_lower = bool(labels) and all(label[0].islower() for label in labels)
        self.outside = "o" if self.is_lower or ("o" in labels and "O" not in labels) else "O"
        self.joint = min((label[1] for label in labels if len(label) > 1), default="-")
        self.last, self.single = "LU" if marks & set("LU") else "ES" if marks & set("ES") else "IB"

    def entities(self, labels: Sequence[str]) -> list[Span]:
        spans, is_open = list[Span](), False
        for place, written in enumerate(labels):
            mark, label = written[0].upper(), written[2:]
            if mark in "IEL" and is_open and spans[-1].label == label:
                spans[-1] = spans[-1]._replace(end=place + 1)
            elif mark != "O":
                spans.append(Span(place, place + 1, label))
            is_open = mark in "BI"
        return spans

    def labels(self, words: int, entities: Iterable[Span | None]) -> list[Any]:
        labels = [self.outside] * words
        for start, end, label, _ in filter(None, entities):
            marks = self.single if end - start == 1 else "B" + "I" * (end - start - 2) + self.last
            labels[start:end] = [
                mark + self.joint * bool(label) + label for mark in (marks.lower() if self.is_lower else marks)
            ]
        return labels


class NumberedScheme:
    """0 is no entity. As a rule an odd number begins one and the next goes on with it; otherwise a run is an entity."""

    def __init__(self, sentences: Iterable[Sequence[int]]) -> None:
        steps = (step for own in sentences for step in pairwise([0, *own]))
        self.is_bio = all(label % 2 or not label or before in (label - 1, label) for before, label in steps)

    def entities(self, labels: Sequence[int]) -> list[Span]:
        spans = list[Span]()
        for label, run in groupby(range(len(labels)), labels.__getitem__):
            places = list(run)
            if label and not self.is_bio:
                spans.append(Span(places[0], places[-1] + 1, label))
            elif label % 2:
                spans += [Span(place, place + 1, label) for place in places]
            elif label:
                spans[-1] = spans[-1]._replace(end=places[-1] + 1)
        return spans

    def labels(self, words: int, entities: Iterable[Span | None]) -> list[Any]:
        labels = [0] * words
        for start, end, label, _ in filter(None, entities):
            labels[start:end] = [label] + [label + self.is_bio] * (end - start - 1)
        return labels
