"""Train the shipped weights on the pooled dev splits of XL-WA, and write them into the package.

No test split is read, not even its text.
"""

import logging
import random
import warnings
from collections.abc import Sequence
from pathlib import Path

from pytorch_lightning import LightningDataModule, Trainer, seed_everything

from benchmarks.common import argument_parser
from benchmarks.datasets import XL_WA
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
EPOCHS = 4
BATCH_SIZE = 8


def _swapped(pair: SentencePair) -> SentencePair:
    return SentencePair(pair.target, pair.source)


class Pooled(AlignmentData):
    """Each language's gold in both directions, under lexicons of three sizes: users align corpora of any size."""

    def __init__(self, data: Path, languages: Sequence[str]) -> None:
        super().__init__()
        self.splits = {"train": [], "val": []}
        self.batches: list[Examples] = []
        order = random.Random(0)
        for language in languages:
            gold = read_gold(data / "xl-wa" / language / "dev.tsv")
            text = list(Corpus(data / "xl-wa" / language / "train.tsv"))
            mirrored = [Alignment([(j, i) for i, j in links], pair=_swapped(links.pair)) for links in gold]
            self.splits["train"] += gold
            for links, more in ((gold, text), (mirrored, [_swapped(pair) for pair in text])):
                large, small = Lexicon.train(pairs_of(links) + more), Lexicon.train(pairs_of(links))
                for group in by_length(order.sample(links, len(links)), BATCH_SIZE):
                    self._add(group, large)
                for group in by_length(order.sample(links, len(links)), BATCH_SIZE):
                    self._add(group, small if order.random() < 0.6 else Lexicon.train(pairs_of(group[:1])))

    def _add(self, gold: list[Alignment], lexicon: Lexicon) -> None:
        self.batches.append(Examples(len(self.batches), gold, lexicon))

    def lexicon(self) -> None:
        return None

    def train_batches(self) -> list[Examples]:
        return self.batches


def fit(module: AlignerModule, data: LightningDataModule, epochs: int, **options: object) -> Aligner:
    """Train without logs, checkpoints or progress bars."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    Trainer(max_epochs=epochs, devices=1, **quiet, **{"limit_val_batches": 0} | options).fit(module, data)
    return module.aligner


def train(data: Path, name: str, languages: Sequence[str] = XL_WA, epochs: int = EPOCHS, **changes: object) -> Aligner:
    seed_everything(0, verbose=False)
    options = {"init": None, "frequent_words": 60, "learning_rate": 1e-2, "weight_decay": 0.1} | RECIPES[name] | changes
    return fit(AlignerModule(**options), Pooled(data, languages), epochs)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(RECIPES), help=f"some of {', '.join(RECIPES)}")
    args = parser.parse_args()
    for name in args.names:
        train(args.data, name).save(WEIGHTS / name)
        print("wrote", WEIGHTS / name, flush=True)


if __name__ == "__main__":
    main()
