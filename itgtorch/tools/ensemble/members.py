"""The aligners of an ensemble, and the samples of the corpus that they learn from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from tqdm.auto import tqdm

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.pairs import Corpus, chunks
from itgtorch.errors import InputError
from itgtorch.tools.ensemble.voting import DICE_THRESHOLD, QUORUM, check_voting, pack, vote_packed

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner
    from itgtorch.aligner.lexicon import Lexicon

METHODS = ("bagging", "committee")
MEMBERS = ("hmm", "itg", "both")
_PAIRS_IN_A_BATCH = 32

# From the corpus and how often each pair counts, the links of one or more aligners, as `pack` gives them.
Replicate = Callable[[Iterable[SentencePair], np.ndarray], list[np.ndarray]]


def resample(size: int, replicates: int, method: str = "bagging", seed: int = 0) -> np.ndarray:
    """How often each of `size` pairs is in each replicate's training sample: [replicate, pair].

    Bagging draws `size` pairs with replacement. A committee leaves out one of `replicates` random, even parts.
    """
    if method not in METHODS or replicates < (2 if method == "committee" else 1):
        raise InputError(f"bagging needs a replicate and a committee two; not {replicates} for {method!r}")
    random = np.random.default_rng(seed)
    if method == "committee":
        return (random.permutation(size) % replicates != np.arange(replicates)[:, None]).astype(np.int64)
    return np.stack([np.bincount(random.integers(max(size, 1), size=size), minlength=size) for _ in range(replicates)])


def directional_links(lexicon: Lexicon, pairs: Iterable[SentencePair]) -> list[np.ndarray]:
    """The links of the forward and of the reverse HMM: each word's likeliest partner, if that beats having none."""
    from itgtorch.aligner.lexicon.inference import LINK_PLANES

    text, plane = lexicon.encode(pairs), LINK_PLANES.index("hmm_forward")
    lengths = np.diff(text.source.offsets), np.diff(text.target.offsets)
    order = np.lexsort(lengths)
    found: list[list[np.ndarray]] = [[np.empty((0, 3), np.int32)], [np.empty((0, 3), np.int32)]]
    for batch in map(np.array, chunks(order[lengths[0][order] > 0], _PAIRS_IN_A_BATCH)):
        forward, reverse = lexicon.describe(text, batch)[0][plane : plane + 2]
        for direction, posteriors in enumerate((forward, reverse.transpose(0, 2, 1))):
            rows, words = np.nonzero(posteriors.max(axis=1) > np.maximum(1 - posteriors.sum(axis=1), 0))
            ends = [posteriors.argmax(axis=1)[rows, words], words]
            found[direction].append(np.stack([batch[rows], *(ends[::-1] if direction else ends)], axis=1))
    joined = [np.concatenate(parts).astype(np.int32) for parts in found]
    return [links[np.argsort(links[:, 0], kind="stable")] for links in joined]


def built_in(members: str, aligner: Aligner | None = None) -> Replicate:
    """A replicate of the two HMMs, of the ITG aligner, or of all three. They share one lexicon."""
    from itgtorch.aligner.aligner import Aligner
    from itgtorch.aligner.lexicon import Lexicon

    if members not in MEMBERS:
        raise InputError(f"unknown members {members!r}; choose from {', '.join(MEMBERS)}")
    model = None if members == "hmm" else (aligner or Aligner.load()).model.eval()

    def replicate(pairs: Iterable[SentencePair], weights: np.ndarray) -> list[np.ndarray]:
        lexicon = Lexicon.train(pairs, weights=weights)
        links = [] if members == "itg" else directional_links(lexicon, pairs)
        if model is not None:
            links += pack([each] for chunk in chunks(pairs) for each in Aligner(model, lexicon).align(chunk))
        return links

    return replicate


def train_replicates(
    pairs: Iterable[SentencePair], replicate: Replicate, samples: np.ndarray, jobs: int = 1, progress: bool = False
) -> list[list[np.ndarray]]:
    """Run `replicate` on each row of `samples`, `jobs` at a time. The kernels release the GIL, so threads serve."""
    pool = ThreadPoolExecutor(jobs)
    try:
        return list(
            tqdm(pool.map(partial(replicate, pairs), samples), "replicates", len(samples), disable=not progress)
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def ensemble(
    pairs: Iterable[SentencePair | Sequence[Sequence[str]]],
    *,
    method: str = "bagging",
    replicates: int = 5,
    members: str = "hmm",
    voting: str = "weighted",
    threshold: float = DICE_THRESHOLD,
    quorum: float = QUORUM,
    seed: int = 0,
    jobs: int | None = None,
    aligner: Aligner | None = None,
    progress: bool = False,
) -> Iterator[Alignment]:
    """Align a list of pairs or a `Corpus` by the vote of aligners that each learn from a sample of it.

    The result depends on `seed`, not on `jobs`, which defaults to torch's number of threads.
    """
    import torch

    from itgtorch.aligner.words import as_pairs

    check_voting(voting)
    corpus = pairs if isinstance(pairs, Corpus) else list(as_pairs(pairs))
    samples = resample(len(corpus), replicates, method, seed)
    if not len(corpus):
        return iter(())
    trained = train_replicates(corpus, built_in(members, aligner), samples, jobs or torch.get_num_threads(), progress)
    return vote_packed(corpus, trained, voting, threshold, quorum)
