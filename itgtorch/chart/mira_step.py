"""k-best MIRA (Crammer et al., 2006), as section 4 of Huang et al. (2011) uses it.

The update is the smallest change of the weights after which the target outscores each of the k best parses by their
difference in AER. It is handed over as a gradient, so DDP averages the processes' updates as it would any other.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor


def solve_dual(gram: np.ndarray, violations: np.ndarray, limit: float) -> np.ndarray:
    """Maximise α·violations - α·gram·α / 2 over α ≥ 0 with Σα ≤ limit, moving weight between two at a time."""
    gram = np.pad(gram, (0, 1))  # one more constraint, always met, holds the weight that is not used
    slopes = np.append(violations, 0.0)
    weights = np.append(np.zeros(len(violations)), limit)
    tolerance = 1e-6 * max(slopes.max(), 1.0)
    for _ in range(200 * len(weights)):
        up, down = slopes.argmax(), np.where(weights > 0, slopes, np.inf).argmin()
        if (gain := slopes[up] - slopes[down]) <= tolerance:
            break
        curvature = gram[up, up] + gram[down, down] - 2 * gram[up, down]
        step = min(weights[down], gain / curvature) if curvature > 0 else weights[down]
        weights[up] += step
        weights[down] -= step
        slopes -= step * (gram[up] - gram[down])
    return weights[:-1]


def mira_loss(
    margin: Float[Tensor, "k batch"], wanted: Float[Tensor, "k batch"], parameters: Sequence[Tensor], limit: float
) -> Float[Tensor, " batch"]:
    """The largest violation of each pair, with minus the pair's MIRA update as its gradient."""
    violations = (wanted - margin).detach()
    weights = torch.zeros_like(violations)
    for pair in (violations.amax(0) > 0).nonzero()[:, 0].tolist():
        ranks = violations[:, pair].isfinite().nonzero()[:, 0]
        features = _jacobian(margin[ranks, pair], parameters).cpu().double()
        solution = solve_dual((features @ features.T).numpy(), violations[ranks, pair].cpu().double().numpy(), limit)
        weights[ranks, pair] = torch.from_numpy(solution).to(weights.dtype).to(weights.device)
    return violations.amax(0).relu() - (weights * (margin - margin.detach())).sum(0)


def _jacobian(margins: Float[Tensor, " k"], parameters: Sequence[Tensor]) -> Float[Tensor, "k weight"]:
    """For a log-linear scorer, each row is the difference of two parses' feature vectors."""
    rows = torch.eye(len(margins), dtype=margins.dtype, device=margins.device)
    parts = torch.autograd.grad(margins, parameters, rows, retain_graph=True, allow_unused=True, is_grads_batched=True)
    return torch.cat([part.flatten(1) for part in parts if part is not None], 1)
