"""Fitting a shipped config to gold that is already in memory."""

import logging
import warnings
from collections.abc import Sequence

import yaml
from pytorch_lightning import Callback, Trainer, seed_everything

from itgtorch.aligner.aligner import Aligner
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments
from itgtorch.training.cli import CONFIGS
from itgtorch.training.data import AlignmentData, pairs_of
from itgtorch.training.module import AlignerModule


class InMemory(AlignmentData):
    """As `--data.train` alone would have it: a tenth of `gold` is held out."""

    def __init__(self, gold: list[Alignment], text: Sequence[SentencePair] = (), **options: object) -> None:
        super().__init__(**options)
        self.splits["train"], self.text = gold, text
        if self.self_labelled:
            self.splits["val"] = []
        else:
            self.prepare_training()


def run(
    module: AlignerModule,
    data: AlignmentData,
    epochs: int,
    callbacks: Sequence[Callback] = (),
    accelerator: str = "cpu",
    devices: int | list[int] = 1,
) -> Aligner:
    """Train without logs, checkpoints or progress bars. As in `fit`, any held-out gold chooses the epoch."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    validation = {"num_sanity_val_steps": 0, "limit_val_batches": None if data.splits.get("val") else 0}
    trainer = Trainer(
        accelerator=accelerator, devices=devices, max_epochs=epochs, callbacks=list(callbacks), **validation, **quiet
    )
    trainer.fit(module, data)
    return module.aligner


def fit(
    config: str,
    gold: list[Alignment],
    text: Sequence[SentencePair] = (),
    *,
    epochs: int | None = None,
    data: dict[str, object] | None = None,
    callbacks: Sequence[Callback] = (),
    seed: int | None = None,
    holder: type[InMemory] = InMemory,
    **changes: object,
) -> Aligner:
    """`changes` and `data` override the config's `model` and `data` sections."""
    recipe = yaml.safe_load((CONFIGS / f"{config}.yaml").read_text())
    seed_everything(recipe["seed_everything"] if seed is None else seed, verbose=False)
    module = AlignerModule(**recipe["model"] | changes)
    examples = holder(gold, text, **recipe.get("data", {}) | (data or {}))
    return run(module, examples, epochs or recipe["trainer"]["max_epochs"], callbacks)


def aer(aligner: Aligner, gold: list[Alignment], decode: str | None = None) -> float:
    return score_alignments(gold, aligner.align(pairs_of(gold), decode=decode)).aer
