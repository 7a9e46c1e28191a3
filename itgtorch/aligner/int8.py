"""Running a network's linear layers in 8-bit integers on a CPU, which takes about half the time.

Each row of a weight and each row of an input has a scale of its own, so a token's result does not depend on the other
tokens of its batch. Weights use 7 bits, because without VNNI a CPU adds pairs of products in 16 bits, which 8 overflow.
"""

import platform
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

LARGEST_WEIGHT, LARGEST_INPUT = 63, 127
INPUT_ZERO = 128  # inputs are unsigned
TINY = 1e-20


class Int8Weight:
    def __init__(self, weight: Tensor) -> None:
        self.scales = (weight.detach().abs().amax(1) / LARGEST_WEIGHT).clamp(min=TINY)
        rounded = (weight.detach() / self.scales[:, None]).round().to(torch.int8)
        self.packed = torch.ops.onednn.qlinear_prepack(rounded, None)
        self.zeros = torch.zeros(len(weight), dtype=torch.long)

    def linear(self, inputs: Tensor, bias: Tensor | None) -> Tensor:
        rows = inputs.flatten(0, -2)
        largest = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
        scales = (largest / LARGEST_INPUT).clamp(min=TINY)
        rounded = torch.addcmul(rows.new_tensor(INPUT_ZERO + 0.5), rows, 1 / scales).to(torch.uint8)
        sums = torch.ops.onednn.qlinear_pointwise(
            rounded, 1.0, INPUT_ZERO, self.packed, self.scales, self.zeros, None, 1.0, 0, torch.float32, "none", [], ""
        )
        result = sums.mul_(scales) if bias is None else torch.addcmul(bias, sums, scales, out=sums)
        return result.unflatten(0, inputs.shape[:-1])


class Int8Linears(TorchFunctionMode):
    """A context in which `linear` runs in integers. `packed` keeps the weights, by identity, for the next time."""

    def __init__(self, packed: dict[int, Int8Weight]) -> None:
        super().__init__()
        self.packed = packed

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function is not torch.nn.functional.linear or kwargs or not isinstance(args[1], torch.nn.Parameter):
            return function(*args, **kwargs or {})
        inputs, weight, bias = args[0], args[1], args[2] if len(args) > 2 else None
        if id(weight) not in self.packed:
            self.packed[id(weight)] = Int8Weight(weight)
        return self.packed[id(weight)].linear(inputs, bias)


@cache
def int8_works() -> bool:
    """Whether this PyTorch has oneDNN's integer product for this CPU, and it gives the right answer."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return False
    matrix = torch.linspace(-1, 1, 64 * 64, device="cpu").view(64, 64)
    try:
        return torch.allclose(Int8Weight(matrix).linear(matrix, None), matrix @ matrix.T, atol=0.5)
    except (AttributeError, RuntimeError):
        return False
