"""A small learned change to each linear layer of a frozen encoder (LoRA: Hu et al., 2022)."""

import torch
from torch import Tensor, nn


class _LowRankChange(nn.Module):
    """Is called as a layer's forward hook, so the layer's own weights stay as they were published."""

    def __init__(self, layer: nn.Linear, rank: int) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(layer.in_features, rank) * layer.in_features**-0.5, requires_grad=False)
        self.up = nn.Parameter(torch.zeros(rank, layer.out_features), requires_grad=False)

    def forward(self, _layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        change = inputs[0].flatten(0, -2) @ self.down
        return torch.addmm(output.flatten(0, -2), change, self.up).view_as(output)


def attach_adapter(network: nn.Module, rank: int) -> nn.ModuleDict:
    """The changes by their layers' names, frozen and at first zero. Rank 0 gives none."""
    changes = nn.ModuleDict()
    for name, layer in network.named_modules():
        if rank and isinstance(layer, nn.Linear) and "pooler" not in name:
            change = changes[name.replace(".", "_")] = _LowRankChange(layer, rank)
            layer.register_forward_hook(change)
    return changes
