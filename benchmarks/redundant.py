"""Removing redundant English words before aligning with Russian and Hindi (Gangadharaiah, 2011).

The weights and N are searched on the Russian dev split. Hindi has no gold but its test split, so it takes that setting.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from benchmarks import datasets, word_hmm
from benchmarks.common import argument_parser, print_table
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import chunks
from itgtorch.tools.redundant import Remover, find_candidates, rank, tune


def default_align(aligner: Aligner, pairs: Iterable[SentencePair]) -> Iterator[Alignment]:
    aligner.learn(pairs)
    for chunk in chunks(pairs, 100):
        yield from aligner.align(chunk)


def without(words: set[str], alignments: list[Alignment]) -> list[Alignment]:
    """The paper's measure leaves out the links of the redundant words, to show the effect on the others."""
    return [Alignment((i, j) for i, j in each if each.pair.source[i].lower() not in words) for each in alignments]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--aligners", nargs="+", choices=("word-hmm", "default"), default=("word-hmm", "default"))
    args = parser.parse_args()
    aligners = {"word-hmm": word_hmm.align, "default": partial(default_align, Aligner.load())}
    scores, rankings = [], []
    for label in args.aligners:
        align, setting = aligners[label], None
        for name in ("ru", "hindi"):
            data = datasets.load(args.data, name)
            pairs = [*datasets.pairs_of(data.test), *datasets.pairs_of(data.tune), *data.text]
            before = list(align(pairs))
            candidates = find_candidates(before)
            setting = setting or tune(candidates, data.text, data.tune, align)
            ranking = rank(candidates, setting.weights)
            after = list(islice(Remover(ranking[: setting.size]).realign(pairs, align), len(data.test)))
            removed, systems = {each.word for each in ranking[: setting.size]}, (before[: len(after)], after)
            every = [score_alignments(data.test, found).f1 for found in systems]
            others = [score_alignments(without(removed, data.test), without(removed, found)).f1 for found in systems]
            scores.append(
                [label, name, *every, f"{every[1] - every[0]:+.1f}", *others, f"{others[1] - others[0]:+.1f}"]
            )
            words = [each.word for each in ranking]
            rankings.append([label, name, setting.weights, setting.size, words.index("the") + 1, " ".join(words[:10])])
    print_table(
        ["aligner", "language", "F1", "after removal", "gain", "F1 of other words", "after removal", "gain"], scores
    )
    print_table(["aligner", "language", "weights", "N", 'rank of "the"', "first ten"], rankings)


if __name__ == "__main__":
    main()
