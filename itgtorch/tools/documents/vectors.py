"""What LaBSE's sentence vectors say of a group.

Each sentence is embedded once. Several sentences stand for the sum of their vectors, weighted by their lengths.
"""

import numpy as np

from itgtorch.tools.documents.lattice import MOST, Band


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-6)


def _spans(weighted: np.ndarray, first: int, last: int) -> np.ndarray:
    """[first sentence, sentences - 1, width]"""
    return _unit(weighted[np.arange(first, last + 1)[:, None] + np.arange(MOST)].cumsum(1))


def vector_features(
    band: Band, vectors: tuple[np.ndarray, np.ndarray], lengths: tuple[np.ndarray, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each is [node, source sentences - 1, target sentences - 1]: a group's cosine and a bias, once and by its size."""
    source, target = (
        np.pad(own * np.sqrt(letters, dtype=np.float32)[:, None], ((0, MOST), (0, 0)))
        for own, letters in zip(vectors, lengths, strict=True)
    )
    cosines = np.empty((band.starts[-1], MOST, MOST), np.float32)
    for i, (low, high) in enumerate(zip(band.low, band.high, strict=True)):
        cosines[band.starts[i] : band.starts[i + 1]] = _spans(source, i, i)[0] @ _spans(target, low, high).swapaxes(
            1, 2
        )
    sizes = np.broadcast_to(np.add.outer(*[np.arange(1, MOST + 1, dtype=np.float32)] * 2) / 2, cosines.shape)
    ones = np.broadcast_to(np.float32(1), cosines.shape)
    return {"cosine": cosines, "cosine_by_size": cosines * sizes, "cosine_bias": ones, "size_bias": sizes}
