"""What the pruned chart costs in AER, and its time and memory on long pairs.

    python -m benchmarks.pruning [accuracy] [time] [--plot docs/images/time-against-length.svg]

accuracy: the shipped model at its beam and with the whole chart, on the gold pairs of up to 50 words a side
in the train and tune splits. time: link posteriors from the model's scores, blocks included, on one thread. Up to 100
words the pairs are Hansards pairs of about that length; longer ones are consecutive pairs joined.
"""

import dataclasses
import multiprocessing
import resource
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from benchmarks.real_scores import best_times, parse, real_scores
from itgtorch import Aligner
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments

LENGTHS = (10, 15, 20, 30, 40, 50, 70, 100, 200, 300, 500, 700, 1000)
LONGEST_WHOLE = 50


def longer_side(pair: SentencePair) -> int:
    return max(len(pair.source), len(pair.target))


def accuracy(data: Path, beams: Sequence[float]) -> Iterator[list[object]]:
    def row(name: str, gold: list[Alignment], exact: list[Alignment], *pruned: list[Alignment]) -> list[object]:
        aer = score_alignments(gold, exact).aer
        changes = [f"{score_alignments(gold, links).aer - aer:+.2f}" for links in pruned]
        return [name, len(gold), aer, *changes, f"{np.mean([links.exact for links in pruned[0]]):.0%}"]

    pooled: list[list[Alignment]] = [[] for _ in range(2 + len(beams))]
    for name in (*datasets.XL_WA, *datasets.GOLD):
        dataset = datasets.load(data, name)
        gold = dataset.train + ([] if dataset.tune is dataset.train else dataset.tune)
        aligner = Aligner.load().learn(dataset.text + datasets.pairs_of(gold))
        results = [[links for links in gold if longer_side(links.pair) <= LONGEST_WHOLE]]
        for beam in (None, *beams):
            aligner.model.settings = dataclasses.replace(aligner.model.settings, beam=beam)
            results.append(aligner.align(datasets.pairs_of(results[0])))
        for pool, result in zip(pooled, results, strict=True):
            pool += result
        yield row(name, *results)
    yield row("all", *pooled)


def pairs_near(text: list[SentencePair], words: int) -> list[SentencePair]:
    if words <= 100:
        by_distance = sorted(text, key=lambda pair: abs(len(pair.source) - words) + abs(len(pair.target) - words))
        return by_distance[: 20 if words < 40 or words > LONGEST_WHOLE else 8]
    joined, source, target = [], [], []
    for pair in text[1000:]:  # past the list of members that opens the file
        if max(len(source) + len(pair.source), len(target) + len(pair.target)) > words:
            joined.append(SentencePair(source, target))
            source, target = [], []
            if len(joined) == 3:
                break
        source, target = [*source, *pair.source], [*target, *pair.target]
    return joined


def peak_gigabytes(pair: SentencePair) -> float:
    """Of a whole process that aligns `pair`, PyTorch and the model included."""
    Aligner.load().align([pair])
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def plot(path: Path, lines: dict[str, dict[int, float]]) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(6, 4), layout="constrained")
    for label, times in lines.items():
        axes.loglog(list(times), list(times.values()), marker="o", markersize=4, label=label)
    axes.set(xlabel="words a side", ylabel="milliseconds a pair, one thread")
    axes.set_xticks(ticks := [10, 20, 50, 100, 200, 500, 1000], list(map(str, ticks)))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)


def timing(data: Path, size: int, beam: float, picture: Path | None) -> None:
    text = datasets.hansards_text(data, size)
    aligner = Aligner.load().learn(text)
    aligner.model.settings = dataclasses.replace(aligner.model.settings, beam=beam)
    torch.set_num_threads(1)
    whole, pruned, aligning, slowest = {}, {}, {}, {}

    def rows() -> Iterator[list[object]]:
        for words in LENGTHS:
            pairs = pairs_near(text, words)
            scores = real_scores(aligner, pairs)
            works = [partial(parse, scores, beam=beam), partial(aligner.align, pairs)]
            works += [partial(parse, scores)] * (words <= LONGEST_WHOLE)
            times = [1e3 * seconds / len(pairs) for seconds in best_times(works, 3)]
            for line, milliseconds in zip((pruned, aligning, whole), times, strict=False):
                line[words] = milliseconds
            alone = [partial(parse, real_scores(aligner, [pair]), beam=beam) for pair in pairs]
            slowest[words] = 1e3 * max(best_times(alone, 2))
            lengths = f"{scores.source_lengths.float().mean():.0f} × {scores.target_lengths.float().mean():.0f}"
            yield [lengths, len(pairs), whole.get(words, ""), pruned[words], slowest[words], aligning[words]]

    print_table(
        ["words", "pairs", "whole chart, ms", "pruned, ms", "slowest pruned, ms", "all of align, ms"], rows(), 2
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak = pool.submit(peak_gigabytes, pairs_near(text, LENGTHS[-1])[0]).result()
    long = [words for words in LENGTHS if words >= 100]
    powers = [np.polyfit(np.log(long), np.log([line[words] for words in long]), 1)[0] for line in (pruned, aligning)]
    summary = {
        "100 words pruned / 40 words whole, mean": pruned[100] / whole[40],
        "the same, slowest pair": slowest[100] / whole[40],
        "power of the length from 100 to 1,000 words, pruned chart": powers[0],
        "the same, all of align": powers[1],
        "GB at the peak of a process that aligns 1,000 words": peak,
    }
    print_table(["figure", "value"], summary.items(), 2)
    if picture:
        plot(picture, {"whole chart": whole, f"pruned chart, beam {beam:g}": pruned, "all of align": aligning})


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "time"], help="accuracy, time (both)")
    parser.add_argument("--beams", type=float, nargs="+", help="time takes the first (the shipped model's)")
    parser.add_argument("--text", type=int, default=100_000, help="Hansards pairs to learn from and to choose from")
    parser.add_argument("--plot", type=Path, help="where to draw time against length")
    options = parser.parse_args()
    if not set(options.parts) <= {"accuracy", "time"}:
        parser.error("the parts are accuracy and time")
    beams = options.beams or [Aligner.load().model.settings.beam]
    if "accuracy" in options.parts:
        header = ["set", "pairs", "AER, whole chart", *(f"change at beam {beam:g}" for beam in beams), "left whole"]
        print_table(header, accuracy(options.data, beams), 2)
    if "time" in options.parts:
        timing(options.data, options.text, beams[0], options.plot)


if __name__ == "__main__":
    main()
