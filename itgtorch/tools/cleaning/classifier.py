"""A multinomial logistic model over "a translation" and each fault in each side. The two sides share their weights."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import softmax

from itgtorch.errors import InputError
from itgtorch.tools.cleaning.reasons import FAULTS

WEIGHTS = Path(__file__).with_name("weights.json")
FORMAT_VERSION = 1
BIAS = "bias"
# The faults that a good pair may show to some degree. A corpus that has few of them needs stronger evidence.
ADAPTED = np.isin(FAULTS, ("unrelated", "cut short", "extra text", "shuffled", "wrong language"))
LOWEST_SHIFT, ROUNDS = -2.0, 20  # nats, and rounds of EM
PRIOR_PAIRS = 50  # with the faults' shares in the training data, that a corpus is assumed to have besides its own

Weights = dict[str, dict[str, float]]  # by fault and by input


def inputs_of(names: Sequence[str], features: np.ndarray) -> dict[str, np.ndarray]:
    """From features [pair, side, name] to the model's inputs [pair, side]: a side's own, and the other side's."""
    own = dict(zip(names, np.moveaxis(features, 2, 0), strict=True))
    return (
        own | {f"other_{name}": values[:, ::-1] for name, values in own.items()} | {BIAS: np.ones(features.shape[:2])}
    )


def chances(log_odds: np.ndarray) -> np.ndarray:
    """For each pair, that it is a translation, and then that it has each fault."""
    return softmax(np.pad(log_odds, ((0, 0), (1, 0))), 1)


@dataclass(frozen=True)
class Classifier:
    weights: Weights
    shares: dict[str, float]  # of the faults in the training data
    with_cosine: Weights  # revises some faults, from their "log_odds" and the "cosine" of the sentence vectors

    @classmethod
    def load(cls, path: Path = WEIGHTS) -> "Classifier":
        stored = json.loads(path.read_text("utf-8"))
        if stored["format_version"] != FORMAT_VERSION:
            raise InputError(f"{path} has format {stored['format_version']}, and this release reads {FORMAT_VERSION}")
        return cls(stored["weights"], stored["shares"], stored["with_cosine"])

    def log_odds(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """Of each fault, in either side, against a translation: [pair, fault]."""
        by_side = [[weight * inputs[name] for name, weight in self.weights[fault].items()] for fault in FAULTS]
        return np.stack([np.logaddexp.reduce(np.sum(terms, 0), 1) for terms in by_side], 1)

    def prior_shift(self, log_odds: np.ndarray) -> np.ndarray:
        """What to add to each fault's log-odds in the corpus of which these are a sample. It is never positive.

        The faults' shares of that corpus are estimated by EM (Saerens, Latinne and Decaestecker, 2002).
        """
        shares = np.array([1 - sum(self.shares.values()), *(self.shares[fault] for fault in FAULTS)])
        shift = np.zeros(len(FAULTS))
        for _ in range(ROUNDS):
            lift = np.log(chances(log_odds + shift).sum(0) / shares + PRIOR_PAIRS)
            shift = ADAPTED * (lift[1:] - lift[0]).clip(LOWEST_SHIFT, 0)
        return shift

    def revised(self, log_odds: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        result = log_odds.copy()
        for fault, weights in self.with_cosine.items():
            k = FAULTS.index(fault)
            result[:, k] = weights["log_odds"] * log_odds[:, k] + weights["cosine"] * cosines + weights[BIAS]
        return result
