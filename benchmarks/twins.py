"""The compiled networks beside the torch modules that define them, on Hansards pairs at the shipped beam.

The times are of all of `Aligner.align` with a stored lexicon, in CPU time on one thread. The two round differently, as
a GPU would, so the differences show whether the cuts of the pruned chart depend on rounding.
"""

import time

import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from itgtorch import Aligner

COMPARED = 2000


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=100_000, help="to learn the lexicon from (%(default)s)")
    args = parser.parse_args()
    text = hansards_text(args.data, args.pairs)
    compiled, pairs = Aligner.load().learn(text), text[:: max(len(text) // COMPARED, 1)]
    plain = Aligner(compiled.model, compiled.lexicon, compiled=False)
    torch.set_num_threads(1)
    matrices = zip(compiled.probabilities(pairs), plain.probabilities(pairs), strict=True)
    differing = sum(bool((abs(ours - theirs) > 0.01).any()) for ours, theirs in matrices)
    times, links = [], []
    for aligner in (compiled, plain):
        start = time.process_time()
        links.append(aligner.align(pairs))
        times.append(1000 * (time.process_time() - start) / len(pairs))
    print_table(["compiled, ms a pair", "torch", "torch / compiled"], [[*times, times[1] / times[0]]], 2)
    relinked = sum(ours != theirs for ours, theirs in zip(*links, strict=True))
    print_table(
        ["pairs", "with a probability that differs by over 0.01", "with other links"],
        [[len(pairs), differing, relinked]],
    )


if __name__ == "__main__":
    main()
