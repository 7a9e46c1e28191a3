"""The aligner's speed beside its peers', in one run. eflomal and SimAlign come with the `peers` extra.

corpus    `itgtorch align` beside `fast_align` and `eflomal-align`, on each of --corpora: 100,000 Hansards pairs with
          the 447 gold pairs, the 30,000 of `kftt`, or a million Hansards pairs. --other adds another checkout.
encoder   pairs a second with mBERT, beside SimAlign
precision the same on dev pairs, with the encoder in float32, bfloat16 and int8
compile   the first run's compilation, beside that of the checkout in --other
latency   one 25-word pair at a time with a stored lexicon, through a pipe and in Python
startup   `itgtorch --help`, `itgtorch eval`, and opening a saved model
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards, kftt, load, pairs_of
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments

ITGTORCH = [sys.executable, "-m", "itgtorch"]
CHECKOUT = Path(__file__).resolve().parents[1]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gigabytes: float


def measure(*command: object, **options: object) -> Cost:
    # A small parent reads the figures, since a child's peak starts at the size of the process that forked it.
    report = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
    report += "used = r.getrusage(r.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    start = time.perf_counter()
    cpu, peak = subprocess.check_output([sys.executable, "-S", "-c", report, *map(str, command)], **options).split()
    return Cost(time.perf_counter() - start, float(cpu), int(peak) * 1024 / 1e9)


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


def _compare_aligners(args: argparse.Namespace, folder: Path, gold: list[Alignment]) -> None:
    """On the file `text` in `folder`, which ends with the pairs of `gold`."""
    text, forward, reverse = (folder / name for name in ("text", "forward", "reverse"))

    def row(label: str, command: list[object], *outputs: Path, **options: object) -> list[object]:
        """A peer's two directions are intersected."""
        for path in outputs:
            path.unlink(missing_ok=True)
        cost = measure(*command, **options)
        if not gold:
            return [label, *cost, ""]
        directions = zip(*(_last_links(path, len(gold)) for path in outputs), strict=True)
        return [label, *cost, score_alignments(gold, [set.intersection(*each) for each in directions]).aer]

    rows = []
    if args.fast_align:
        both = '"$0" -i "$1" -dov > "$2" 2> /dev/null && "$0" -i "$1" -dovr > "$3" 2> /dev/null'
        rows.append(row("fast_align", ["sh", "-c", both, args.fast_align, text, forward, reverse], forward, reverse))
    if (eflomal := Path(sys.executable).with_name("eflomal-align")).exists():
        rows.append(row("eflomal", [eflomal, "-i", text, "-f", forward, "-r", reverse], forward, reverse))
    for checkout in filter(None, (args.other, CHECKOUT)):
        options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}}
        measure(*ITGTORCH, "align", args.data.resolve() / "gold/zhen.src-tgt", **options)  # compiles the kernels
        label = "itgtorch" if checkout == CHECKOUT else checkout.name
        rows.append(row(label, [*ITGTORCH, "align", text, "-o", forward], forward, **options))
    header = ["", "seconds", "CPU seconds", "peak GB", "AER", f"time / {rows[0][0]}'s", "the same in CPU time"]
    print_table(header, ([*each, each[1] / rows[0][1], each[2] / rows[0][2]] for each in rows), 2)


def corpus(args: argparse.Namespace, folder: Path) -> None:
    for name in args.corpora:
        if name == "kftt":
            pairs, gold = kftt(args.data), []
        else:
            _, _, gold, pairs = hansards(args.data, 1_000_000 if name == "million" else 100_000)
        _write(folder / "text", pairs + pairs_of(gold))
        print(f"{name}: {len(pairs) + len(gold):,} pairs\n")
        _compare_aligners(args, folder, gold)


def compilation(args: argparse.Namespace, folder: Path) -> None:
    """Compiling is the time that a run with an empty cache takes beyond the next run's."""
    rows = []
    for label, checkout in ((args.other.name, args.other), ("this checkout", CHECKOUT)):
        environment = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder), "PYTHONPATH": str(checkout)}
        command = [*ITGTORCH, "align", args.data.resolve() / "gold/zhen.src-tgt"]
        first, second = (measure(*command, env=environment, cwd=checkout)[0] for _ in range(2))
        rows.append([label, first, second, first - second])
    print_table(["", "first run", "second", "compiling", "ratio"], ([*row, row[3] / rows[0][3]] for row in rows), 2)


def latency(args: argparse.Namespace, folder: Path) -> None:
    text = load(args.data, "hansards").text
    lines = dict.fromkeys(
        " ||| ".join(map(" ".join, pair)) for pair in text if all(23 <= len(words) <= 27 for words in pair)
    )
    pairs = [SentencePair(*(side.split() for side in line.split(" ||| "))) for line in lines]
    aligner = Aligner.load().learn(text)
    aligner.save(folder / "model")
    aligner.align(pairs)
    share = seconds(lambda: aligner.align(pairs))[0] / len(pairs)
    command = [*ITGTORCH, "align", "-", "--model", folder / "model"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8") as child:

        def ask(line: str) -> str:
            print(line, file=child.stdin, flush=True)
            return child.stdout.readline()

        ask("ready ||| prêt")
        times = {
            "through a pipe": [seconds(partial(ask, line))[0] for line in lines],
            "`Aligner.align`": [seconds(partial(aligner.align, [pair]))[0] for pair in pairs],
        }
    print(f"In one batch, each of the {len(pairs):,} pairs takes {1000 * share:.2f} ms.\n")
    rows = ([way, *1000 * np.percentile(each, [50, 99]), np.median(each) / share] for way, each in times.items())
    print_table(["", "median, ms", "99th percentile", "median / share of the batch"], rows)


def encoder(args: argparse.Namespace, _folder: Path) -> None:
    from simalign import SentenceAligner

    from itgtorch.aligner.encoder import ALIASES

    gold = load(args.data, "es").test + load(args.data, "hu").test
    pairs = pairs_of(gold)
    # Argmax is SimAlign's quickest method. Neither side's time includes loading the network.
    peer, aligner = SentenceAligner(model=ALIASES["mbert"], matching_methods="a"), Aligner.load("mbert")
    runs = {
        "SimAlign, argmax": lambda some: [peer.get_word_aligns(list(a), list(b))["inter"] for a, b in some],
        "itgtorch --encoder mbert": aligner.align,
    }
    rows = []
    for name, run in runs.items():
        run(pairs_of(load(args.data, "it").train))
        elapsed, links = seconds(lambda run=run: run(pairs))
        rows.append([name, len(pairs) / elapsed, score_alignments(gold, links).aer])
    print_table(["", "pairs a second", "AER", "ratio"], ([*row, row[1] / rows[0][1]] for row in rows))


def precision(args: argparse.Namespace, _folder: Path) -> None:
    gold, rows = load(args.data, "es").train + load(args.data, "hu").train, []
    for name in ("float32", "bfloat16", "int8"):
        aligner = Aligner.load("mbert")
        network = aligner.model.encoder
        network.int8 = name == "int8"
        network.forward = torch.autocast("cpu", enabled=name == "bfloat16")(network.forward)
        aligner.align(pairs_of(load(args.data, "it").train[:10]))
        elapsed, links = seconds(partial(aligner.align, pairs_of(gold)))
        rows.append([name, len(gold) / elapsed, score_alignments(gold, links).aer])
    print_table(["", "pairs a second", "AER"], rows, 2)


def startup(args: argparse.Namespace, folder: Path) -> None:
    gold, model = args.data / "xl-wa/es/test.tsv", folder / "model"
    Aligner.load().learn(load(args.data, "hansards").text).save(model)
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
        "encoder": encoder,
        "precision": precision,
        "compile": compilation,
        "latency": latency,
        "startup": startup,
    }
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=runs)
    parser.add_argument("--corpora", nargs="+", choices=("hansards", "kftt", "million"), default=["hansards", "kftt"])
    parser.add_argument("--fast-align", help="that program; without it, its row is left out")
    parser.add_argument("--other", type=lambda path: Path(path).resolve(), help="another checkout of this project")
    args = parser.parse_args()
    if args.run == "compile" and args.other is None:
        parser.error("compile needs --other")
    print(f"{len(os.sched_getaffinity(0))} cores\n")
    with tempfile.TemporaryDirectory() as folder:
        runs[args.run](args, Path(folder))


if __name__ == "__main__":
    main()
