"""The optimizer that applies MIRA's step, which `itgtorch.losses.mira` hands over as a gradient."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn


class MiraOptimizer(torch.optim.AdamW):
    """Applies the scorer's gradient as it is, and trains the `others` with AdamW."""

    def __init__(self, scorer: Iterable[nn.Parameter], others: list[dict[str, Any]], **options: Any) -> None:
        super().__init__([{"params": list(scorer)}, *others], **options)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for parameter in self.param_groups[0]["params"]:
                if parameter.grad is not None:
                    parameter -= parameter.grad
                    parameter.grad = None
        super().step()
        return loss
