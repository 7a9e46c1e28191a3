"""LaBSE's cost beside mBERT's, on the dev pairs of XL-WA.

The two take turns on the same pairs, and their time is the processor's, without loading. The memory is the peak of a
whole `itgtorch align` on the Hungarian test pairs, or on --text.
"""

import time
from pathlib import Path

from benchmarks.aligning import ITGTORCH, measure
from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import XL_WA, load, pairs_of
from itgtorch import Aligner

NAMES = ("mbert", "labse")
WARM_UP = 10  # pairs


def pairs_a_second(aligners: dict[str, Aligner], data: Path, count: int) -> dict[str, float]:
    sets = [pairs_of(load(data, language).train[:count]) for language in XL_WA]
    seconds = dict.fromkeys(aligners, 0.0)
    for aligner in aligners.values():
        aligner.align(sets[0][:WARM_UP])
    for pairs in sets:
        for name, aligner in aligners.items():
            start = time.process_time()
            aligner.align(pairs)
            seconds[name] += time.process_time() - start
    return {name: sum(map(len, sets)) / own for name, own in seconds.items()}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=50, help="of each language (%(default)s)")
    parser.add_argument("--text", type=Path, help="a corpus to measure the memory on")
    args = parser.parse_args()
    speeds = pairs_a_second({name: Aligner.load(name) for name in NAMES}, args.data, args.pairs)
    command = (*ITGTORCH, "align", args.text or args.data / "xl-wa/hu/test.tsv", "--encoder")
    rows = ([name, own, own / speeds["mbert"], measure(*command, name).peak_gigabytes] for name, own in speeds.items())
    print_table(["", "pairs a second", "ratio", "peak GB"], rows, 2)


if __name__ == "__main__":
    main()
