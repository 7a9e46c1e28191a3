"""What `fit` does with the held-out gold once it has trained: choose the threshold, and say whether it has helped."""

import logging

import numpy as np

from itgtorch.aligner.aligner import Aligner
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.metrics import Statistics, score_alignments
from itgtorch.training.data import pairs_of

THRESHOLDS = np.arange(10, 81, 2) / 100
# AER rises about so much with the square of a threshold's distance from the best one. That belief counts as so many
# gold links, so that a few held-out pairs cannot move the threshold far.
CURVATURE, LINKS_OF_BELIEF = 25.0, 1000


def best_threshold(aligner: Aligner, gold: list[Alignment]) -> float:
    found, start = aligner.align(pairs_of(gold), threshold=THRESHOLDS[0]), aligner.model.settings.threshold

    def cost(threshold: float) -> float:
        kept = [Alignment([link for link, p in (each.probabilities or {}).items() if p > threshold]) for each in found]
        scores = score_alignments(gold, kept)
        return scores.aer * scores.sure + CURVATURE * LINKS_OF_BELIEF * (threshold - start) ** 2

    return float(min([start, *THRESHOLDS], key=cost))


def report(before: Statistics | None, after: Statistics, pairs: int, threshold: float) -> None:
    log, change = logging.getLogger("itgtorch"), "" if before is None else f"{before.aer:.2f} before and "
    log.info("AER on %d held-out pairs: %s%.2f after, at a threshold of %g", pairs, change, after.aer, threshold)
    if before is not None and after.aer > before.aer:
        log.warning("the fitted model is worse on them than its starting model: give more gold or fewer epochs")
