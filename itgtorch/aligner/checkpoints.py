"""Reading the model out of a checkpoint of `fit`, without Lightning and without running any code from the file."""

from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from torch import Tensor

from itgtorch.errors import InputError

READ_ERRORS = UnpicklingError, RuntimeError, EOFError, IndexError, KeyError, ValueError, AttributeError


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Its tensors stay in the file until they are used. What is particular to this package is under "itgtorch"."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except PermissionError:
        raise
    except (*READ_ERRORS, OSError) as error:  # a file that is cut short can make the reader seek outside it
        raise InputError(
            f"{path} is not a checkpoint or a model folder, or is damaged ({type(error).__name__})"
        ) from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("itgtorch"), dict):
        raise InputError(f"{path} is not a checkpoint of itgtorch fit")
    return checkpoint


def model_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """By their names in `Model`. After MIRA, the scorer's are the average over all steps."""
    stored = checkpoint["state_dict"].items()
    own = {name.removeprefix("model."): weight for name, weight in stored if name.startswith("model.")}
    averaged = {
        name.replace("average.", "scorer.", 1): weight for name, weight in stored if name.startswith("average.")
    }
    return own | averaged
