"""The aligner's speed beside its peers', in one run. The peers come with the `peers` extra.

corpus    the commands `itgtorch align` and `eflomal-align` on 100,000 Hansards pairs and the 447 gold pairs
million   the same, and then `itgtorch align` on all 1,000,000
encoder   pairs a second with mBERT, beside SimAlign
startup   `itgtorch --help`, `itgtorch eval`, and opening a saved model
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import load, pairs_of
from itgtorch import Aligner, SentencePair
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import Corpus

ITGTORCH = [sys.executable, "-m", "itgtorch"]


def measure(*command: object) -> tuple[float, float]:
    """Wall-clock seconds, and the peak resident memory in GB."""
    # A small parent reads the figure, since a child's peak starts at the size of the process that forked it.
    report = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
    report += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    start = time.perf_counter()
    peak = subprocess.run([sys.executable, "-S", "-c", report, *map(str, command)], check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - start, int(peak.stdout) * 1024 / 1e9


def seconds(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _write(path: Path, pairs: Iterable[SentencePair]) -> None:
    """Lower-cased, as eflomal needs it."""
    with path.open("w", encoding="utf-8") as stream:
        stream.writelines(f"{' '.join(source)} ||| {' '.join(target)}\n".lower() for source, target in pairs)


def _last_links(path: Path, count: int) -> list[set[tuple[int, ...]]]:
    lines = path.read_text().split("\n")[-count - 1 : -1]
    return [{tuple(map(int, link.split("-"))) for link in line.split()} for line in lines]


def corpus(data: Path, folder: Path, million: bool = False) -> None:
    hansards, text = load(data, "hansards"), folder / "text"
    gold = hansards.test
    _write(text, hansards.text + pairs_of(gold))
    measure(*ITGTORCH, "align", data / "gold/zhen.src-tgt")  # compiles the kernels, which is done once

    def ours(label: str) -> list[object]:
        elapsed, memory = measure(*ITGTORCH, "align", text, "-o", folder / "links")
        return [label, elapsed, memory, score_alignments(gold, _last_links(folder / "links", len(gold))).aer]

    eflomal = Path(sys.executable).with_name("eflomal-align")
    theirs = measure(eflomal, "-i", text, "-f", folder / "forward", "-r", folder / "reverse")
    directions = zip(*(_last_links(folder / name, len(gold)) for name in ("forward", "reverse")), strict=True)
    rows = [["eflomal, intersected", *theirs, score_alignments(gold, [a & b for a, b in directions]).aer]]
    rows.append(ours("itgtorch"))
    if million:
        _write(text, chain(hansards.text, Corpus(data / "hansards/next-900k.txt.xz"), pairs_of(gold)))
        rows.append(ours("itgtorch, a million pairs"))
    print_table(["", "seconds", "peak GB", "AER", "time / eflomal's"], ([*row, row[1] / theirs[0]] for row in rows), 2)


def encoder(data: Path, _folder: Path) -> None:
    from simalign import SentenceAligner

    from itgtorch.aligner.encoder import ALIASES

    gold = load(data, "es").test + load(data, "hu").test
    pairs = pairs_of(gold)
    # Argmax is SimAlign's quickest method. Neither side's time includes loading the network.
    peer, aligner = SentenceAligner(model=ALIASES["mbert"], matching_methods="a"), Aligner.load("mbert")
    runs = {
        "SimAlign, argmax": lambda some: [peer.get_word_aligns(list(a), list(b))["inter"] for a, b in some],
        "itgtorch --encoder mbert": aligner.align,
    }
    rows = []
    for name, run in runs.items():
        run(pairs_of(load(data, "it").train))
        elapsed, links = seconds(lambda run=run: run(pairs))
        rows.append([name, len(pairs) / elapsed, score_alignments(gold, links).aer])
    print_table(["", "pairs a second", "AER", "ratio"], ([*row, row[1] / rows[0][1]] for row in rows))


def startup(data: Path, folder: Path) -> None:
    gold, model = data / "xl-wa/es/test.tsv", folder / "model"
    Aligner.load().learn(load(data, "hansards").text).save(model)
    opening = "import sys, time; from itgtorch import Aligner; start = time.perf_counter(); Aligner.load(sys.argv[1]); "
    opening += "print(time.perf_counter() - start)"
    rows = [
        ["`itgtorch --help`", min(measure(*ITGTORCH, "--help")[0] for _ in range(3))],
        ["`itgtorch eval`, 245 pairs", min(measure(*ITGTORCH, "eval", gold, gold)[0] for _ in range(3))],
        [
            "`Aligner.load`, with a lexicon of 100,000 pairs",
            float(subprocess.check_output([sys.executable, "-c", opening, model])),
        ],
        ["`itgtorch align --sample` with that model", measure(*ITGTORCH, "align", "--sample", "--model", model)[0]],
    ]
    print_table(["", "seconds"], rows, 2)


def main() -> None:
    runs = {
        "corpus": corpus,
        "million": lambda *paths: corpus(*paths, million=True),
        "encoder": encoder,
        "startup": startup,
    }
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=runs)
    args = parser.parse_args()
    print(f"{len(os.sched_getaffinity(0))} cores\n")
    with tempfile.TemporaryDirectory() as folder:
        runs[args.run](args.data, Path(folder))


if __name__ == "__main__":
    main()
