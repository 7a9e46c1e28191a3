"""The lexical table that Marian's shortlists are built from, as extract-lex writes its `lex.s2t`."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator

from itgtorch.corpus.alignment import SentencePair

NULL = "NULL"  # stands opposite a word that has no link


class LexicalTable:
    """Link counts of a corpus, taken from the lines that `align` writes for it."""

    def __init__(self, pairs: Iterable[SentencePair]) -> None:
        self._pairs, self._counts = iter(pairs), Counter[tuple[str, str]]()

    def add_lines(self, text: str) -> None:
        """Count the next pairs' links, in Pharaoh format or JSON Lines."""
        for line, (source, target) in zip(text.split("\n")[:-1], self._pairs, strict=False):
            if line.startswith("{"):
                links = json.loads(line)["links"]
            else:
                links = [tuple(map(int, link.split("-"))) for link in line.split()]
            if source and target:
                rows, columns = {i for i, _ in links}, {j for _, j in links}
                self._counts.update([(source[i], target[j]) for i, j in links])
                self._counts.update([(word, NULL) for i, word in enumerate(source) if i not in rows])
                self._counts.update([(NULL, word) for j, word in enumerate(target) if j not in columns])

    def lines(self) -> Iterator[str]:
        """`target source p(target | source)`, by source word and then the likeliest first.

        Marian splits at ASCII white space, and stops at the first line that it cannot read. So words that are empty
        or hold such a character are left out.
        """
        totals = Counter[str]()
        for (source, _), count in self._counts.items():
            totals[source] += count
        for (source, target), count in sorted(self._counts.items(), key=lambda item: (item[0][0], -item[1], item[0])):
            if _is_one_field(source) and _is_one_field(target):
                yield f"{target} {source} {count / totals[source]:.7f}\n"


def _is_one_field(word: str) -> bool:
    encoded = word.encode(errors="replace")
    return encoded.split() == [encoded]
