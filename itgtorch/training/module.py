"""The LightningModule that fits a model to gold links."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, fields, replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule
from torch import Tensor

from itgtorch import losses
from itgtorch.aligner import storage
from itgtorch.aligner.aligner import Aligner, check_chart
from itgtorch.aligner.batch import Batch, Batcher
from itgtorch.aligner.encoder import full_name
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.model import Model, Output
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.shards import Shards
from itgtorch.aligner.users_classes import Entry, arguments_of, built, imported
from itgtorch.aligner.words import fold
from itgtorch.chart import BackendName
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments, total
from itgtorch.errors import InputError
from itgtorch.training.data import AlignmentData, Examples, pairs_of
from itgtorch.training.held_out import HeldOut
from itgtorch.training.losses import GoldLinks, logistic
from itgtorch.training.mira import MiraOptimizer
from itgtorch.training.self_labelling import self_labelled

REWARD = 12.0  # nats for a sure link: gold has mistakes, and a model that is surer than this overrules them
FromInit = Literal["init"]
FRESH = Settings(hidden=16, vectors=True)  # what "init" means where there is no starting model
NETWORK = "model.encoder.network."  # how the names of the encoder's published weights begin


def frequent_words(pairs: Sequence[SentencePair], count: int) -> list[str]:
    """The `count` commonest words of each side, among those seen three times or more."""
    sides = (Counter(fold(word) for words in side for word in words) for side in zip(*pairs, strict=True))
    return [word for side in sides for word, seen in side.most_common(count) if seen >= 3]


class AlignerModule(LightningModule):
    """A model and how to train it. Each setting that is left at "init" is taken from the starting model.

    Args:
        init: Weights to start from: "default" for the shipped ones, a model folder, a checkpoint, or null for none.
            Without `--ckpt_path`, `validate`, `test` and `predict` use this model as it is.
        features: Groups of link features: built-in names, or `module.Class` of a `Feature`, or its `class_path` and
            `init_args`.
        frequent_words: How many words of each language get weights of their own, alone and in pairs.
        hidden: Width of a hidden layer in the scorer; 0 keeps it log-linear.
        network: An `nn.Module` in the same way, built as `Class(features, 1, **init_args)`, to score links instead.
        blocks: Whether the grammar has terminals that link one word with two or three.
        grammar: The grammar of the loss and of k-best lists, or null to score each link on its own.
            The others are for comparison with LGFN: they are slower, and have no pruned chart.
        beam: Width of the pruned chart in nats, or null for the exact chart.
        refiner: Width of the second scorer; 0 for none.
        decode: The saved model's default decoder, which validation uses too.
        threshold: The probability over which the posterior decoder keeps a link. By default it is chosen on the
            held-out gold.
        encoder: "mbert", "labse", "xlmr", or a Hugging Face name or folder.
        layers: The encoder's layers that features read. By default four, up to two thirds of its depth.
        vectors: Whether the scorers also read the encoder's word vectors.
        finetune: Whether to train the encoder too.
        loss: The loss of the first scorer: "likelihood", "hinge", "mira", or a `class_path` with `init_args`.
        kbest: Parses that MIRA and the hinge compare with the target.
        mira_limit: MIRA's C, the most that its dual weights add up to.
        learning_rate: AdamW's peak rate, which falls linearly to 0 unless there is an `--lr_scheduler`.
        encoder_learning_rate: The same for the encoder.
        weight_decay: AdamW's.
        gate: The refiner passes over the links whose first logit is lower than this, which saves time.
        int8: Whether a frozen encoder runs in 8-bit integers on a CPU, in about half the time, and in half precision
            on CUDA.
        teacher: With `--data.self_labelled`, the model that labels the text: "mbert", "labse", "xlmr" or a model
            folder. By default it is `init`.
        backend: The chart's back end; "auto" suits the device. Neither the model nor a checkpoint stores it.
    """

    model: Model

    def __init__(
        self,
        init: str | None = "default",
        features: Sequence[Entry] | FromInit = "init",
        frequent_words: int = 50,
        hidden: int | FromInit = "init",
        network: Entry | None = "init",
        blocks: bool | FromInit = "init",
        grammar: Literal["lgfn", "btg", "lg", "hag", "liug", "init"] | None = "init",
        beam: float | FromInit | None = "init",
        refiner: int | FromInit = "init",
        decode: Literal["posterior", "viterbi", "init"] = "init",
        threshold: float | None = None,
        encoder: str | None = "init",
        layers: Sequence[int] = (),
        vectors: bool | FromInit = "init",
        finetune: bool = False,
        loss: Entry = "likelihood",
        kbest: int = 20,
        mira_limit: float = 0.1,
        learning_rate: float = 5e-3,
        encoder_learning_rate: float = 3e-5,
        weight_decay: float = 0.1,
        gate: float | FromInit = "init",
        int8: bool | FromInit = "init",
        teacher: str | None = None,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore="backend")
        self.backend = backend
        if finetune and loss == "mira":
            raise InputError("--model.finetune needs an encoder, and the likelihood or hinge loss")
        sizes = [size for size in (hidden, refiner, frequent_words, kbest - 1) if isinstance(size, int)]
        if min(sizes) < 0 or mira_limit <= 0 or not 0 <= (threshold or 0) <= 1:
            raise InputError("a size in --model is negative, kbest or mira_limit is 0, or threshold is outside 0 to 1")
        self.seed = torch.initial_seed() % 2**31
        self.lexicon: Lexicon | None = None
        self.make_optimizer: Callable[[Any], torch.optim.Optimizer] | None = None  # from parameter groups
        self.make_scheduler: Callable[[torch.optim.Optimizer], Any] | None = None
        self._results: dict[int, Any] = {}

    def setup(self, stage: str) -> None:
        if (precision := str(self.trainer.precision)).endswith("-true") and precision != "32-true":
            raise InputError(
                f"--trainer.precision {precision} would convert the scorers, which work in float32: "
                "give 32-true, or bf16-mixed or 16-mixed to speed up an encoder"
            )
        if hasattr(self, "model"):
            return
        if stage == "fit":
            data: AlignmentData = self.trainer.datamodule  # type: ignore[attr-defined]
            self.seed = self.trainer.strategy.broadcast(self.seed)
            if data.self_labelled > 0:
                data.splits["train"] = self_labelled(self._teacher(), data.text, data.self_labelled)
            model = self._new_model(data)
            self._adopt(model, data.lexicon(model if self.hparams["init"] else None))
        elif (start := self._starting_point()) is not None:
            self._adopt(start.model, start.lexicon)

    def _starting_point(self) -> Aligner | None:
        init, encoder = self.hparams["init"], self.hparams["encoder"]
        if init is None:
            return None
        return Aligner.load(init, encoder=encoder if init == "default" and encoder != "init" else None)

    def _teacher(self) -> Aligner:
        teacher = Aligner.load(self.hparams["teacher"]) if self.hparams["teacher"] else self._starting_point()
        if teacher is None:
            raise InputError("--data.self_labelled needs a model to label with: --model.init or --model.teacher")
        teacher.model.to(self.trainer.strategy.root_device).backend = self.backend
        return teacher

    def _new_model(self, data: AlignmentData) -> Model:
        start, pairs = self._starting_point(), pairs_of(data.splits["train"])
        known = start.model.settings if start else FRESH
        chosen = {each.name: self.hparams.get(each.name, "init") for each in fields(Settings)}
        chosen["threshold"] = "init" if chosen["threshold"] is None else chosen["threshold"]
        settings = storage.settings_from(asdict(known) | {name: own for name, own in chosen.items() if own != "init"})
        if self.hparams["finetune"] and settings.encoder is None:
            raise InputError("--model.finetune needs an encoder, and the likelihood or hinge loss")
        if settings.grammar is None and (self.hparams["loss"] != "likelihood" or settings.decode != "posterior"):
            raise InputError("with no grammar, the loss is the likelihood and the decoder the posterior")
        tags = {tag for pair in pairs for side in (pair.source_tags, pair.target_tags) for tag in side or ()}
        settings = replace(
            settings,
            encoder=settings.encoder and full_name(settings.encoder),
            words=tuple(dict.fromkeys([*known.words, *frequent_words(pairs, self.hparams["frequent_words"])])),
            tags=tuple(sorted({*known.tags, *tags})),
            dictionary=tuple(sorted({*known.dictionary, *data.dictionary})),
        )
        if settings.encoder != known.encoder:
            settings = replace(settings, adapter=0, encoder_digest=None)
        elif not settings.layers:
            settings = replace(settings, layers=known.layers)
        if self.hparams["finetune"] and self.hparams["int8"] == "init":  # it is trained in floats
            settings = replace(settings, int8=False)
        same_encoder = (settings.encoder, settings.layers) == (known.encoder, known.layers)
        model = Model(settings, start.model.encoder if start and same_encoder else None)
        if start:
            model.take_from(start.model)
        return model

    def _adopt(self, model: Model, lexicon: Lexicon | None) -> None:
        if self.hparams["finetune"] and model.encoder is not None:
            model.encoder.unfreeze()  # first, since a frozen encoder stays without dropout
        model.backend = self.backend
        self.model, self.lexicon = model.train(), lexicon
        self.loss = self._chosen_loss()
        self.average = copy.deepcopy(model.scorer).requires_grad_(False) if self.hparams["loss"] == "mira" else None

    @property
    def aligner(self) -> Aligner:
        """The model as it would be saved now. After MIRA, it has the average of the weights of all steps."""
        if not hasattr(self, "model"):
            raise InputError("there is no model yet: give --ckpt_path, or a model folder as --model.init")
        model = self.model
        if self.average is not None:
            model = copy.copy(model)
            model._modules = {**model._modules, "scorer": self.average}
        return Aligner(model, self.lexicon)

    def on_fit_start(self) -> None:
        check_chart(self.backend, self.model.settings.beam, self.device)
        if self.model.encoder is not None:
            splits = self.trainer.datamodule.splits  # type: ignore[attr-defined]
            sentences = (words for pair in pairs_of(splits["train"] + splits["val"]) for words in pair if words)
            self.model.encoder.cache(sentences, progress=self.trainer.progress_bar_callback is not None)

    def configure_callbacks(self) -> list[Callback]:
        return [HeldOut()]

    @property
    def held_out(self) -> list[Alignment]:
        return self.trainer.datamodule.splits["val"]  # type: ignore[attr-defined]

    def trained_weights(self) -> dict[str, Tensor]:
        """A copy, on the host, of all that training can change."""
        weights = self.state_dict(keep_vars=True).items()
        return {
            name: weight.detach().to("cpu", copy=True)
            for name, weight in weights
            if weight.requires_grad or not name.startswith(NETWORK)
        }

    def batch_of(self, examples: Examples) -> Batch:
        lexicon = self.lexicon if examples.lexicon is None else examples.lexicon
        assert lexicon is not None
        return Batcher(examples.pairs, lexicon, self.model.settings).batch(np.arange(len(examples.pairs)))

    def training_step(self, examples: Examples, _index: int) -> Tensor:
        # Dropout follows from the seed and the step alone, so a resumed run repeats it.
        place = self.seed, self.current_epoch, examples.index
        torch.manual_seed(int(np.random.SeedSequence(place).generate_state(1)[0]))
        batch = self.batch_of(examples)
        loss = reduce(torch.add, self._losses(self.model(batch.to(self.device)), examples.gold)).mean()
        self.log("train_loss", loss, prog_bar=True, batch_size=len(examples.pairs))
        if self.trainer.world_size > 1:  # DDP waits for a gradient of every parameter, used or not
            loss = loss + 0 * sum(weight.flatten()[0] for weight in self.model.parameters() if weight.requires_grad)
        return loss

    def _losses(self, output: Output, alignments: Sequence[Alignment]) -> Iterator[Tensor]:
        mask = output.inputs.batch.mask
        gold = GoldLinks.of(alignments, mask)
        if output.distribution is None:
            yield logistic(output.potentials.link, gold, mask)
        else:
            yield self.loss(output.distribution, *gold)
        if self.model.refiner is not None:
            yield logistic(torch.stack(self.model.refine(output)), gold, mask).sum(0)

    def _chosen_loss(self) -> Callable[..., Tensor]:
        entry, k = self.hparams["loss"], self.hparams["kbest"]
        if entry == "likelihood":
            return partial(losses.likelihood, reward=REWARD)
        if entry == "hinge":
            return partial(losses.hinge, k=k)
        if entry == "mira":
            return partial(
                losses.mira, k=k, parameters=list(self.model.scorer.parameters()), limit=self.hparams["mira_limit"]
            )
        found = imported(entry, names="likelihood, hinge, mira")
        return built(found, entry) if isinstance(found, type) else partial(found, **arguments_of(entry))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        steps = self.global_step + 1
        super().optimizer_step(*args, **kwargs)
        if self.average is not None:
            for mean, weight in zip(self.average.parameters(), self.model.scorer.parameters(), strict=True):
                mean.lerp_(weight.detach(), 1 / steps)

    def configure_optimizers(self) -> Any:
        model, options = self.model, {"lr": self.hparams["learning_rate"], "weight_decay": self.hparams["weight_decay"]}
        # A fused step is a few launches for all weights. Lightning cannot clip its gradients under 16-mixed.
        fused = self.device.type not in ("cpu", "mps") and self.trainer.precision != "16-mixed"
        options |= {"fused": True} if fused else {"foreach": True}
        groups: list[dict[str, Any]] = [] if model.refiner is None else [{"params": model.refiner.parameters()}]
        users = [
            *model.feature_modules.parameters(),
            *(self.loss.parameters() if isinstance(self.loss, torch.nn.Module) else ()),
        ]
        groups += [{"params": users}] if users else []
        if model.encoder is not None and model.encoder.trainable:
            tuned = [weight for weight in model.encoder.parameters() if weight.requires_grad]
            groups.append({"params": tuned, "lr": self.hparams["encoder_learning_rate"]})
        if self.average is not None:
            optimizer: torch.optim.Optimizer = MiraOptimizer(model.scorer.parameters(), groups, **options)
        else:
            make = self.make_optimizer or partial(torch.optim.AdamW, **options)
            optimizer = make([{"params": model.scorer.parameters()}, *groups])
        if self.make_scheduler is not None:
            scheduler = self.make_scheduler(optimizer)
            plan = {"scheduler": scheduler, "interval": "epoch"}
            if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                plan["monitor"] = getattr(scheduler, "monitor", "val_aer")
            return {"optimizer": optimizer, "lr_scheduler": plan}
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else float("inf")
        rise = min(0.05 * steps, 100) + 1
        rate = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(min((step + 1) / rise, 1 - step / steps), 0)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}

    def predict_step(self, examples: Examples, _index: int) -> list[Alignment]:
        self._results[examples.index] = self.aligner.align(examples.pairs)
        return self._results[examples.index]

    def validation_step(self, examples: Examples, _index: int) -> None:
        self._results[examples.index] = score_alignments(examples.gold, self.aligner.align(examples.pairs))

    def test_step(self, examples: Examples, index: int) -> None:
        self.validation_step(examples, index)

    def on_validation_start(self) -> None:
        self._results = {}

    def on_test_start(self) -> None:
        self._results = {}

    def on_predict_start(self) -> None:
        self._results = {}

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def results(self) -> list[Any]:
        """Take every process's results, in order of batch. The distributed sampler repeats some; each counts once."""
        parts = Shards(self.global_rank, self.trainer.world_size).gather(self._results)
        merged, self._results = {index: result for part in parts for index, result in part.items()}, {}
        return [merged[index] for index in sorted(merged)]

    def _log_scores(self, split: str) -> None:
        scores = total(self.results())
        for name, value in scores.as_dict().items():
            self.log(f"{split}_{name}", value, prog_bar=name == "aer", sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arrays = {} if self.lexicon is None else to_arrays(self.lexicon)
        encoder = self.model.encoder
        checkpoint["itgtorch"] = {
            "format_version": storage.FORMAT_VERSION,
            "settings": asdict(self.model.settings),
            "lexicon": {name: torch.from_numpy(array) for name, array in arrays.items()},
            "seed": self.seed,
            "tuned": encoder is not None and encoder.tuned,
        }
        if not checkpoint["itgtorch"]["tuned"]:  # a frozen encoder is found again by its name
            weights = checkpoint["state_dict"].items()
            checkpoint["state_dict"] = {name: w for name, w in weights if not name.startswith(NETWORK)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("itgtorch", {})
        storage.check_version(stored.get("format_version"), "the checkpoint")
        arrays = {name: tensor.cpu().numpy() for name, tensor in stored["lexicon"].items()}
        settings = storage.settings_from(stored["settings"])
        storage.check_users_code(settings, "the checkpoint")
        self._adopt(Model(settings), from_arrays(arrays) if arrays else None)
        if self.model.encoder is not None:
            self.model.encoder.tuned |= stored["tuned"]
        self.seed = stored["seed"]
        frozen = {name: w for name, w in self.state_dict().items() if name.startswith(NETWORK)}
        checkpoint["state_dict"] = frozen | checkpoint["state_dict"]
