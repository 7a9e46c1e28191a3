"""Choosing the source, the target and the links among a table's columns, an object's keys or a memory's languages."""

import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

from itgtorch.corpus.readers.names import family_of, languages_among, plain, role_of
from itgtorch.corpus.readers.reader import most
from itgtorch.errors import InputError

Wanted = Sequence[str | int] | None  # the user's choice of source and target: names, or numbers from 1

LINKS_CELL = re.compile(r"\s*+(?:\d++[-pP?sS]\d++(?:-?[PSps])?(?:[:/]\S++)?[\s,;]*+)++")
_DATE = re.compile(r"\s*\d{1,4}-\d\d-\d\d")
_LETTER = re.compile(r"[^\W\d_]")
_IDENTIFIER = re.compile(r"[!-~]*[\d_/][!-~]*|true|false|nan|null|\d{1,4}-\d\d-\d\d.*", re.IGNORECASE)
_SHARED_START = 5  # characters


class Column(NamedTuple):
    name: str | None
    values: list[str]  # a sample, without the empty ones

    @property
    def has_words(self) -> bool:
        """As opposed to numbers, dates, paths and ids."""
        return most(_LETTER.search(value) and not _IDENTIFIER.fullmatch(value[:200]) for value in self.values)

    @property
    def is_repetitive(self) -> bool:
        """As a licence, a language code or the name of a corpus is."""
        if len(self.values) < 2:
            return False
        return (
            2 * len(set(self.values)) <= len(self.values) or len({value[:_SHARED_START] for value in self.values}) == 1
        )

    @property
    def is_labels(self) -> bool:
        """Single words in ASCII. A sentence may have no space, but then it is in another script."""
        return all(value.isascii() and " " not in value and value[-1] not in ".?!" for value in self.values)

    @property
    def has_links(self) -> bool:
        return 2 * sum(bool(LINKS_CELL.match(v)) and not _DATE.match(v) for v in self.values) > len(self.values)


class Chosen(NamedTuple):
    source: int
    target: int
    links: int | None
    note: str | None  # what to tell the user, if there was a choice


def choose_columns(columns: Sequence[Column], wanted: Wanted, file: str, noun: str = "column") -> Chosen:
    named = (place for place, column in enumerate(columns) if role_of(column.name or "") == "links")
    by_contents = (place for place, column in enumerate(columns) if place > 1 and column.has_links)
    links = next((place for place in named if not columns[place].has_words or columns[place].has_links), None)
    links = next(by_contents, None) if links is None else links
    others = [place for place in range(len(columns)) if place != links]

    def shown(places: Sequence[int]) -> str:
        return ", ".join(_described(columns[place], place) for place in places)

    if wanted is not None:
        source, target = (
            _find(columns, name, f"{file} has no {noun} {name!r}; it has {shown(others)}") for name in wanted
        )
        if source == target:
            raise InputError(f"{file}: --columns names {noun} {shown([source])} twice")
        return Chosen(source, target, links, None)
    places = _by_names(columns, others) or _by_contents(columns, others, links)
    if len(places) != 2:
        raise InputError(
            f"{file}: it is not clear which {noun}s hold the sentences; choose two of {shown(places or others)} "
            "with --columns SOURCE TARGET"
        )
    source, target = places
    if role_of(columns[source].name or "") == "target" or role_of(columns[target].name or "") == "source":
        source, target = target, source
    is_plain = len(others) == 2 or [plain(columns[place].name or "") for place in (source, target)] == [
        "source",
        "target",
    ]
    note = f"the source is {noun} {shown([source])} and the target is {shown([target])}; --columns chooses others"
    return Chosen(source, target, links, None if is_plain else note)


def _described(column: Column, place: int) -> str:
    return f'"{column.name}"' if column.name else f'{place + 1} ("{"".join(column.values[:1])[:30]}")'


def _find(columns: Sequence[Column], wanted: str | int, message: str) -> int:
    """By its whole name, by its number, or by a part of its name: "de" finds "de-AT" and "translation.de"."""
    names, name = [plain(column.name or "") for column in columns], plain(str(wanted))
    tests: list[Callable[[int], bool]] = [
        lambda place: isinstance(wanted, str) and names[place] == name != "",
        lambda place: str(place + 1) == name,
        lambda place: names[place].startswith(f"{name}_") or names[place].endswith(f"_{name}"),
    ]
    for test in tests:
        if len(found := list(filter(test, range(len(columns))))) == 1:
            return found[0]
    raise InputError(message)


def _by_names(columns: Sequence[Column], places: list[int]) -> list[int]:
    roles = {place: role_of(columns[place].name or "") for place in places}
    sources, targets = ([place for place in places if roles[place] == role] for role in ("source", "target"))

    def names_a_corpus(source: int, target: int) -> bool:
        """A "source" can say where the pair came from. Then it is unlike the target, and another column is like it."""

        def is_unlike(place: int) -> bool:
            own, other = columns[place], columns[target]
            return (
                own.has_words < other.has_words
                or own.is_labels > other.is_labels
                or own.is_repetitive > other.is_repetitive
            )

        rivals = (place for place in places if place != source and roles[place] != "target" and columns[place].values)
        return is_unlike(source) and not all(map(is_unlike, rivals))

    def rank(pair: tuple[int, int]) -> tuple[bool, bool]:
        source, target = (family_of(columns[place].name or "") for place in pair)
        return source != target, source != "long"

    if pairs := [pair for pair in product(sources, targets) if not names_a_corpus(*pair)]:
        return list(min(pairs, key=rank))
    languages = [place for place in languages_among([column.name or "" for column in columns]) if place in places]
    if len(languages) > 2:
        languages = [place for place in languages if columns[place].has_words]
    if len(languages) == 1 and len(targets) == 1 and languages != targets and columns[languages[0]].has_words:
        return [*languages, *targets]
    return (
        languages
        if len(languages) > 2 or all(columns[place].has_words for place in languages) * len(languages) == 2
        else []
    )


def _by_contents(columns: Sequence[Column], places: list[int], links: int | None) -> list[int]:
    if links == 2 and columns[links].name is None:  # source, target, links, and then anything
        return [0, 1]
    tests: list[Callable[[Column], bool]] = [
        lambda column: column.has_words,
        lambda column: not column.is_labels,
        lambda column: not column.is_repetitive,
    ]
    for test in tests:
        if len(passed := [place for place in places if test(columns[place])]) >= 2:
            places = passed
    return places
