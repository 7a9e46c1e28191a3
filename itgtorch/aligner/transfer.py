"""Copying many arrays to a device in few pinned buffers, without waiting for it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from itgtorch.chart import upload


def upload_together(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """The arrays as tensors on `device`, with one copy for each of their data types."""
    if device.type == "cpu":
        return list(map(torch.from_numpy, arrays))
    tensors: dict[int, Tensor] = {}
    for dtype in {array.dtype for array in arrays}:
        group = {place: array for place, array in enumerate(arrays) if array.dtype == dtype}
        joined = upload(np.concatenate(list(group.values()), axis=None), device)
        for (place, array), part in zip(group.items(), joined.split([a.size for a in group.values()]), strict=True):
            tensors[place] = part.view(array.shape)
    return [tensors[place] for place in range(len(arrays))]
