"""What every reader gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from itgtorch.corpus.text import is_blank

SAMPLE_LINES = 200

# "source" and "target", each a string or a list of words, and whatever else is known of the pair: "links",
# "source_tags", "target_tags", "snum", and the other keys of JSON Lines.
Record = dict[str, Any]


class BadRecord(ValueError):
    """Takes the place of a record that cannot be read, so that the records after it can be."""

    def __init__(self, place: str, cause: object) -> None:
        super().__init__(f"{place}: {cause}")
        self.place = place  # such as "line 3"


class Reader(ABC):
    """Records in the order of the file. It can be read any number of times."""

    has_links = False
    header_rows = 0  # the empty records at the top, for a header and for whatever stands above it
    notes: tuple[str, ...] = ()  # the choices that were made in reading, for the user
    link_notes: tuple[str, ...] = ()  # likewise, for a user who wants the links

    @abstractmethod
    def __iter__(self) -> Iterator[Record | BadRecord]: ...


def empty_record() -> Record:
    return {"source": "", "target": ""}


def sample(lines: Iterable[str]) -> list[str]:
    """The first lines that are not blank."""
    return list(islice((line for line in lines if not is_blank(line)), SAMPLE_LINES))


def most(matches: Iterable[object]) -> bool:
    """Whether at least half are true, and there are any."""
    found = list(map(bool, matches))
    return 2 * sum(found) >= len(found) > 0
