"""Train the shipped weights on the pooled dev splits of XL-WA, and write them into the package.

No test split is read, not even its text.
"""

import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

from pytorch_lightning import seed_everything

from benchmarks.common import argument_parser
from benchmarks.datasets import XL_WA
from benchmarks.fitting import run
from itgtorch.aligner.aligner import WEIGHTS, Aligner
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.pairs import Corpus
from itgtorch.training.data import AlignmentData, Examples, by_length, pairs_of
from itgtorch.training.module import AlignerModule

RECIPES = {
    "statistical": {},
    "mbert": {"encoder": "mbert"},
    # Features of any encoder, without the word vectors that would tie the weights to one.
    "any-encoder": {"encoder": "xlmr", "vectors": False},
}
EPOCHS = 3
BATCH_SIZE = 8


def mirrored(links: Alignment) -> Alignment:
    return Alignment(
        [(j, i) for i, j in links],
        possible=[(j, i) for i, j in links.possible],
        pair=SentencePair(links.pair.target, links.pair.source),
    )


def reordered(links: Alignment, rng: random.Random) -> Alignment:
    """The target cut into pieces of about four words, which are then put in reverse order, all but the last word."""
    source, target = links.pair
    cuts = [0, *(cut for cut in range(1, len(target) - 1) if rng.random() < 0.25), max(len(target) - 1, 0)]
    pieces = [range(start, end) for start, end in pairwise(cuts)]
    keep = rng.randint(0, 1)
    order = [*chain(*pieces[:keep], *reversed(pieces[keep:])), *range(cuts[-1], len(target))]
    return Alignment([(i, order.index(j)) for i, j in links], pair=SentencePair(source, [target[j] for j in order]))


class Pooled(AlignmentData):
    """Each language's gold as it is, mirrored and reordered, under lexicons of three sizes.

    Users align in either direction, corpora of any size, and languages that reorder more than these do.
    """

    def __init__(self, data: Path, languages: Sequence[str]) -> None:
        super().__init__()
        self.splits = {"train": [], "val": []}
        self.batches: list[Examples] = []
        rng = random.Random(0)
        for place, language in enumerate(languages):
            gold = read_gold(data / "xl-wa" / language / "dev.tsv")
            plain = gold + [Alignment(pair=pair) for pair in Corpus(data / "xl-wa" / language / "train.tsv")]
            moved = [reordered(links, rng) for links in plain]
            for view in (plain, list(map(mirrored, plain)), list(map(mirrored, moved)) if place % 2 else moved):
                links = view[: len(gold)]
                self.splits["train"] += links
                large, small = Lexicon.train(pairs_of(view)), Lexicon.train(pairs_of(links))
                for group in by_length(rng.sample(links, len(links)), BATCH_SIZE):
                    self._add(group, large)
                for group in by_length(rng.sample(links, len(links)), BATCH_SIZE):
                    self._add(group, small if rng.random() < 0.6 else Lexicon.train(pairs_of(group[:1])))

    def _add(self, gold: list[Alignment], lexicon: Lexicon) -> None:
        self.batches.append(Examples(len(self.batches), gold, lexicon))

    def lexicon(self) -> None:
        return None

    def train_batches(self) -> list[Examples]:
        return self.batches


def train(data: Path, name: str, languages: Sequence[str] = XL_WA, epochs: int = EPOCHS, **changes: object) -> Aligner:
    seed_everything(0, verbose=False)
    options = {"init": None, "frequent_words": 60, "learning_rate": 1e-2} | RECIPES[name] | changes
    return run(AlignerModule(**options), Pooled(data, languages), epochs)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(RECIPES), help=f"some of {', '.join(RECIPES)}")
    args = parser.parse_args()
    for name in args.names:
        aligner = train(args.data, name)
        if name == "any-encoder":  # each encoder has layers of its own
            aligner.model.settings = replace(aligner.model.settings, layers=())
        aligner.save(WEIGHTS / name)
        print("wrote", WEIGHTS / name, flush=True)


if __name__ == "__main__":
    main()
