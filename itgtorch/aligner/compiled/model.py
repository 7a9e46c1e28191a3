"""Taking a batch through the first kernel, the chart and the second."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from itgtorch._numba.workers import borrowed_memory
from itgtorch.aligner import batch as batches
from itgtorch.aligner.compiled.features import GROUPS, Evidence, Words
from itgtorch.aligner.compiled.refiner import refine
from itgtorch.aligner.compiled.scorer import Scored, block_size, score
from itgtorch.aligner.compiled.weights import refiner_weights, scorer_weights
from itgtorch.aligner.decoding import Probabilities
from itgtorch.aligner.model import Model
from itgtorch.chart import ScoreArrays, expected_terminals

CPU = torch.device("cpu")


def can_compile(model: Model) -> bool:
    """Whether the kernels have all that the model needs. They leave its faults, such as a NaN, for torch to report."""
    settings = model.settings
    extras = settings.encoder, settings.network, settings.tags, settings.dictionary, set(settings.features) - {*GROUPS}
    return (
        not any(extras)
        and None not in (settings.grammar, model.refiner)
        and all(w.device == CPU and w.dtype == torch.float32 and w.isfinite().all() for w in model.parameters())
    )


def _as_arrays(words: batches.Words) -> Words:
    fields = (getattr(words, name) for name in Words._fields)
    return Words._make(field.numpy() if isinstance(field, torch.Tensor) else field for field in fields)


class CompiledModel:
    """A copy of a model's weights as they are now."""

    def __init__(self, model: Model) -> None:
        assert model.refiner is not None
        self.scorer, self.refiner = scorer_weights(model.scorer), refiner_weights(model.refiner)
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
        evidence = Evidence(sides, batch.statistics.numpy(), batch.spelling.numpy(), batch.class_lifts.numpy())
        bias = self.scorer.rules @ np.array([1, 4 * source.disorder - 1], np.float32)
        scores, sizes = self._blank_scores(source, target, bias), block_size(source.lengths, target.lengths)
        ends = sizes.cumsum()
        with borrowed_memory(4 * int(ends[-1])) as block:
            scored = Scored(scores, (source.frequent, target.frequent), block.view(np.float32), ends - sizes)
            score(self.scorer, bias, evidence, scored)
            yield scored

    def _blank_scores(self, source: Words, target: Words, bias: np.ndarray) -> ScoreArrays:
        (pairs, rows), columns = source.frequent.shape, target.frequent.shape[1]
        terminals = np.full((pairs, len(self.shapes), rows, columns), -np.inf, np.float32)
        nulls = (np.zeros((pairs, size), np.float32) for size in (rows, columns))
        return ScoreArrays._make((terminals, *nulls, *bias[1:3].tolist(), source.lengths, target.lengths, self.shapes))


class Compiler:
    """Keeps the `CompiledModel` of a model for as long as that stays the same."""

    def __init__(self) -> None:
        self._latest: tuple[list[torch.Tensor], Any, CompiledModel | None] = [], None, None

    def __call__(self, model: Model) -> CompiledModel | None:
        """None for a model that the kernels cannot run."""
        weights, state, compiled = self._latest
        if state != _state(model, weights):
            weights, compiled = list(model.parameters()), CompiledModel(model) if can_compile(model) else None
            self._latest = weights, _state(model, weights), compiled
        return compiled


def _state(model: Model, weights: list[torch.Tensor]) -> Any:
    """A change in place raises a tensor's version, and `Module.to` gives every weight other memory."""
    versions = [weight._version for weight in weights] if weights and not weights[0].is_inference() else None
    return model, model.settings, model.backend, versions, [weight.data_ptr() for weight in weights[:1]]
