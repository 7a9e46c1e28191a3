"""Taking a batch through the first kernel, the chart and the second."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules import module as module_hooks

from itgtorch._numba.workers import borrowed_memory
from itgtorch.aligner import batch as batches
from itgtorch.aligner.compiled.features import GROUPS, BatchArrays, WordArrays
from itgtorch.aligner.compiled.refiner import refine
from itgtorch.aligner.compiled.scorer import Scored, block_size, score
from itgtorch.aligner.compiled.weights import refiner_weights, scorer_weights
from itgtorch.aligner.decoding import Probabilities
from itgtorch.aligner.features import BUILT_IN, planes_of
from itgtorch.aligner.layers import Named, WordLayer
from itgtorch.aligner.model import Model
from itgtorch.aligner.refiner import Exchange, Refiner
from itgtorch.aligner.scorer import HiddenLayer, Scorer
from itgtorch.chart import ScoreArrays, expected_terminals
from itgtorch.errors import InputError

CPU = torch.device("cpu")
KNOWN_MODULES = (Model, Scorer, HiddenLayer, Refiner, Exchange, Named, WordLayer, nn.Linear, nn.ModuleList)
KNOWN_FEATURES = tuple(BUILT_IN[group] for group in GROUPS)


def why_not_compiled(model: Model) -> str | None:
    """None only if the kernels are sure to give what the modules would. They leave a NaN for torch to report."""
    settings = model.settings
    if settings.encoder or settings.network or settings.tags or None in (settings.grammar, model.refiner):
        return "it has an encoder, a network or tags, or lacks the grammar or the refiner"
    if module_hooks._global_forward_hooks or module_hooks._global_forward_pre_hooks:
        return "all modules have a forward hook"
    for name, module in model.named_modules():
        if name.startswith("feature_modules."):  # torch runs those in any case
            continue
        if type(module) not in KNOWN_MODULES or not vars(module).keys().isdisjoint(
            vars(type(module)).keys() - {"training"}
        ):
            return f"{name or 'the model'} is a {type(module).__name__} with code of your own"
        if module._forward_hooks or module._forward_pre_hooks:
            return f"{name or 'the model'} has a forward hook"
        if any(w is not None and (w.device != CPU or w.dtype != torch.float32) for w in module._parameters.values()):
            return "its weights are not float32 on the CPU"
    return None


def _as_arrays(words: batches.Words) -> WordArrays:
    fields = (getattr(words, name) for name in WordArrays._fields)
    return WordArrays._make(field.numpy() if isinstance(field, torch.Tensor) else field for field in fields)


class CompiledModel:
    """A copy of a model's weights as they are now."""

    def __init__(self, model: Model) -> None:
        assert model.refiner is not None
        self.extra = [feature for feature in model.features if type(feature) not in KNOWN_FEATURES]
        names = [name for feature in self.extra for name in feature.names]
        self.scorer = scorer_weights(model.scorer, model.refiner.gate_links, names)
        self.refiner = refiner_weights(model.refiner, names)
        self.shapes = np.array([(1, 1), *model.scorer.shapes])
        self.backend, self.beam = model.backend, model.settings.beam

    def __call__(self, batch: batches.Batch) -> Probabilities:
        with self.scored(batch) as scored:
            counts, exact = expected_terminals(scored.scores, self.backend, self.beam)
            logits = np.full(counts[:, 0].shape, -np.inf, np.float32)
            refine(self.refiner, scored, counts, logits)
        return Probabilities(batch.pairs, torch.from_numpy(logits).sigmoid_().numpy(), exact)

    @contextmanager
    def scored(self, batch: batches.Batch) -> Iterator[Scored]:
        source, target = sides = _as_arrays(batch.source), _as_arrays(batch.target)
        bias = self.scorer.rules @ np.array([1, 4 * source.disorder - 1], np.float32)
        extra = planes_of(self.extra, batch).contiguous().numpy(force=True)
        if not np.isfinite(extra).all():
            raise InputError(f"a feature of {', '.join(type(each).__name__ for each in self.extra)} is NaN or infinite")
        arrays = BatchArrays(sides, batch.statistics.numpy(), batch.spelling.numpy(), batch.class_lifts.numpy(), extra)
        scores, sizes = self._blank_scores(source, target, bias), block_size(source.lengths, target.lengths)
        ends = sizes.cumsum()
        with borrowed_memory(4 * int(ends[-1])) as block:
            scored = Scored(scores, arrays, block.view(np.float32), ends - sizes)
            score(self.scorer, bias, scored)
            yield scored

    def _blank_scores(self, source: WordArrays, target: WordArrays, bias: np.ndarray) -> ScoreArrays:
        (pairs, rows), columns = source.frequent.shape, target.frequent.shape[1]
        terminals = np.full((pairs, len(self.shapes), rows, columns), -np.inf, np.float32)
        nulls = (np.zeros((pairs, size), np.float32) for size in (rows, columns))
        rules = (np.full((pairs, 1, 1), score, np.float32) for score in bias[1:3])
        unlinked = np.zeros(pairs, np.float32)
        return ScoreArrays._make((terminals, *nulls, *rules, unlinked, source.lengths, target.lengths, self.shapes))


class Compiler:
    """Caches the `CompiledModel` of a model until the model changes."""

    def __init__(self) -> None:
        self._state: Any = None
        self._compiled: CompiledModel | None = None
        self._said: str | None = None

    def __call__(self, model: Model) -> CompiledModel | None:
        """None for a model that the kernels cannot run. Weights can change in place, so all are compared."""
        if reason := why_not_compiled(model):
            if reason != self._said and model.encoder is None and model.device == CPU:
                logging.getLogger("itgtorch").info("the model runs in torch, not in the compiled networks: %s", reason)
            self._said = reason
            return None
        assert model.refiner is not None
        weights = np.concatenate([weight.detach().numpy().ravel() for weight in model.parameters()])
        state = (
            model.settings,
            model.backend,
            [*model.features],
            model.scorer.shapes,
            model.refiner.lowest_gate,
            weights.tobytes(),
        )
        if state != self._state:
            self._state, self._compiled = state, CompiledModel(model) if np.isfinite(weights).all() else None
        return self._compiled
