"""The fitted weights of the two log-linear models, which are stored beside the aligner that they were fitted to.

`python -m benchmarks.projection tune` and `python -m benchmarks.placeholders tune` fit them again.
"""

import json
from collections.abc import Mapping
from pathlib import Path

from itgtorch.errors import InputError

PATH = Path(__file__).parents[2] / "aligner" / "weights" / "projection.json"
VERSION = 1

Weights = dict[str, float]  # by the name of the feature


def read_weights(path: Path = PATH) -> dict[str, Weights]:
    """By the name of the group of features."""
    stored = json.loads(path.read_text(encoding="utf-8"))
    if stored["version"] != VERSION:
        raise InputError(f"{path}: these weights have version {stored['version']}, and not {VERSION}")
    return stored["weights"]


def write_weights(groups: Mapping[str, Weights], path: Path = PATH) -> None:
    """Replace these groups, and keep the others."""
    stored = json.loads(path.read_text(encoding="utf-8"))
    stored["weights"] |= groups
    path.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")


WEIGHTS = read_weights()
