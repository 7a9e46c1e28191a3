"""Groups of sentences that translate each other, their notation `[0, 1]:[2]`, and their scores against gold."""

import json
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from itgtorch.corpus.readers.reader import most, sample
from itgtorch.corpus.streams import is_parquet
from itgtorch.corpus.text import TextFile, is_blank
from itgtorch.errors import InputError

_NUMBERS = r"\s*\[\s*((?:\d{1,9}\s*(?:,\s*|(?=\])))*)\]\s*"
_GROUP = re.compile(rf"{_NUMBERS}:{_NUMBERS}(?::\s*[-+.\deE]+\s*)?")
# A rung of hunalign's ladder: the sentences of each side before a group, and perhaps a score.
_RUNG = re.compile(r"\s*(\d{1,7})\s+(\d{1,7})(?:\s+(?:[-+.,\deE]+|-?nan|-?inf))?\s*")
HEADING = "# "  # starts the line that names each of several documents


class Group(NamedTuple):
    """The numbers of its sentences, from 0. One side may be empty. `confidence` is the probability that it is right."""

    source: list[int]
    target: list[int]
    confidence: float = 1.0

    def __str__(self) -> str:
        return f"{self.source}:{self.target}"


def _is_ladder(lines: list[str]) -> bool:
    """Links in NAACL's notation look like rungs, but do not start at 0 0 and rise on both sides."""
    rungs = [(int(match[1]), int(match[2])) for line in lines if (match := _RUNG.fullmatch(line))]
    rises = [other == (0, 0) or (one[0] <= other[0] and one[1] <= other[1]) for one, other in pairwise(rungs)]
    return all(rises) and 2 * len(rungs) > len(lines) and rungs[0] == (0, 0) and all(rungs[-1])


def _between(one: tuple[int, int], other: tuple[int, int]) -> list[Group]:
    """Sentences with no counterpart are each a group."""
    source, target = (list(range(start, end)) for start, end in zip(one, other, strict=True))
    return (
        [Group(source, target)]
        if source and target
        else [Group([i], []) for i in source] + [Group([], [j]) for j in target]
    )


def holds_groups(file: TextFile) -> bool:
    head = [line for line in ([] if is_parquet(file.path) else sample(file)) if not line.startswith(HEADING)]
    groups = (_GROUP.fullmatch(line) or (line.startswith("{") and '"source_sentences"' in line) for line in head)
    return most(groups) or _is_ladder(head)


def read_groups(file: TextFile) -> dict[str, list[Group]]:
    """By the name of their document, which is "" where the file gives none. It also reads JSON Lines and ladders."""
    documents, name, rungs = dict[str, list[Group]](), "", dict[str, tuple[int, int]]()
    for number, line in enumerate(file, 1):
        if line.startswith(HEADING):
            name = line.removeprefix(HEADING).strip()
        elif match := _GROUP.fullmatch(line):
            source, target = ([*map(int, re.findall(r"\d+", side))] for side in match.groups())
            documents.setdefault(name, []).append(Group(source, target))
        elif match := _RUNG.fullmatch(line):
            last, rung = rungs.get(name, (0, 0)), (int(match[1]), int(match[2]))
            if rung[0] < last[0] or rung[1] < last[1] or (name not in rungs and rung != last):
                raise InputError(f"{file.name}, line {number}: a ladder starts at 0 0, and its numbers never fall")
            documents.setdefault(name, []).extend(_between(last, rung))
            rungs[name] = rung
        elif not is_blank(line):
            try:
                record = json.loads(line)
                source, target = ([*map(int, record[f"{side}_sentences"])] for side in ("source", "target"))
                documents.setdefault(str(record["document"]), []).append(
                    Group(source, target, float(record.get("confidence", 1)))
                )
            except (ValueError, KeyError, TypeError, RecursionError):
                raise InputError(
                    f"{file.name}, line {number}: expected a group such as [0, 1]:[2], or a rung such as 2 3"
                ) from None
    return documents


def matched_groups(gold: TextFile, found: TextFile) -> list[tuple[list[Group], list[Group]]]:
    """For each document, its groups in the two files. Documents go together by their names, or else by their order."""
    truth, guesses = read_groups(gold), read_groups(found)
    if truth.keys() == guesses.keys():
        return [(groups, guesses[name]) for name, groups in truth.items()]
    if len(truth) != len(guesses):
        raise InputError(f"{gold.name} has {len(truth)} documents but {found.name} has {len(guesses)}")
    return list(zip(truth.values(), guesses.values(), strict=True))


class GroupScore(NamedTuple):
    """In per cent. Precision is over all groups, and recall over the gold groups that have both sides."""

    f1: float
    precision: float
    recall: float
    predicted: int
    gold: int


def score_groups(documents: Iterable[tuple[Sequence[Group], Sequence[Group]]]) -> GroupScore:
    """Strict scores from each document's gold and found groups: a group counts only if it equals a gold one."""
    right = predicted = recalled = wanted = 0
    for sides in documents:
        gold, found = (
            {(frozenset(g.source), frozenset(g.target)) for g in own if g.source or g.target} for own in sides
        )
        paired = set(filter(all, gold))
        right, predicted = right + len(gold & found), predicted + len(found)
        recalled, wanted = recalled + len(paired & found), wanted + len(paired)
    precision, recall = 100 * right / max(predicted, 1), 100 * recalled / max(wanted, 1)
    return GroupScore(2 * precision * recall / max(precision + recall, 1e-9), precision, recall, predicted, wanted)
