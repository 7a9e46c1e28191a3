"""Whether a probability means what it says: how often the links in each band are right, pooled over the gold sets.

dev   fits a further scale and shift of the logits on the dev splits, and gives each one's AER by threshold.
      `default_weights` builds such a fit into the weights. enfr plays no part, as it is the Hansards test set.
free  the same on the free gold, and what that choice would cost on the dev splits
test  the weights as they are, on the test splits

A link is right if the gold has it as sure or as possible.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import GOLD, HELD_OUT, XL_WA, free_gold, held_out_free_gold, load, pairs_of
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.aligner.model import Model
from itgtorch.aligner.refiner import GATE_BIAS
from itgtorch.corpus.metrics import score_alignments

FAINTEST = 0.1
THRESHOLDS = (0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6)
DEV = (*XL_WA, "zhen", "jaen")


@torch.no_grad()
def calibrate(model: Model, scale: float, shift: float) -> None:
    """Change the refiner's last weights so that every logit x becomes scale · x + shift."""
    refiner = model.refiner
    for layer in (refiner.gate_links, refiner.gate_posteriors, refiner.gate_sides, refiner.out):
        for weight in layer.parameters():
            weight *= scale
    features = refiner.gate_sides[0].features
    features.weight[features.rows.index("bias")] += shift + (scale - 1) * GATE_BIAS
    refiner.lowest_gate = round(scale * refiner.lowest_gate + shift, 3)
    model.settings = replace(model.settings, gate=refiner.lowest_gate)


class Aligned(NamedTuple):
    name: str
    gold: list[Alignment]
    found: list[Alignment]


def aligned(data: Path, aligner: Aligner, split: str, pairs: int | None = None) -> Iterator[Aligned]:
    """`pairs` limits how many of each set are aligned."""

    def one(name: str, text: list[SentencePair], gold: list[Alignment]) -> Aligned:
        return Aligned(name, gold[:pairs], aligner.learn(text).align(pairs_of(gold[:pairs]), threshold=FAINTEST))

    if split == "free":
        for name in HELD_OUT:
            yield one(name, pairs_of(free_gold(data, name)), held_out_free_gold(data, name))
    else:
        for name in DEV if split == "dev" else (*XL_WA, *GOLD):
            dataset = load(data, name)
            yield one(name, dataset.corpus(), dataset.train if split == "dev" else dataset.test)


def _stated_and_right(sets: list[Aligned]) -> np.ndarray:
    pairs = (both for each in sets for both in zip(each.gold, each.found, strict=True))
    return np.array([(p, link in gold.all_links) for gold, found in pairs for link, p in found.probabilities.items()]).T


class Calibration(NamedTuple):
    scale: float = 1.0
    shift: float = 0.0

    @classmethod
    def fitted(cls, sets: list[Aligned]) -> "Calibration":
        """By the least squared error of the probabilities."""
        stated, right = _stated_and_right(sets)
        return cls(*minimize(lambda ab: ((cls(*ab)(stated) - right) ** 2).sum(), [1, 0]).x.round(2).tolist())

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        return expit(self.scale * logit(np.minimum(probabilities, 0.9999)) + self.shift)

    def aers(self, sets: list[Aligned], threshold: float) -> list[float]:
        least = expit((logit(threshold) - self.shift) / self.scale)

        def kept(links: Alignment) -> Alignment:
            return Alignment([link for link, p in links.probabilities.items() if p > least])

        return [score_alignments(each.gold, list(map(kept, each.found))).aer for each in sets]

    def best_threshold(self, sets: list[Aligned]) -> float:
        return min(THRESHOLDS, key=lambda threshold: mean(self.aers(sets, threshold)))


def report(sets: list[Aligned], calibration: Calibration, thresholds: Sequence[float]) -> None:
    print(f"With a scale of {calibration.scale} and a shift of {calibration.shift}:\n")
    stated, right = _stated_and_right(sets)
    stated, rows = calibration(stated), []
    for band in range(1, 5):
        chosen = (stated * 5).astype(int) == band
        rows.append([f"{band / 5} to {(band + 1) / 5}", chosen.sum(), stated[chosen].mean(), right[chosen].mean()])
    print_table(["band", "links", "stated", "right"], rows, 2)
    scores = {threshold: calibration.aers(sets, threshold) for threshold in thresholds}
    rows = [[str(threshold), *own, mean(own)] for threshold, own in scores.items()]
    print_table(["threshold", *(each.name for each in sets), "mean"], rows, 2)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("split", choices=("dev", "free", "test"))
    parser.add_argument("--model", default="default", help="or labse, mbert, xlmr or a folder")
    parser.add_argument("--pairs", type=int, help="align only so many of each set")
    args = parser.parse_args()
    aligner = Aligner.load(args.model)
    sets = list(aligned(args.data, aligner, args.split, args.pairs))
    if args.split == "test":
        report(sets, Calibration(), [aligner.model.settings.threshold])
        return
    calibration = Calibration.fitted(sets)
    report(sets, calibration, THRESHOLDS)
    if args.split == "free":
        print("On the dev splits:\n")
        report(list(aligned(args.data, aligner, "dev", args.pairs)), calibration, [calibration.best_threshold(sets)])


if __name__ == "__main__":
    main()
