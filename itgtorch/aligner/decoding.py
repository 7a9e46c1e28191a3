"""From a model's output for a batch to alignments."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from torch import Tensor

from itgtorch.aligner.batch import Batch
from itgtorch.aligner.model import Model, Output
from itgtorch.chart import ITG, Tree
from itgtorch.corpus.alignment import Alignment, Link
from itgtorch.errors import InputError

DECODERS = ("posterior", "viterbi")


class Refined(NamedTuple):
    """A batch with its links' probabilities."""

    batch: Batch
    probabilities: Float[Tensor, "batch source target"]
    exact: Bool[Tensor, " batch"] | None  # None for a model with no grammar


def _grammar(output: Output) -> ITG:
    if output.distribution is None:
        raise InputError("this model has no grammar, so it has no best parse")
    return output.distribution


def _links(chosen: Tensor, probabilities: Float[Tensor, "batch source target"]) -> Iterator[dict[Link, float]]:
    """Each pair's chosen links, with their probabilities."""
    pair, i, j = chosen.nonzero(as_tuple=True)
    found = list(zip(zip(i.tolist(), j.tolist(), strict=True), probabilities[pair, i, j].tolist(), strict=True))
    for start, end in pairwise(np.searchsorted(pair.cpu().numpy(), np.arange(len(chosen) + 1)).tolist()):
        yield dict(found[start:end])


def refined(model: Model, output: Output) -> Refined:
    probabilities, chart = model.probabilities(output), output.unambiguous
    return Refined(output.inputs.batch, probabilities, None if chart is None else chart.exact)


def _alignments(result: Refined, chosen: Tensor, trees: Sequence[Tree | None] = ()) -> list[Alignment]:
    """An alignment's score is the mean over all its words of the likeliest link's probability."""
    batch, probabilities = result.batch, result.probabilities
    best = probabilities.amax(2).sum(1) + probabilities.amax(1).sum(1)
    scores = (best / (batch.source.lengths + batch.target.lengths)).tolist()
    exact = [True] * len(scores) if result.exact is None else result.exact.tolist()
    trees = trees or [None] * len(scores)
    return [
        Alignment(
            links, pair=batch.pairs[row], probabilities=links, score=scores[row], tree=trees[row], exact=exact[row]
        )
        for row, links in enumerate(_links(chosen, probabilities))
    ]


def over_threshold(result: Refined, threshold: float) -> list[Alignment]:
    return _alignments(result, result.probabilities > threshold)


def decode(model: Model, output: Output, decoder: str, threshold: float, trees: bool = False) -> list[Alignment]:
    """One alignment a pair."""
    if decoder == "viterbi":
        probabilities, chosen = model.posteriors(output), _grammar(output).argmax > 0
        assert output.unambiguous is not None
        result = Refined(output.inputs.batch, probabilities, output.unambiguous.exact)
    else:
        result = refined(model, output)
        chosen = result.probabilities > threshold
    return _alignments(result, chosen, _grammar(output).trees if trees else ())


def decode_kbest(model: Model, output: Output, k: int) -> list[list[Alignment]]:
    """Each pair's best parses, best first, scored by their log-probability under the grammar."""
    distribution, pairs = _grammar(output), output.inputs.batch.pairs
    probabilities = model.posteriors(output)
    scores, ranked = distribution.topk(k)
    assert output.unambiguous is not None
    scores = (scores - output.unambiguous.log_partition).clamp(max=0)
    exact = output.unambiguous.exact.tolist()
    lists: list[list[Alignment]] = [[] for _ in pairs]
    for chosen, rank_scores in zip(ranked, scores.tolist(), strict=True):
        for row, (links, score) in enumerate(zip(_links(chosen, probabilities), rank_scores, strict=True)):
            if score > -np.inf:
                lists[row].append(Alignment(links, pair=pairs[row], probabilities=links, score=score, exact=exact[row]))
    return lists
