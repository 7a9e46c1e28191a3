"""Gold files as batches for Lightning."""

import logging
import random
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, DistributedSampler

from itgtorch.aligner.aligner import Aligner, lexicon_for, warn_if_too_long
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.words import alignable
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError

GoldFile = str | dict[str, Any]
EVALUATION_PAIRS = 256


class Examples:
    """One batch. Lightning passes an object of an unknown class on untouched."""

    def __init__(self, index: int, gold: Sequence[Alignment], lexicon: Lexicon | None = None) -> None:
        self.index, self.gold = index, gold
        self.pairs = pairs_of(gold)
        self.lexicon = lexicon  # in place of the model's, where several language pairs are pooled


def pairs_of(gold: Sequence[Alignment]) -> list[SentencePair]:
    return [each.pair for each in gold if each.pair is not None]


def by_length(gold: Sequence[Alignment], size: int) -> list[list[Alignment]]:
    """Groups of `size` pairs of about the same length."""
    ordered = sorted(gold, key=lambda each: max(map(len, each.pair or [()])))
    return [ordered[start : start + size] for start in range(0, len(ordered), size)]


class _Epochs(DataLoader):
    """Shuffles by seed and epoch alone, and after a checkpoint from within an epoch goes on where that stopped."""

    sampler: DistributedSampler

    def __init__(self, batches: list[Examples], trainer: Trainer, seed: int) -> None:
        sampler: DistributedSampler = DistributedSampler(batches, trainer.world_size, trainer.global_rank, seed=seed)  # type: ignore[arg-type]
        super().__init__(batches, batch_size=None, sampler=sampler)  # type: ignore[arg-type]
        self.progress = trainer.fit_loop.epoch_loop.batch_progress

    def __iter__(self) -> Iterator[Examples]:  # type: ignore[override]
        for index in islice(self.sampler, self.progress.current.ready, None):
            yield self.dataset[index]


class AlignmentData(LightningDataModule):
    """Gold links and text.

    Args:
        train: Gold to train on: a file in any format that `itgtorch eval` reads, with its text in it or beside it;
            or a mapping with `path` and any of `text`, `source_tags`, `target_tags`, `base` and `reverse`.
        val: Gold to validate on. Without it, `val_fraction` of `train` is held out.
        test: Gold for the `test` command.
        predict: Text for the `predict` command: one file, or a source and a target file.
        text: More text, without links, for the lexicon: one file, or a source and a target file.
        dictionary: A file of `source ||| target` or tab-separated words.
        val_fraction: The share of `train` to hold out.
        batch_size: Sentence pairs in a step.
        encoding: Of files that are not UTF-8 or UTF-16.
        columns: The columns, JSON keys or languages that hold the source and the target, in every single file.
        self_labelled: Without `train`, how many pairs of `text` a model labels to train on; see `--model.teacher`.
    """

    def __init__(
        self,
        train: GoldFile | None = None,
        val: GoldFile | None = None,
        test: GoldFile | None = None,
        predict: str | list[str] | None = None,
        text: str | list[str] | None = None,
        dictionary: str | None = None,
        val_fraction: float = 0.1,
        batch_size: int = 4,
        encoding: str | None = None,
        columns: list[str | int] | None = None,
        self_labelled: int = 0,
    ) -> None:
        super().__init__()
        if batch_size < 1 or not 0 <= val_fraction < 1:
            raise InputError("--data.batch_size must be at least 1, and --data.val_fraction from 0 to below 1")
        self.files: dict[str, Any] = {"train": train, "val": val, "test": test, "predict": predict, "text": text}
        self.files["dictionary"] = dictionary
        self.val_fraction, self.batch_size, self.encoding = val_fraction, batch_size, encoding
        self.columns, self.self_labelled = columns, self_labelled
        self.splits: dict[str, list[Alignment]] = {}
        self.text: Corpus | Sequence[SentencePair] = ()
        self.dictionary: list[tuple[str, str]] = []

    def setup(self, stage: str) -> None:
        stage = getattr(stage, "value", stage)
        split = {"fit": "train", "validate": "val"}.get(stage, stage)
        if split in self.splits:
            return
        if split == "val" and not self.files["val"] and self.files["train"]:
            split = "train"
        if split == "train" and self.self_labelled > 0:
            if self.files["train"] or not self.files["text"]:
                raise InputError("--data.self_labelled learns from --data.text, and takes the place of --data.train")
            self.splits.update(train=[], val=self._gold("val") if self.files["val"] else [])
            self._read_text_and_dictionary()
            return
        if not self.files[split]:
            raise InputError(f"{stage} needs --data.{split}")
        if split == "predict":
            self.splits[split] = [Alignment(pair=pair) for pair in self.corpus("predict")]
            return
        self.splits[split] = self._gold(split)
        if split == "train":
            self.prepare_training()

    def corpus(self, name: str) -> Corpus:
        paths = [self.files[name]] if isinstance(self.files[name], str) else self.files[name]
        if not 1 <= len(paths) <= 2:
            raise InputError(f"--data.{name} is one file or two, not {len(paths)}")
        corpus = Corpus(
            *paths, encoding=self.encoding, columns=self.columns if len(paths) == 1 and name != "dictionary" else None
        )
        len(corpus)
        return corpus

    def _gold(self, split: str) -> list[Alignment]:
        given = self.files[split]
        options = {"path": given} if isinstance(given, str) else given
        if "path" not in options or options.keys() - {"path", "text", "source_tags", "target_tags", "base", "reverse"}:
            raise InputError(f"--data.{split} takes path, text, source_tags, target_tags, base and reverse: {given}")
        gold = read_gold(**options, encoding=self.encoding, columns=self.columns)
        for number, pair in enumerate(pairs_of(gold), 1):
            warn_if_too_long(pair, f"{options['path']}, pair {number},")
        return gold

    def prepare_training(self) -> None:
        """Given the training gold, settle what to validate on, and read the text and the dictionary."""
        gold = [each for each in self.splits["train"] if each.pair and alignable(each.pair)]
        if not gold:
            raise InputError(f"{self.files['train']} has no pair to train on")
        if self.files["val"]:
            self.splits.update(train=gold, val=self._gold("val"))
        else:
            # The same pairs whatever the seed, so that runs can be compared.
            count = min(max(round(self.val_fraction * len(gold)), self.val_fraction > 0), len(gold) - 1)
            held = set(random.Random(0).sample(range(len(gold)), count))
            self.splits["train"] = [each for index, each in enumerate(gold) if index not in held]
            self.splits["val"] = [gold[index] for index in sorted(held)]
            if held:
                logging.getLogger("itgtorch").info("validating on %d of the %d gold pairs", count, len(gold))
        self._read_text_and_dictionary()

    def _read_text_and_dictionary(self) -> None:
        if self.files["text"]:
            self.text = self.corpus("text")
        if self.files["dictionary"]:
            entries = {(a, b) for source, target in self.corpus("dictionary") for a in source for b in target}
            self.dictionary = sorted(entries)

    def lexicon(self, model: Model | None = None) -> Lexicon | None:
        """Learned from all text but the test's, and from the training links; as `align` would with a trained model."""
        train = self.splits["train"]
        pairs = chain(pairs_of(train), pairs_of(self.splits["val"]), self.text)
        return Lexicon.train(pairs, gold=train) if model is None else lexicon_for(Aligner(model), pairs, gold=train)

    def train_batches(self) -> list[Examples]:
        return [Examples(*batch) for batch in enumerate(by_length(self.splits["train"], self.batch_size))]

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        return _Epochs(self.train_batches(), self.trainer, self.trainer.lightning_module.seed)  # type: ignore[arg-type]

    def _evaluation(self, split: str) -> DataLoader:
        gold = self.splits[split]
        groups = [gold[start : start + EVALUATION_PAIRS] for start in range(0, len(gold), EVALUATION_PAIRS)]
        return DataLoader([Examples(*group) for group in enumerate(groups)], batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return self._evaluation("val")

    def test_dataloader(self) -> DataLoader:
        return self._evaluation("test")

    def predict_dataloader(self) -> DataLoader:
        return self._evaluation("predict")
