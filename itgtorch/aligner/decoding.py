"""From a model's output for a batch to alignments."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from itgtorch.aligner.model import Model, Output
from itgtorch.chart import ITG, Tree
from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.errors import InputError

DECODERS = ("posterior", "viterbi")


class Probabilities(NamedTuple):
    """Of a batch's links, on the host."""

    pairs: Sequence[SentencePair]
    links: np.ndarray  # [batch, source, target], with zeros in the padding
    exact: np.ndarray


def grammar(output: Output) -> ITG:
    if output.distribution is None:
        raise InputError("this model has no grammar, so it has no best parse")
    return output.distribution


def _links(chosen: np.ndarray, probabilities: np.ndarray) -> Iterator[dict[Link, float]]:
    """Each pair's chosen links, with their probabilities."""
    pair, i, j = places = np.unravel_index(np.flatnonzero(chosen), chosen.shape)
    found = list(zip(zip(i.tolist(), j.tolist(), strict=True), probabilities[places].tolist(), strict=True))
    for start, end in pairwise(pair.searchsorted(np.arange(len(chosen) + 1)).tolist()):
        yield dict(found[start:end])


def on_the_host(output: Output, probabilities: Float[Tensor, "batch source target"]) -> Probabilities:
    chart = output.unambiguous
    exact = np.ones(len(probabilities), bool) if chart is None else chart.exact.numpy(force=True)
    return Probabilities(output.inputs.batch.pairs, probabilities.numpy(force=True), exact)


def _alignments(result: Probabilities, chosen: np.ndarray, trees: Sequence[Tree | None] = ()) -> list[Alignment]:
    """An alignment's score is the mean over all its words of the likeliest link's probability."""
    best = (result.links.max(2).sum(1) + result.links.max(1).sum(1)).tolist()
    rows = zip(result.pairs, _links(chosen, result.links), best, result.exact.tolist(), strict=True)
    return [
        Alignment(
            links,
            pair=pair,
            probabilities=links,
            score=total / (len(pair.source) + len(pair.target)),
            tree=trees[row] if trees else None,
            exact=exact,
        )
        for row, (pair, links, total, exact) in enumerate(rows)
    ]


def over_threshold(result: Probabilities, threshold: float, trees: Sequence[Tree | None] = ()) -> list[Alignment]:
    return _alignments(result, result.links > threshold, trees)


def best_parses(model: Model, output: Output, trees: bool) -> list[Alignment]:
    chosen = grammar(output).argmax.numpy(force=True)
    return _alignments(on_the_host(output, model.posteriors(output)), chosen, grammar(output).trees if trees else ())


def decode_kbest(model: Model, output: Output, k: int) -> list[list[Alignment]]:
    """Each pair's best parses, best first, scored by their log-probability under the grammar."""
    distribution, pairs = grammar(output), output.inputs.batch.pairs
    probabilities = model.posteriors(output).numpy(force=True)
    scores, ranked = distribution.topk(k)
    assert output.unambiguous is not None
    scores = (scores - output.unambiguous.log_partition).clamp(max=0)
    exact = output.unambiguous.exact.tolist()
    lists: list[list[Alignment]] = [[] for _ in pairs]
    for chosen, rank_scores in zip(ranked.numpy(force=True), scores.tolist(), strict=True):
        for row, (links, score) in enumerate(zip(_links(chosen, probabilities), rank_scores, strict=True)):
            if score > -np.inf:
                lists[row].append(Alignment(links, pair=pairs[row], probabilities=links, score=score, exact=exact[row]))
    return lists
