"""Grid search for the features' weights and the number of words to remove."""

from collections.abc import Iterable, Sequence
from itertools import islice, product
from typing import NamedTuple

from tqdm.auto import tqdm

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.counts import pair_of
from itgtorch.corpus.metrics import score_alignments
from itgtorch.tools.redundant.ranking import FEATURES, Candidate, rank
from itgtorch.tools.redundant.removal import Align, Remover

SIZES = (0, 1, 2, 5, 10, 20, 40)


class Setting(NamedTuple):
    """The four weights, the number of words to remove, and the F1 that they gave on the tuning set."""

    weights: tuple[float, ...]
    size: int
    f1: float


def weight_grid(steps: int = 5) -> list[tuple[float, ...]]:
    """Every set of weights in steps of 1 / `steps` that sums to 1, the most even first."""
    grid = [parts for parts in product(range(steps + 1), repeat=len(FEATURES)) if sum(parts) == steps]
    return [
        tuple(part / steps for part in parts) for parts in sorted(grid, key=lambda parts: sum(p * p for p in parts))
    ]


def tune(
    candidates: Sequence[Candidate],
    text: Iterable[SentencePair],
    gold: Sequence[Alignment],
    align: Align,
    *,
    sizes: Iterable[int] = SIZES,
    progress: bool = False,
) -> Setting:
    """The setting with the best F1 on `gold`, whose pairs are aligned together with `text`.

    Settings that remove the same words share one run of `align`. A tie goes to the fewer words.
    """
    pairs = [*map(pair_of, gold), *text]
    rankings = {weights: rank(candidates, weights) for weights in weight_grid()}
    trials: dict[frozenset[Candidate], tuple[tuple[float, ...], int]] = {}
    for size, (weights, ranking) in product(sorted(sizes), rankings.items()):
        trials.setdefault(frozenset(ranking[:size]), (weights, size))
    settings = []
    for words, (weights, size) in tqdm(trials.items(), desc="grid search", unit="setting", disable=not progress):
        found = list(islice(Remover(words).realign(pairs, align), len(gold)))
        settings.append(Setting(weights, size, score_alignments(gold, found).f1))
    return max(settings, key=lambda setting: setting.f1)
