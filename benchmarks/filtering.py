"""Finding the pairs that are not translations, in Hansards with a tenth of the targets shuffled.

The lexicon is learned from the whole noisy corpus, and a random sample of it is judged.
"""

import random

import numpy as np

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from itgtorch import Aligner, SentencePair
from itgtorch.tools.granularity import coverage
from itgtorch.tools.granularity.byproducts import FILTER_COVERAGE, WARY_FILTER_COVERAGE


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=100_000, help="in the corpus (%(default)s)")
    parser.add_argument("--sample", type=int, default=10_000, help="pairs to judge (%(default)s)")
    parser.add_argument("--model", default="default", help="or mbert")
    args = parser.parse_args()
    generator, clean = random.Random(0), datasets.hansards_text(args.data, args.pairs)
    noisy, moved = list(clean), generator.sample(range(len(clean)), len(clean) // 10)
    for here, there in zip(moved, moved[1:] + moved[:1], strict=True):
        noisy[here] = SentencePair(clean[here].source, clean[there].target)
    judged = [k for k in generator.sample(range(len(clean)), min(args.sample, len(clean))) if all(clean[k])]
    is_wrong = np.array([noisy[k] != clean[k] for k in judged])
    aligner = Aligner.load(args.model).learn(noisy)
    coverages = np.array([coverage(each) for each in aligner.align([noisy[k] for k in judged])])
    rows = []
    for limit in sorted({0, WARY_FILTER_COVERAGE, FILTER_COVERAGE, 0.3}):
        rejected = coverages <= limit
        rows.append([f"{limit:g}", rejected.sum(), 100 * is_wrong[rejected].mean(), 100 * rejected[is_wrong].mean()])
    print(f"{is_wrong.sum()} of the {len(judged)} judged pairs were shuffled.\n")
    print_table(["--min-coverage", "rejected", "precision", "recall"], rows)


if __name__ == "__main__":
    main()
