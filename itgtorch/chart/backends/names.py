"""The names of the back ends. This module imports no torch, so that a command's help can list them."""

from typing import Literal, get_args

BackendName = Literal["auto", "cpu", "tensor", "triton", "reference"]
BACKENDS: tuple[str, ...] = get_args(BackendName)
