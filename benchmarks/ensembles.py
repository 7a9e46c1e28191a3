"""Bagging and cross-validation committees on a quarter, a half and all of Hansards' first pairs (Wu and Wang, 2005).

As in the paper, the baseline is the same vote between the two directions of one aligner trained on all the data.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from benchmarks import datasets, word_hmm
from benchmarks.common import argument_parser, print_table
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.corpus.metrics import score_alignments, score_by_unit
from itgtorch.corpus.significance import compare_systems
from itgtorch.tools.ensemble import majority_vote
from itgtorch.tools.ensemble.members import METHODS, directional_links, resample, train_replicates
from itgtorch.tools.ensemble.voting import vote_packed

REPLICATES = 5
VOTES = {"weighted": ("weighted",), "weighted, no limits": ("weighted", 0, 0), "majority": ("majority",)}


def compared(gold: list[Alignment], baseline: list[Alignment], found: list[Alignment]) -> list[object]:
    before, after = (score_alignments(gold, links).aer for links in (baseline, found))
    p_value = compare_systems(gold, found, baseline).p_value
    units = [" / ".join(f"{part.aer:.1f}" for part in score_by_unit(gold, links)) for links in (baseline, found)]
    return [before, after, f"{100 * (1 - after / before):.1f}%", f"{p_value:.4f}", *units]


def word_hmm_rows(gold: list[Alignment], pairs: list[SentencePair], methods: list[str]) -> Iterator[list[object]]:
    hidden = word_hmm.opaque(pairs)

    def votes(samples: np.ndarray) -> list[list[Alignment]]:
        trained = train_replicates(hidden, word_hmm.both_directions, samples, torch.get_num_threads())
        return [list(islice(vote_packed(hidden, trained, *vote), len(gold))) for vote in VOTES.values()]

    baselines = votes(np.ones((1, len(pairs)), int))
    for method in methods:
        for vote, *systems in zip(VOTES, baselines, votes(resample(len(pairs), REPLICATES, method)), strict=True):
            yield [method, vote, *compared(gold, *systems)]


def default_rows(gold: list[Alignment], pairs: list[SentencePair], methods: list[str]) -> Iterator[list[object]]:
    """`itgtorch ensemble` against `itgtorch align`. A majority needs the ITG's links of the gold pairs alone."""
    test, model = pairs[: len(gold)], Aligner.load().model
    baseline = Aligner(model).learn(pairs).align(test)
    for method in methods:
        hmms, parses = [], []
        for sample in resample(len(pairs), REPLICATES, method):
            aligner = Aligner(model, Lexicon.train(pairs, weights=sample))
            hmms.append(directional_links(aligner.lexicon, pairs))
            parses.append(aligner.align(test))
        yield [method, "HMMs, weighted", *compared(gold, baseline, list(islice(vote_packed(pairs, hmms), len(gold))))]
        yield [method, "ITG, majority", *compared(gold, baseline, list(map(majority_vote, zip(*parses, strict=True))))]


BASELINES = {"word-hmm": word_hmm_rows, "default": default_rows}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--pairs", type=int, nargs="+", default=(25_000, 50_000, 100_000), help="%(default)s")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:1])
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=BASELINES)
    parser.add_argument("--split", choices=("tune", "test"), default="test")
    args = parser.parse_args()
    data = datasets.hansards(args.data, max(args.pairs))
    gold = getattr(data, args.split)
    for name in args.baselines:
        rows = (
            [f"{size:,}", *row]
            for size in args.pairs
            for row in BASELINES[name](gold, datasets.pairs_of(gold) + data.text[:size], args.methods)
        )
        units = ["baseline single / multi", "ensemble single / multi"]
        print_table(
            ["pairs", "method", "voting", f"{name} AER", "ensemble AER", "lower by", "p", *units], rows, digits=2
        )


if __name__ == "__main__":
    main()
