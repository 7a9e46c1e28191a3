"""Prove the GPU path and time it, with no data and no network, within 8 minutes on cold caches.

    python -m benchmarks.gpu [--device cpu] [--parts exactness chart fit align] | tee report.md

It extends the report of `itgtorch check`, and prints each cell as soon as it is known. Each part is a process of its
own with a share of the time, so that a crash or a hang leaves the others to run. The exit status is 1 if any fails.

Timed scores are standard normal, in float32, and a time includes building the `ITG`. Useful work is 12 C(N+1,3)² flops
for inside + outside. The text of `fit` and `align` is the sample's pairs, joined in threes to about 22 words a side.
"""

import argparse
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, pairwise
from math import comb, inf
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

from benchmarks import baseline
from itgtorch import ITG, Aligner, SentencePair
from itgtorch.chart.memory import free_bytes
from itgtorch.corpus.metrics import score_alignments
from itgtorch.tools.selfcheck import CASES, LARGEST_AER, Case, Report, sample_pairs

SECONDS = 465  # for all the parts
SIZES = (10, 30, 50)
LONG_CASES = {
    "30 × 30": Case(30, 30),
    "scores by source span, 33 × 40": Case(33, 40, span_dims=2),
    "scores by both spans, 18 × 20": Case(18, 20, span_dims=4),
    "peaked scores, 30 × 34": Case(30, 34, scale=6),
    "pruned, 60 × 60": Case(60, 60, scale=3, beam=10.0),
    "60 × 60": Case(60, 60),
}
LONGEST_TENSOR_ON_A_CPU = 30  # words; past that, the comparison takes it minutes
BASELINE = "torch-struct"
WORK: dict[str, Callable[[ITG], object]] = {
    "`marginals`": lambda dist: dist.marginals,
    "a step through them": lambda dist: dist.marginals.square().sum().backward(),
    "Viterbi": lambda dist: dist.argmax,
    "20-best": lambda dist: dist.topk(20),
}
ENOUGH_SECONDS, MOST_SECONDS, MOST_PAIRS = 0.1, 3.0, 2048  # of a timed batch


def exactness(report: Report) -> Iterator[str]:
    def error(case: Case, backend: str) -> str:
        is_slow = (backend, report.device.type, case.beam) == ("tensor", "cpu", None)
        return "skipped: time" if is_slow and case.n > LONGEST_TENSOR_ON_A_CPU else report.error(case, backend)

    yield from report.machine()
    rows = {name: partial(error, case) for name, case in (CASES | LONG_CASES).items()}
    yield from report.table("Largest error, against float64", rows, report.backends[::-1])


def chart(report: Report) -> Iterator[str]:
    matrix, seconds = torch.randn(2048, 2048, device=report.device), {}
    product = 2 * len(matrix) ** 3 / report.seconds(lambda: matrix @ matrix, 4)
    yield f"\n`torch.mm` in float32 does {product / 1e9:,.0f} GFLOP/s.\n"

    def timed(work: str, n: int, column: str) -> str:
        if column == BASELINE and work != "`marginals`":
            return ""
        device = torch.device("cpu") if column == "cpu" else report.device
        shorter = [each * (n / key[1]) ** 4 for key, each in seconds.items() if (key[0], key[2]) == (work, column)]
        if shorter and shorter[-1] > MOST_SECONDS:
            return "skipped: time"
        pairs = 1
        while column != BASELINE or pairs * 24 * comb(n + 1, 3) * (n + 1) ** 3 < min(free_bytes(device) / 2, 2e10):
            link = torch.randn(pairs, n, n, device=device, requires_grad="step" in work)
            run = partial(_baseline, link) if column == BASELINE else partial(_parse, WORK[work], link, column)
            taken = report.seconds(run, 1 if shorter and pairs * shorter[-1] > 3 * ENOUGH_SECONDS else 3)
            seconds[work, n, column], cell = taken / pairs, f"{1e3 * taken / pairs:.3g} ({pairs})"
            if taken > ENOUGH_SECONDS or pairs >= MOST_PAIRS:
                break
            pairs = min(4 * pairs, MOST_PAIRS)
        return cell if (work, n, column) in seconds else "skipped: memory"

    def rate(n: int, column: str) -> str:
        if (each := seconds.get(("`marginals`", n, column))) is None:
            return "skipped"
        of_product = (
            "" if column == "cpu" != report.device.type else f" ({12 * comb(n + 1, 3) ** 2 / each / product:.1%})"
        )
        return f"{1 / each:,.1f}{of_product}"

    columns = [*report.backends[::-1], BASELINE]
    rows = {f"{work}, {n} words": partial(timed, work, n) for work in WORK for n in SIZES}
    yield from report.table("Milliseconds a pair (in a batch of)", rows, columns)
    rows = {f"{n} words": partial(rate, n) for n in SIZES}
    yield from report.table("`marginals` a second (and their share of `torch.mm`)", rows, columns)


def _parse(work: Callable[[ITG], object], link: Tensor, backend: str) -> None:
    work(ITG(link, backend=backend))


def _baseline(link: Tensor) -> None:
    link, nulls = link.detach().requires_grad_(), link.new_zeros(link.shape[:2])
    torch.autograd.grad(baseline.log_partition(link, nulls, nulls).sum(), link)


def long_pairs(count: int) -> list[SentencePair]:
    pairs, rng = sample_pairs(), random.Random(0)
    groups = (rng.sample(pairs, 3) for _ in range(count))
    return [SentencePair(*([*chain(*side)] for side in zip(*group, strict=True))) for group in groups]


def _devices(report: Report) -> list[str]:
    return list(dict.fromkeys([str(report.device), "cpu"]))


def fit(report: Report) -> Iterator[str]:
    from pytorch_lightning import Callback

    from benchmarks.fitting import InMemory, run
    from itgtorch.training.module import AlignerModule

    class Clock(Callback):
        def on_train_batch_end(self, *_: object) -> None:
            report.seconds(lambda: None, 1)  # which waits for the device
            ends.append(time.perf_counter())

    def step(device: str) -> str:
        ends.clear()
        asked = torch.device(device)
        run(AlignerModule(), InMemory(gold), 1, [Clock()], asked.type, [asked.index] if asked.index else 1)
        return f"{1e3 * median(late - early for early, late in pairwise(ends)):.1f}"

    gold, ends = Aligner.load().align(long_pairs(160)), []
    yield from report.table("Milliseconds", {"a step of `fit` at its defaults": step}, _devices(report))


def align(report: Report) -> Iterator[str]:
    found: dict[float | None, list] = {}

    def speed(encoder: str | None, beam: float | None, device: str) -> str:
        """Random weights give links that mean nothing, so only those with no encoder are compared."""
        text = long_pairs(100 if encoder and device == "cpu" else 2000)
        aligner, results = Aligner.load(encoder=encoder, device=device, beam=beam).learn(text), []
        aligner.align(text[:50])
        seconds = report.seconds(lambda: results.extend(aligner.align(text)), 1)
        if encoder is None and (aer := score_alignments(found.setdefault(beam, results), results).aer) > LARGEST_AER:
            raise ArithmeticError(f"AER {aer:.2f} between the devices")
        return f"{len(text) / seconds:,.0f}"

    def with_encoder(device: str) -> str:
        return speed(_random_encoder(Path(folder)), None, device)

    with TemporaryDirectory() as folder:
        rows = {"no encoder": partial(speed, None, None), "no encoder, whole charts": partial(speed, None, inf)}
        rows["an encoder with the layers of mBERT"] = with_encoder
        yield from report.table("`align`, in pairs a second", rows, _devices(report))


def _random_encoder(folder: Path) -> str:
    from transformers import BertConfig, BertModel, BertTokenizer

    if not any(folder.iterdir()):
        words = sorted({word for pair in sample_pairs() for side in pair for word in side})
        pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
        BertTokenizer(vocab={piece: i for i, piece in enumerate(pieces)}, do_lower_case=False).save_pretrained(folder)
        BertModel(BertConfig(vocab_size=len(pieces))).save_pretrained(folder)
    return str(folder)


PARTS = {"exactness": (exactness, 8), "chart": (chart, 3), "fit": (fit, 2), "align": (align, 2)}  # and their shares


def _command(part: str, device: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.gpu", "--device", device, "--only", part]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda", help="%(default)s")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--only", choices=PARTS, help="run one part in this process, with no limit of time")
    options = parser.parse_args(arguments)
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device; --device cpu runs without one")
    if options.only:
        report = Report(options.device)
        for text in PARTS[options.only][0](report):
            print(text, end="", flush=True)
        return int(bool(report.faults))
    start, failed = time.monotonic(), []
    for number, part in enumerate(options.parts):
        share = PARTS[part][1] / sum(PARTS[later][1] for later in options.parts[number:])
        limit = share * (start + SECONDS - time.monotonic())
        try:
            subprocess.run(_command(part, options.device), timeout=limit, check=True)
        except subprocess.SubprocessError as error:
            cause = f"ran past its {limit:.0f} s" if isinstance(error, subprocess.TimeoutExpired) else "has a fault"
            print(f"\n\n**FAILED**: the part `{part}` {cause}.", flush=True)
            failed.append(part)
    print(f"\nIt took {time.monotonic() - start:.0f} s.", f"Failed: {', '.join(failed)}." if failed else "All passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
