"""The Lightning CLI."""

import logging
import warnings
from functools import partial
from pathlib import Path
from pickle import UnpicklingError

import torch
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI, instantiate_class
from torch.optim import Optimizer

from itgtorch.aligner.aligner import check_device
from itgtorch.aligner.storage import check_destination
from itgtorch.corpus.output import check_output, open_output
from itgtorch.errors import InputError
from itgtorch.training.data import AlignmentData
from itgtorch.training.module import AlignerModule

CONFIGS = Path(__file__).parent / "configs"
EXAMPLE = """example: itgtorch fit --config neural --data.train gold.tsv --output model

--config is a file, or a shipped one by name: paper, statistical, neural, finetune, unsupervised."""


def _shipped(name: str) -> str:
    """A shipped config for `neural`, `neural.yaml` or `configs/neural.yaml`, unless there is such a file here."""
    path = Path(name)
    shipped = CONFIGS / f"{name.removeprefix('configs/').removesuffix('.yaml')}.yaml"
    if path.is_file():
        try:
            path.read_text("utf-8")
        except UnicodeDecodeError:  # as from `--print_config > FILE` in Windows PowerShell
            raise InputError(f"{name}: a config must be saved as UTF-8") from None
    return str(shipped) if not path.is_file() and not path.is_absolute() and shipped.is_file() else name


def _with_shipped_configs(arguments: list[str]) -> list[str]:
    words = [word for each in arguments for word in (each.split("=", 1) if each.startswith("--config=") else [each])]
    return [
        _shipped(word) if flag in ("--config", "-c") else word for flag, word in zip(["", *words], words, strict=False)
    ]


def _not_an_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: For seamless cloud" not in record.getMessage()


class AlignerCLI(LightningCLI):
    """Adds `--output`: the model folder of `fit`, and the links of `predict`."""

    def __init__(self, arguments: list[str]) -> None:
        logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(_not_an_advertisement)
        with warnings.catch_warnings():
            # Batches are lists already in memory, and a gold set is small.
            for message in (
                "does not have many workers",
                "number of training batches",
                "args parameter",
                "eval mode",
                "tensorboardX",
                "LeafSpec",
                "dataloader is not resumable",
                "Total length of",
            ):
                warnings.filterwarnings("ignore", f"(?s).*{message}")
            super().__init__(
                AlignerModule,
                AlignmentData,
                args=_with_shipped_configs(arguments),
                seed_everything_default=0,
                auto_configure_optimizers=False,  # it would ask for the weights before the data has shaped them
                trainer_defaults={"max_epochs": 10, "devices": 1, "num_sanity_val_steps": 0},
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"fit": {"epilog": EXAMPLE}},
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args((Optimizer,))
        parser.add_argument("--output", type=str | None, help="fit: the model folder. predict: the file of links.")

    def _parse_ckpt_path(self) -> None:
        try:
            super()._parse_ckpt_path()
        except (UnpicklingError, RuntimeError, EOFError, IndexError, KeyError, ValueError, AttributeError) as error:
            path = self.config[self.config.subcommand].ckpt_path
            raise InputError(f"{path} is not a checkpoint, or is damaged ({type(error).__name__})") from error

    def before_instantiate_classes(self) -> None:
        config = self.config[self.config.subcommand]
        self.output = config.output
        if (accelerator := config.trainer.accelerator) in ("gpu", "cuda", "mps"):  # "gpu" is either, to Lightning
            check_device(
                ("mps" if torch.backends.mps.is_available() else "cuda") if accelerator == "gpu" else accelerator
            )
        if config.ckpt_path not in (None, "last", "best") and "://" not in str(config.ckpt_path):
            Path(config.ckpt_path).stat()  # before the lexicon and the encoder take their time
        if self.config.subcommand == "fit" and self.output:
            check_destination(Path(self.output))
        if self.config.subcommand == "predict":
            text = config.data.predict
            check_output(self.output, text if isinstance(text, list) else [text])
            if not self.output:  # Lightning draws its bar on standard output, where the links go
                config.trainer.enable_progress_bar = False

    def before_fit(self) -> None:
        if chosen := self.config.fit.get("optimizer"):
            if self.model.hparams["loss"] == "mira":
                raise InputError("MIRA makes its own updates; for another --optimizer use --model.loss hinge")
            self.model.make_optimizer = partial(instantiate_class, init=chosen.as_dict())

    def after_fit(self) -> None:
        if self.output and self.trainer.is_global_zero:
            self.model.aligner.save(self.output)

    def after_predict(self) -> None:
        batches = self.model.results()
        if self.trainer.is_global_zero:
            with open_output(self.output) as stream:
                stream.writelines(f"{alignment}\n" for batch in batches for alignment in batch)
