"""The CPU time of aligning with a glossary, over that without one.

frequent  Hansards pairs, with their 5,000 most often linked pairs of words as the glossary
repeats   one pair that has the same term 200 times on each side

Each is measured as `align` learns its lexicon, and with a stored one.
"""

import time
from collections import Counter
from collections.abc import Iterator

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from itgtorch import Aligner


def seconds(aligner: Aligner, pairs: list, repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        aligner.align(pairs)
    return (time.process_time() - start) / repeats


def ratios(pairs: list, entries: list[tuple[str, str]], stored: Aligner, repeats: int) -> Iterator[float]:
    for plain in (Aligner.load(), stored):
        guided = plain.with_glossary(entries)
        plain.align(pairs[:50]), guided.align(pairs[:50])  # the kernels are loaded here
        without = seconds(plain, pairs, repeats)
        yield from (without, seconds(guided, pairs, repeats) / without)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=5000)
    args = parser.parse_args()
    text = hansards_text(args.data, args.pairs)
    stored = Aligner.load().learn(text)
    links = Counter((each.pair.source[i], each.pair.target[j]) for each in stored.align(text) for i, j in each)
    rows = [
        ["frequent", *ratios(text, [entry for entry, _ in links.most_common(5000)], stored, 1)],
        ["repeats", *ratios([(["a"] * 200, ["b"] * 200)], [("a", "b")], stored, 3)],
    ]
    print_table(["", "learning, s", "ratio", "stored, s", "ratio"], rows, 2)


if __name__ == "__main__":
    main()
