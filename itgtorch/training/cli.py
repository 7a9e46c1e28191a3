"""The Lightning CLI."""

import logging
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI, instantiate_class
from torch.optim import Optimizer

from itgtorch.aligner.aligner import check_device
from itgtorch.aligner.checkpoints import read_checkpoint
from itgtorch.aligner.storage import check_destination
from itgtorch.corpus.output import check_output, open_output
from itgtorch.errors import InputError
from itgtorch.training.data import AlignmentData
from itgtorch.training.devices import torchrun_options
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


def _names_a_model_class(arguments: list[str]) -> bool:
    """Whether an option, a config or the checkpoint gives the model's class. Only then do its settings go under
    `init_args`, so that `--help` and `--print_config` otherwise list them plainly."""
    configs: list[Any] = []
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = word.partition("=")
        value = value if equals else following
        if flag.startswith(("--model.class_path", "--model.init_args", "--model.help")):
            return True
        if flag in ("--config", "-c") and isinstance(config := _parsed(value), dict):
            configs += [config, *config.values()]  # it may have a section for each command
        elif flag in ("--model", "--ckpt_path"):
            configs.append({flag[2:]: value})
    return any(_has_model_class(config) for config in configs if isinstance(config, dict))


def _has_model_class(config: dict[str, Any]) -> bool:
    model, path = config.get("model"), Path(str(config.get("ckpt_path")))
    model = _parsed(model) if isinstance(model, str) else model
    if isinstance(model, str) or (isinstance(model, dict) and model.keys() & {"class_path", "init_args"}):
        return True
    return (
        "ckpt_path" in config and path.is_file() and "_class_path" in read_checkpoint(path).get("hyper_parameters", {})
    )


def _parsed(value: str) -> Any:
    """YAML from a file or from the option itself. Any fault in it is left for the parser to report."""
    with suppress(OSError, ValueError):
        if Path(value).is_file():
            value = Path(value).read_text("utf-8")
    with suppress(yaml.YAMLError):
        return yaml.safe_load(value)
    return None


def _not_an_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: For seamless cloud" not in record.getMessage()


class AlignerCLI(LightningCLI):
    """Adds `--output`: the model folder of `fit`, and the links of `predict`."""

    def __init__(self, arguments: list[str]) -> None:
        logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(_not_an_advertisement)
        arguments = self._arguments = _with_shipped_configs(arguments)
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
                args=arguments,
                subclass_mode_model=_names_a_model_class(arguments),
                seed_everything_default=0,
                auto_configure_optimizers=False,  # it would ask for the weights before the data has shaped them
                trainer_defaults={"max_epochs": 10, "devices": 1, "num_sanity_val_steps": 0},
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"fit": {"epilog": EXAMPLE}} if "fit" in self.subcommands() else {},
            )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that is asked for, if it comes first, since each one's parser is slow to build."""
        known = LightningCLI.subcommands()
        return {name: known[name] for name in self._arguments[:1] if name in known} or known

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args()
        if self.subclass_mode_model:  # so that settings may come before the class is named
            parser.set_defaults({"model": {"class_path": f"{AlignerModule.__module__}.{AlignerModule.__name__}"}})
        parser.add_argument("--output", type=str | None, help="fit: the model folder. predict: the file of links.")

    def _parse_ckpt_path(self) -> None:
        path = self.config[self.config.subcommand].get("ckpt_path")
        if path and Path(path).is_file():
            read_checkpoint(Path(path))  # for its clear errors
        super()._parse_ckpt_path()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config[self.config.subcommand].trainer
        return super().instantiate_trainer(
            **torchrun_options(given.accelerator, given.strategy, given.devices) | kwargs
        )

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
        def maker(option: str) -> Any:
            chosen = self.config.fit.get(option)
            if chosen and self.model.hparams["loss"] == "mira":
                raise InputError(f"MIRA makes its own updates; for another --{option} use --model.loss hinge")
            return partial(instantiate_class, init=chosen.as_dict()) if chosen else None

        self.model.make_optimizer = maker("optimizer") or self.model.make_optimizer
        self.model.make_scheduler = maker("lr_scheduler") or self.model.make_scheduler

    def after_fit(self) -> None:
        if self.output and self.trainer.is_global_zero:
            self.model.aligner.save(self.output)

    def after_predict(self) -> None:
        batches = self.model.results()
        if self.trainer.is_global_zero:
            with open_output(self.output) as stream:
                stream.writelines(f"{alignment}\n" for batch in batches for alignment in batch)
