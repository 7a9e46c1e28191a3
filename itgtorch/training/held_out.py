"""What `fit` does with the held-out gold: choose the threshold and the best epoch, and say whether it has helped."""

import logging
from dataclasses import replace
from math import inf
from typing import Any, Protocol

import numpy as np
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import Tensor

from itgtorch.aligner.aligner import Aligner
from itgtorch.aligner.model import Model
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.metrics import score_alignments
from itgtorch.training.data import pairs_of

THRESHOLDS = np.arange(10, 81, 2) / 100
# AER rises about so much with the square of a threshold's distance from the best one. That prior counts as so many
# gold links, so that a few held-out pairs cannot move the threshold far.
CURVATURE, PRIOR_LINKS = 25.0, 1000


class Trained(Protocol):
    """What this file uses of `AlignerModule`."""

    model: Model
    aligner: Aligner
    held_out: list[Alignment]
    hparams: dict[str, Any]
    global_step: int

    def trained_weights(self) -> dict[str, Tensor]: ...

    def load_state_dict(self, weights: dict[str, Tensor], strict: bool) -> object: ...


def best_threshold(aligner: Aligner, gold: list[Alignment], start: float) -> float:
    found = aligner.align(pairs_of(gold), threshold=THRESHOLDS[0])

    def cost(threshold: float) -> float:
        kept = [Alignment([link for link, p in (each.probabilities or {}).items() if p > threshold]) for each in found]
        scores = score_alignments(gold, kept)
        return scores.aer * scores.sure + CURVATURE * PRIOR_LINKS * (threshold - start) ** 2

    return float(min([start, *THRESHOLDS], key=cost))


class HeldOut(Callback):
    """Chooses the threshold before each validation, and ends training with the weights of the best one.

    Checkpoints store its state as plain values and tensors, so that a resumed run makes the same choice.
    """

    STORED = "start_threshold", "start_aer", "validated_step", "best", "last_weights"

    def __init__(self) -> None:
        self.start_threshold: float | None = None
        self.start_aer: float | None = None
        self.validated_step = self.saved_step = -1
        self.best: dict[str, Any] = {"aer": inf, "step": -1}  # and its epoch, threshold and weights
        self.last_weights: dict[str, Tensor] | None = None  # while the module holds the best ones in their place

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STORED}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_save_checkpoint(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        self.saved_step = trainer.global_step

    def on_train_start(self, trainer: Trainer, module: Trained) -> None:  # type: ignore[override]
        if self.start_threshold is None:
            self.start_threshold = module.model.settings.threshold
        if self.last_weights is not None:  # a finished run is given more epochs
            module.load_state_dict(self.last_weights, strict=False)
            self.last_weights = None
        if module.hparams["init"] is not None and trainer.global_step == 0 and module.held_out:
            self.start_aer = _aer(module)

    def on_validation_start(self, trainer: Trainer, module: Trained) -> None:  # type: ignore[override]
        if _is_training(trainer):
            self._choose_threshold(module)

    def on_validation_end(self, trainer: Trainer, module: Trained) -> None:  # type: ignore[override]
        if _is_training(trainer) and "val_aer" in trainer.callback_metrics:
            self._keep_if_best(module, float(trainer.callback_metrics["val_aer"]), trainer.current_epoch)

    def on_train_end(self, trainer: Trainer, module: Trained) -> None:  # type: ignore[override]
        if not module.held_out:
            return
        validated = self.validated_step == trainer.global_step
        if not validated:
            self._choose_threshold(module)
            self._keep_if_best(module, _aer(module), trainer.current_epoch - 1)
        if self.best["step"] != trainer.global_step:
            self.last_weights = module.trained_weights()
            module.load_state_dict(self.best["weights"], strict=False)
            _set_threshold(module, self.best["threshold"])
        if self.saved_step == trainer.global_step and (self.last_weights is not None or not validated):
            _rewrite_latest_checkpoints(trainer)
        if trainer.is_global_zero:
            self._report(len(module.held_out))

    def _choose_threshold(self, module: Trained) -> None:
        if module.hparams["threshold"] is None and module.model.settings.decode == "posterior":
            start = module.model.settings.threshold if self.start_threshold is None else self.start_threshold
            _set_threshold(module, best_threshold(module.aligner, module.held_out, start))

    def _keep_if_best(self, module: Trained, aer: float, epoch: int) -> None:
        """In a tie, the later weights win."""
        self.validated_step = module.global_step
        if aer <= self.best["aer"]:
            self.best = {"aer": aer, "step": module.global_step, "epoch": epoch}
            self.best |= {"threshold": module.model.settings.threshold, "weights": module.trained_weights()}

    def _report(self, pairs: int) -> None:
        log, best = logging.getLogger("itgtorch"), self.best
        before = "" if self.start_aer is None else f"{self.start_aer:.2f} before and "
        message = "AER on %d held-out pairs: %s%.2f after, at a threshold of %g; the best was epoch %d"
        log.info(message, pairs, before, best["aer"], best["threshold"], best["epoch"])
        if self.start_aer is not None and best["aer"] > self.start_aer + 1e-4:  # the logged AER is a float32
            log.warning("the fitted model is worse on them than its starting model: give more gold or a lower rate")


def _is_training(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def _aer(module: Trained) -> float:
    return float(score_alignments(module.held_out, module.aligner.align(pairs_of(module.held_out))).aer)


def _set_threshold(module: Trained, threshold: float) -> None:
    module.model.settings = replace(module.model.settings, threshold=threshold)


def _rewrite_latest_checkpoints(trainer: Trainer) -> None:
    """Those that stand for the run's latest state, and not those that are kept for each epoch or by a metric."""
    for saver in trainer.checkpoint_callbacks:
        if isinstance(saver, ModelCheckpoint):
            if saver.monitor is None and saver.save_top_k == 1 and saver.best_model_path:
                trainer.save_checkpoint(saver.best_model_path, saver.save_weights_only)
            if saver.save_last is True and saver.last_model_path:
                trainer.save_checkpoint(saver.last_model_path, saver.save_weights_only)
