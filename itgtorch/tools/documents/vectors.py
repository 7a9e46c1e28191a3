"""What LaBSE's sentence vectors say of a group.

While the search is wide, several sentences stand for the sum of their vectors, weighted by the roots of their lengths.
The groups that remain likely are then embedded as whole texts, which tells better where a group ends.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from tqdm.auto import tqdm

from itgtorch.aligner.sentence_vectors import sentence_vectors
from itgtorch.corpus.pairs import chunks
from itgtorch.tools.documents.lattice import MOST, Band

TEXTS_AT_ONCE = 512
LEAST_DISTANCE = 0.03  # added to that of two vectors, so that a copy does not outweigh all other evidence


class Embedder:
    """It embeds each distinct text once."""

    def __init__(self, device: torch.device, progress: bool) -> None:
        self.device, self.progress, self.known = device, progress, dict[str, np.ndarray]()

    def prepare(self, texts: Iterable[str]) -> None:
        """Of all the documents together, so that a pass of the network has texts of one length."""
        new = sorted(set(texts) - self.known.keys(), key=lambda text: (len(text), text))
        for some in chunks(tqdm(new, desc="sentence vectors", unit="text", disable=not self.progress), TEXTS_AT_ONCE):
            self.known.update(zip(some, sentence_vectors(some, self.device), strict=True))

    def __call__(self, texts: Sequence[str]) -> np.ndarray:
        """[text, width], for texts that have been prepared."""
        return np.stack([self.known[text] for text in texts])


def _spans(weighted: np.ndarray, first: int, last: int) -> np.ndarray:
    """[first sentence, sentences - 1, width], each of length 1."""
    sums = weighted[np.arange(first, last + 1)[:, None] + np.arange(MOST)].cumsum(1)
    return sums / np.linalg.norm(sums, axis=-1, keepdims=True).clip(1e-6)


def cosines_of_sums(band: Band, vectors: Sequence[np.ndarray], lengths: Sequence[np.ndarray]) -> np.ndarray:
    """[node, source sentences - 1, target sentences - 1]"""
    source, target = (
        np.pad(own * np.sqrt(letters, dtype=np.float32)[:, None], ((0, MOST), (0, 0)))
        for own, letters in zip(vectors, lengths, strict=True)
    )
    rows = enumerate(zip(band.low, band.high, strict=True))
    return np.concatenate([_spans(source, i, i)[0] @ _spans(target, *ends).swapaxes(1, 2) for i, ends in rows])


def vector_features(cosines: np.ndarray) -> dict[str, np.ndarray]:
    """A group's closeness and a bias, once and by its size. A step in the cosine says more where that is near 1."""
    closeness = -np.log(1 + LEAST_DISTANCE - cosines)
    sizes = np.add.outer(*[np.arange(1, MOST + 1, dtype=np.float32)] * 2) / 2
    return {"closeness": closeness, "closeness_by_size": closeness * sizes, "bias": np.ones_like(sizes), "size": sizes}
