"""The CPU kernels against torch.mm and against each other, on random scores and on a trained model's.

    python -m benchmarks.kernels [--sizes 20 30 40]

Useful work is 12 C(N+1,3)² flops for inside + outside, without blocks. The trained scores are the shipped model's,
for Hansards pairs of exactly N words a side. A time is the best of several runs of a batch.
Two threads are at their best only when both cores are undisturbed, so their speed-up also has its median over the runs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import comb
from statistics import median

import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from benchmarks.real_scores import best_times, parse, random_scores, real_scores, times_in_turn, without_blocks
from itgtorch import Aligner
from itgtorch.chart.engine.choice import Choice
from itgtorch.chart.engine.precision import RANGES, attempt
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.question import Question
from itgtorch.chart.scores import Scores

MATRIX = 2048
FALLBACK_LENGTHS = ((1, 20), (21, 30), (31, 40), (41, 50))


def on_threads(threads: int, work: Callable[[], object]) -> Callable[[], object]:
    def run() -> object:
        torch.set_num_threads(threads)
        return work()

    return run


def speed(with_blocks: Scores, rounds: int) -> list[object]:
    scores, matrix = without_blocks(with_blocks), torch.randn(MATRIX, MATRIX)
    pairs, _, words, _ = scores.terminals.shape
    multiply, marginals = partial(torch.mm, matrix, matrix), partial(parse, scores)
    others = partial(parse, scores, "best"), partial(parse, scores, "best", 20), partial(parse, with_blocks)
    # torch.mm goes apart, since its threads spin for a while after it.
    mm_one, mm_two = best_times([on_threads(1, multiply), on_threads(2, multiply)], 3)
    works = [on_threads(2, marginals), *(on_threads(1, work) for work in (marginals, *others))]
    times = times_in_turn(works, rounds * min(max(40**3 // words**3, 1), 8))  # enough to outlast a neighbour's burst
    two, one, viterbi, twenty, blocks = times.min(1).tolist()
    flops = 12 * comb(words + 1, 3) ** 2 * pairs
    of_mm = (f"{flops / ours / (2 * MATRIX**3 / theirs):.0%}" for ours, theirs in ((one, mm_one), (two, mm_two)))
    ratios = one / two, median(times[1] / times[0]), viterbi / one, twenty / viterbi, blocks / one
    return [words, pairs, one / pairs * 1e3, flops / one / 1e9, *of_mm, *ratios]


def fallbacks(scores: Scores) -> list[object]:
    choice = Choice("cpu", LGFN, torch.device("cpu"), by_span=False)
    errors = (attempt(dtype, choice, Question("sums", 1), scores).error / RANGES[dtype].tolerance for dtype in RANGES)
    narrow, wide = (1 - (error <= 1).long() for error in errors)
    precision = narrow + narrow * wide
    return [len(precision), *(f"{count / len(precision):.1%}" for count in precision.bincount(minlength=3).tolist())]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 30, 40], help="words a side")
    parser.add_argument("--rounds", type=int, default=21, help="from 40 words; shorter pairs get more")
    parser.add_argument("--text", type=int, default=100_000, help="Hansards pairs to learn from and to choose from")
    options = parser.parse_args()
    text = hansards_text(options.data, options.text)
    aligner = Aligner.load().learn(text)

    def speeds() -> Iterator[list[object]]:
        for words in options.sizes:
            count = 2 * max(16, 32 * 20**4 // words**4)
            pairs = [pair for pair in text if len(pair.source) == len(pair.target) == words][:count]
            yield ["random", *speed(random_scores(count, words), options.rounds)]
            if pairs:
                yield ["trained", *speed(real_scores(aligner, (pairs * count)[:count]), options.rounds)]

    def rates() -> Iterator[list[object]]:
        for low, high in FALLBACK_LENGTHS:
            pairs = [pair for pair in text if low <= max(len(pair.source), len(pair.target)) <= high]
            yield ["trained", f"{low} to {high}", *fallbacks(real_scores(aligner, pairs[: 8000 // high]))]
        for words in options.sizes:
            yield ["random", words, *fallbacks(random_scores(20, words))]

    header = ["scores", "words", "pairs", "ms a pair, 1 thread", "GFLOP/s", "of mm, 1 thread", "of mm, 2 threads"]
    ratios = ["2 threads / 1", "its median", "Viterbi / inside + outside", "20-best / Viterbi", "blocks / none"]
    print_table(header + ratios, speeds(), digits=2)
    print_table(["scores", "words", "pairs", "float32", "float64", "on `tensor`"], rates())


if __name__ == "__main__":
    main()
