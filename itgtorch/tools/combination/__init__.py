"""Machine-translation system combination with confusion networks (Karakos et al., 2008)."""

from itgtorch.tools.combination.building import combine
from itgtorch.tools.combination.network import ConfusionNetwork
from itgtorch.tools.combination.oracles import bleu_oracle, invwer_oracle, probability_within, sign_test
from itgtorch.tools.combination.tuning import tune
from itgtorch.tools.combination.weights import Weights

__all__ = [
    "ConfusionNetwork",
    "Weights",
    "bleu_oracle",
    "combine",
    "invwer_oracle",
    "probability_within",
    "sign_test",
    "tune",
]
