"""Moving tensors between the host and a device, with as few waits for the device as can be."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart.tracing import is_traced

HOST = torch.device("cpu")


def upload(values: Tensor | np.ndarray, device: torch.device) -> Tensor:
    """This does not wait. A copy from pageable memory would, until the device has done all the work before it."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
    if tensor.device == device:
        return tensor
    if is_traced() or device.type == "meta" or not tensor.is_cpu:
        return tensor.to(device)
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """All in one copy, and so with one wait."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    pieces = torch.cat([tensor.flatten() for tensor in tensors]).to(HOST).split([each.numel() for each in tensors])
    return [piece.view(tensor.shape).to(tensor.dtype) for piece, tensor in zip(pieces, tensors, strict=True)]
