"""A term that was found in a corpus, and its row in a table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from itgtorch.corpus.output import as_text_cell

HEADER = ("source", "target", "count", "occurrences", "score", "alternatives", "source_example", "target_example")


@dataclass(frozen=True)
class Term:
    """The counts include inflected forms."""

    source: str
    target: str
    count: int  # of the source term's `occurrences`, those that are translated as `target`
    occurrences: int
    score: float
    alternatives: tuple[tuple[str, int], ...]  # other translations, with their counts
    example: tuple[str, str]

    def describe_alternatives(self) -> str:
        return "; ".join(f"{target} ({count})" for target, count in self.alternatives)


def tsv_lines(terms: Iterable[Term]) -> Iterator[str]:
    yield "\t".join(HEADER)
    for term in terms:
        numbers = str(term.count), str(term.occurrences), f"{term.score:.2f}"
        yield "\t".join(
            map(as_text_cell, (term.source, term.target, *numbers, term.describe_alternatives(), *term.example))
        )
