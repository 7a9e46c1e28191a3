"""Alignment at the level of words and of stems together (Wang, Lü and Liu), with its by-products."""

from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.tools.granularity.aligner import MultiGranularity
from itgtorch.tools.granularity.byproducts import Dictionary, coverage, is_translation
from itgtorch.tools.granularity.mixing import Mix, tune_mix, weight_from_errors
from itgtorch.tools.granularity.stems import Stemmer

__all__ = [
    "Dictionary",
    "Mix",
    "MultiGranularity",
    "Stemmer",
    "WeightedMatrix",
    "coverage",
    "is_translation",
    "tune_mix",
    "weight_from_errors",
]
