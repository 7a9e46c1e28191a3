"""Whether a probability means what it says: how often the links in each band are right, pooled over the gold sets.

On the dev splits it also fits the scale and the shift of the logits that `default_weights` builds into the weights,
and gives each set's AER by threshold. A link is right if the gold has it as sure or as possible.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, logit

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import GOLD, XL_WA, load, pairs_of
from itgtorch import Aligner, Alignment
from itgtorch.aligner.model import Model
from itgtorch.aligner.refiner import GATE_BIAS
from itgtorch.corpus.metrics import score_alignments

FAINTEST = 0.1
THRESHOLDS = (0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6)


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


def aligned(data: Path, aligner: Aligner, split: str) -> Iterator[tuple[str, list[Alignment], list[Alignment]]]:
    for name in (*XL_WA, *GOLD):
        dataset = load(data, name)
        gold = dataset.test if split == "test" else dataset.train
        yield name, gold, aligner.learn(dataset.corpus()).align(pairs_of(gold), threshold=FAINTEST)


def _aer(gold: list[Alignment], found: list[Alignment], probability, threshold: float) -> float:
    kept = [Alignment([link for link, p in each.probabilities.items() if probability(p) > threshold]) for each in found]
    return score_alignments(gold, kept).aer


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("split", choices=("dev", "test"))
    parser.add_argument("--model", default="default", help="or mbert, xlmr or a folder")
    args = parser.parse_args()
    aligner = Aligner.load(args.model)
    sets = list(aligned(args.data, aligner, args.split))
    pairs = (both for _, gold, found in sets for both in zip(gold, found, strict=True))
    stated, right = np.array([(p, link in g.all_links) for g, f in pairs for link, p in f.probabilities.items()]).T
    logits, scale, shift = logit(stated.clip(max=0.9999)), 1.0, 0.0
    if args.split == "dev":
        fitted = minimize(lambda ab: ((expit(ab[0] * logits + ab[1]) - right) ** 2).sum(), [1, 0])
        scale, shift = fitted.x.round(2).tolist()
        print(f"With a scale of {scale} and a shift of {shift}:\n")

    def probability(p):
        return expit(scale * logit(np.minimum(p, 0.9999)) + shift)

    stated, rows = probability(stated), []
    for band in range(1, 5):
        chosen = (stated * 5).astype(int) == band
        rows.append([f"{band / 5} to {(band + 1) / 5}", chosen.sum(), stated[chosen].mean(), right[chosen].mean()])
    print_table(["band", "links", "stated", "right"], rows, 2)
    rows = []
    for threshold in THRESHOLDS if args.split == "dev" else [aligner.model.settings.threshold]:
        scores = [_aer(gold, found, probability, threshold) for _, gold, found in sets]
        rows.append([str(threshold), *scores, mean(scores[: len(XL_WA)])])
    print_table(["threshold", *XL_WA, *GOLD, "XL-WA mean"], rows, 2)


if __name__ == "__main__":
    main()
