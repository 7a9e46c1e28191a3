"""Checking one back end against another on a small case, before the first is trusted on a device."""

from math import inf

import torch

from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.inputs import checked_scores
from itgtorch.chart.links import counts_of_terminals, total_score
from itgtorch.chart.scores import Scores

TOLERANCE = 1e-4


def disagreement(backend: Backend, twin: Backend, device: torch.device) -> str | None:
    """The first result in which they differ, if any. It leaves torch's generators as they were."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.no_grad():
        scores = _small_case(device)
        ours, theirs = backend.sums(scores, outside=True), twin.sums(scores, outside=True)
        best, drawn = backend.best(scores, 2), backend.sample(scores, 2).terminals
        covered = counts_of_terminals(drawn, torch.ones_like(best.scores, dtype=torch.bool), scores)
        comparisons = {
            "log Z": [(ours.log_partition, theirs.log_partition)],
            "the marginals": list(zip(ours.expected, theirs.expected, strict=True)),
            "the best scores": [(best.scores, twin.best(scores, 2).scores)],
            "the best derivations": [(total_score(best.counts, scores.parts), best.scores.nan_to_num(neginf=0))],
            # A sample's score is within the entropy, and some luck, of log Z.
            "the samples": [(score := total_score(covered, scores.parts), score.clamp(min=theirs.log_partition - 30))],
        }
    for name, pairs in comparisons.items():
        if not all(torch.allclose(a.double(), b.double(), TOLERANCE, TOLERANCE) for a, b in pairs):
            return name
    return None


def _small_case(device: torch.device) -> Scores:
    """A pair wider than a tile with a forbidden link, and one whose forced crossing needs float64."""
    generator = torch.Generator().manual_seed(0)
    link, block = torch.randn(2, 2, 3, 17, generator=generator, device="cpu", dtype=torch.float32)
    link[0, 0, 0], link[0, 2, 16] = -inf, 40.0
    link[1:] = -inf
    link[1:, 0, 1] = link[1:, 1, 0] = 0
    block[1:] = -inf
    null = link.new_tensor([[0.0], [-inf]])
    inverted = link.new_tensor([-0.5, -100])
    link, block, null, inverted = (part.to(device) for part in (link, block, null, inverted))
    return checked_scores(link, null.expand(2, 3), null.expand(2, 17), [3, 2], [17, 2], 0.25, inverted, {(1, 2): block})
