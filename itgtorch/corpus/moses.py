"""Words and lattices as Moses reads them."""

import logging
import re
from ast import literal_eval
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

# Moses's own escapes, as its tokeniser writes them. Any other character is written by its number.
_NAMED = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "'": "&apos;", '"': "&quot;"}
_ESCAPED = r"(?:amp|lt|gt|apos|quot|#(?:124|91|93|42|8203|[12]?\d|3[0-2]));"
# A bar parts factors and fields, brackets mark a nonterminal, and *EPS* is a lattice's empty word.
_RESERVED = re.compile(rf"""[|<>'"\[\]\x00- ]|&(?!{_ESCAPED})|^\*(?=EPS\*$)""")
NO_WORD = "&#8203;"  # a zero-width space
LONGEST_JUMP = 20  # Moses refuses an arc that is longer than its -max-phrase-length, which is this by default
SMALLEST_PROBABILITY = 1e-37  # that it reads into a float


@lru_cache(maxsize=1 << 18)
def escape(word: str) -> str:
    """The word without any character that Moses gives a meaning to. An escaped word stays as it is.

    >>> escape("[R&D]"), escape(escape("[R&D]"))
    ('&#91;R&amp;D&#93;', '&#91;R&amp;D&#93;')
    """
    return _RESERVED.sub(lambda found: _NAMED.get(found[0], f"&#{ord(found[0])};"), word) or NO_WORD


class Edge(NamedTuple):
    """An arc of a lattice, to a node with a higher number. `word` is None where it reads nothing."""

    tail: int
    head: int
    word: str | None
    probability: float


def without_epsilons(edges: Iterable[Edge]) -> list[Edge]:
    """The lattice from node 0 to the highest, with a word on every arc and its nodes numbered afresh.

    A run of empty arcs joins the word after it, or at the end the word before it. So each path keeps its words and
    its probability. The one path with no words at all is lost.
    """
    leaving: defaultdict[int, list[Edge]] = defaultdict(list)
    for edge in edges:
        leaving[edge.tail].append(edge)
    last = max((edge.head for own in leaving.values() for edge in own), default=0)
    to_the_end: dict[int, float] = {last: 1.0}  # by empty arcs alone
    arcs: dict[int, list[tuple[int, str, float]]] = {last: []}
    for node in sorted(leaving, reverse=True):
        arcs[node] = []
        for _, head, word, probability in sorted(leaving[node], key=lambda edge: edge.word is None):
            if word is None:
                arcs[node] += [(end, later, probability * rest) for end, later, rest in arcs[head]]
                if head in to_the_end:
                    to_the_end[node] = to_the_end.get(node, 0) + probability * to_the_end[head]
                continue
            if arcs[head]:
                arcs[node].append((head, word, probability))
            if head in to_the_end:
                arcs[node].append((last, word, probability * to_the_end[head]))
    reached = {0}
    for node in sorted(arcs):
        reached.update(head for head, _, _ in arcs[node] if node in reached)
    numbers = {node: number for number, node in enumerate(sorted(reached))}
    return [Edge(numbers[node], numbers[head], *rest) for node in numbers for head, *rest in arcs[node]]  # type: ignore[arg-type]


def format_plf(edges: Iterable[Edge], number: Callable[[str], object] = str) -> str:
    """One line of Moses's Python Lattice Format: for each node, its (word, probability, distance) arcs.

    Moses takes an empty lattice for the end of its input, so that becomes one arc of NO_WORD.
    """
    nodes: defaultdict[int, str] = defaultdict(str)
    for tail, head, word, probability in without_epsilons(edges) or [Edge(0, 1, "", 1.0)]:
        label = escape(word or "").replace("\\", "\\\\")
        nodes[tail] += f"('{label}',{number(f'{max(probability, SMALLEST_PROBABILITY):.6g}')},{head - tail}),"
    return "(" + "".join(f"({arcs})," for arcs in nodes.values()) + ")"


def with_advice(lattices: Iterable[str], name: str) -> Iterator[str]:
    """Pass on lines of PLF, and then say if Moses needs an option to read them."""
    longest = 0
    for line in lattices:
        longest = max(longest, *(distance for node in literal_eval(line) for *_, distance in node))
        yield line
    if longest > LONGEST_JUMP:
        message = "%s has an arc that passes %d nodes; run Moses with -max-phrase-length %d"
        logging.getLogger("itgtorch").warning(message, name, longest, longest)
