"""The time and peak memory of `itgtorch phrases` on Hansards, at a quarter of the pairs and at all of them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import argument_parser, print_table


def write_corpus(data: Path, size: int, folder: Path) -> None:
    """The text, and its links by the lexicon's HMMs with grow-diag-final-and."""
    from benchmarks import datasets, word_hmm
    from itgtorch.aligner.lexicon import Lexicon
    from itgtorch.tools.ensemble.members import directional_links
    from itgtorch.tools.symmetrize import symmetrize

    pairs = datasets.hansards_text(data, size)
    directions = (word_hmm.unpacked(links, len(pairs)) for links in directional_links(Lexicon.train(pairs), pairs))
    rows = zip(pairs, *directions, strict=True)
    lines = [f"{' '.join(pair.source)}\t{' '.join(pair.target)}\t{symmetrize(*both)}\n" for pair, *both in rows]
    for count in (size // 4, size):
        (folder / f"{count}.tsv").write_text("".join(lines[:count]), encoding="utf-8")


def measure(folder: Path, size: int) -> Iterator[list[object]]:
    for count in (size // 4, size):
        start = time.perf_counter()
        command = [sys.executable, "-m", "itgtorch", "phrases", folder / f"{count}.tsv"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            lines = sum(block.count(b"\n") for block in iter(lambda: process.stdout.read(1 << 20), b""))
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("itgtorch phrases failed")
        yield [f"{count:,}", f"{lines:,}", time.perf_counter() - start, usage.ru_utime, usage.ru_maxrss / 1024]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=100_000, help="(%(default)s)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        # In a process of its own, because a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_corpus, args.data, args.pairs, Path(name)).result()
        print_table(["pairs", "phrase pairs", "seconds", "CPU seconds", "peak MB"], measure(Path(name), args.pairs), 0)


if __name__ == "__main__":
    main()
