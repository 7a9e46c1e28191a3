"""LaBSE's sentence vectors (Feng et al., 2022), whose cosine says how likely two texts are to translate each other."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import normalize

from itgtorch.aligner.encoder import ALIASES, Encoder, full_name

LAST_LAYER = 12
MOST_SUBWORDS = 254  # with the two marks, the length at which LaBSE's publishers cut a text
TEXTS_AT_ONCE = 4096


def has_sentence_vectors(encoder: str | None) -> bool:
    """Whether an encoder's name, short or full, is LaBSE's."""
    return encoder is not None and full_name(encoder) == ALIASES["labse"]


@lru_cache(maxsize=1)
def _labse(device: torch.device) -> Encoder:
    encoder = Encoder(ALIASES["labse"], (LAST_LAYER,))
    encoder.int8 = True
    return encoder.to(device)


def sentence_vectors(texts: Sequence[str], device: str | torch.device = "cpu") -> NDArray[np.float32]:
    """A vector of length 1 for each text, as [text, 768]. The network is loaded at the first call, and kept."""
    encoder = _labse(torch.device(device))
    vectors = np.empty((len(texts), encoder.width), np.float32)
    for start in range(0, len(texts), TEXTS_AT_ONCE):
        pooled = encoder.pooled(texts[start : start + TEXTS_AT_ONCE], MOST_SUBWORDS)
        vectors[start : start + TEXTS_AT_ONCE] = normalize(pooled, dim=-1).cpu().numpy()
    return vectors
