"""A model's weights as the arrays that the kernels read. A feature that the model lacks has weights of zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from itgtorch.aligner.compiled.features import LINK_NAMES, WORD_NAMES
from itgtorch.aligner.compiled.planes import UNITS_AT_ONCE
from itgtorch.aligner.layers import Named, WordLayer
from itgtorch.aligner.refiner import GATE_BIAS, POSTERIOR_FEATURES, Refiner, context_names
from itgtorch.aligner.scorer import Scorer


class ScorerWeights(NamedTuple):
    """A layer is as `linear` takes it. The units of these are three outputs, and then those of the hidden layer.

    `links` has one more, for the refiner's gate.
    """

    links: np.ndarray
    sides: np.ndarray  # [side, ...]
    own: np.ndarray  # [side, frequent word, unit]
    out: np.ndarray  # [hidden unit, 3]
    word_pairs: np.ndarray
    rules: np.ndarray


class RefinerWeights(NamedTuple):
    gate: np.ndarray  # the weights of the POSTERIOR_FEATURES, and the bias
    links: np.ndarray  # it reads the built-in link features, the user's, and the POSTERIOR_FEATURES
    sides: np.ndarray  # their units are the gate, and then the state's
    own: np.ndarray
    send: np.ndarray  # [round, ...]
    receive: np.ndarray
    out: np.ndarray
    lowest_gate: float


def _array(weight: Tensor) -> np.ndarray:
    return weight.numpy(force=True).copy()


def _rows(layer: Named, names: Sequence[str]) -> np.ndarray:
    own, none = dict(zip(layer.rows, _array(layer.weight), strict=True)), np.zeros(len(layer.columns), np.float32)
    return np.array([own.get(name, none) for name in names], np.float32).reshape(len(names), len(none))


def _layer(weights: np.ndarray, bias: np.ndarray | float = 0.0) -> np.ndarray:
    inputs, units = weights.shape
    packed = np.zeros((inputs + 1, units + -units % UNITS_AT_ONCE), np.float32)
    packed[:-1, :units], packed[-1, :units] = weights, bias
    return packed


def _linear(layer: nn.Linear) -> np.ndarray:
    return _layer(_array(layer.weight).T, _array(layer.bias))


def _sides(sides: Sequence[Sequence[WordLayer]], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each side's layers as one. No word has a tag."""
    features = [_layer(np.hstack([_rows(layer.features, names) for layer in side])) for side in sides]
    own = [np.hstack([_array(layer.words.weight + layer.tags.weight[0]) for layer in side]) for side in sides]
    return np.array(features), np.array(own)


def _link_rows(layer: Named, extra: Sequence[str]) -> np.ndarray:
    """In the order of a pair's planes. A feature of the user's may have the name of one that the model lacks."""
    built_in = _rows(layer, ["" if name in extra else name for name in LINK_NAMES])
    return np.vstack([built_in, _rows(layer, extra)])


def scorer_weights(scorer: Scorer, gate: Named, extra: Sequence[str]) -> ScorerWeights:
    links, sides, out = [scorer.links], [[scorer.source], [scorer.target]], np.zeros((0, 3), np.float32)
    if (hidden := scorer.hidden) is not None:
        links, out = [*links, hidden.links], _array(hidden.out.weight)
        sides = [[*side, layer] for side, layer in zip(sides, hidden.sides, strict=True)]  # type: ignore[list-item]
    return ScorerWeights(
        _layer(np.hstack([_link_rows(layer, extra) for layer in (*links, gate)])),
        *_sides(sides, WORD_NAMES),
        out,
        _array(scorer.word_pairs.weight),
        _array(scorer.rules.weight),
    )


def refiner_weights(refiner: Refiner, extra: Sequence[str]) -> RefinerWeights:
    return RefinerWeights(
        np.append(_rows(refiner.gate_posteriors, POSTERIOR_FEATURES), np.float32(GATE_BIAS)),
        _layer(np.vstack([_link_rows(refiner.links, extra), _rows(refiner.posteriors, POSTERIOR_FEATURES)])),
        *_sides(list(zip(refiner.gate_sides, refiner.sides, strict=True)), context_names(WORD_NAMES)),  # type: ignore[arg-type]
        np.array([_linear(exchange.send) for exchange in refiner.rounds]),  # type: ignore[arg-type]
        np.array([_linear(exchange.receive) for exchange in refiner.rounds]),  # type: ignore[arg-type]
        _layer(_array(refiner.out.weight)),
        float(refiner.lowest_gate),
    )
