"""A very large table of subword embeddings, read from its file a few rows at a time.

transformers maps the file into memory, and the system then counts all that lies near a used row against the process.
For LaBSE that soon is the whole table, 1.5 GB, of which a corpus needs a few per cent.
"""

import json
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

LARGE_BYTES = 1 << 30
SAMPLES_A_READ = 4096


class FileEmbedding(nn.Embedding):
    """Keeps the mapped `weight` for saving and for a GPU, but does not touch it on a CPU. It cannot be trained."""

    def __init__(self, table: nn.Embedding, path: Path, offset: int) -> None:
        super().__init__(table.num_embeddings, table.embedding_dim, table.padding_idx, _weight=table.weight)
        self.weight, self.path, self.offset = table.weight, path, offset

    def forward(self, ids: Tensor) -> Tensor:
        if self.weight.device.type != "cpu":
            return super().forward(ids)
        distinct, places = ids.unique(return_inverse=True)
        rows = np.empty((len(distinct), self.embedding_dim), "<f4")
        with self.path.open("rb", buffering=0) as file:
            for index, row in zip(distinct.tolist(), rows, strict=True):
                file.seek(self.offset + index * row.nbytes)
                file.readinto(row.data)
        return torch.from_numpy(rows)[places]

    def sample(self, stride: int) -> Tensor:
        """`weight.flatten()[::stride]`."""
        size, step = self.weight.numel(), stride * SAMPLES_A_READ
        parts = (
            np.fromfile(self.path, "<f4", min(step, size - start), offset=self.offset + 4 * start)[::stride].copy()
            for start in range(0, size, step)
        )
        return torch.from_numpy(np.concatenate(list(parts)))


def from_file(table: nn.Module, path: Path, key: str) -> FileEmbedding | None:
    """`table` as the safetensors file at `path` holds it under `key`, or None if it is not there in float32."""
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        entry = json.loads(file.read(length)).get(key, {})
    if type(table) is not nn.Embedding or (entry.get("dtype"), entry.get("shape")) != ("F32", [*table.weight.shape]):
        return None
    return FileEmbedding(table, path, 8 + length + entry["data_offsets"][0])
