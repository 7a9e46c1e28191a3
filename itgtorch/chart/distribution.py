"""`ITG`: the distribution over the derivations of a batch of sentence pairs."""

import copy
from collections.abc import Mapping, Sequence
from math import inf
from numbers import Integral
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution, constraints

from itgtorch.chart.backends import Best, Sums, choose_backend
from itgtorch.chart.gradients import wants_gradient, with_covariance, with_gradient
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.inputs import checked_scores
from itgtorch.chart.links import counts_of_links, spread, total
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.tree import Tree
from itgtorch.errors import InputError


class ITG(Distribution):
    """A derivation has probability exp(its score) / Z, where the score is the sum over its parts.

    Args:
        link: [B, N, M] score of linking source word i with target word j. -inf forbids, here and below.
        source_null: [B, N] score of leaving a source word unaligned; 0 by default.
        target_null: [B, M] likewise.
        source_lengths: [B] words in each source sentence. Whatever lies in the padding is ignored.
        target_lengths: [B] likewise.
        straight: score of each straight rule that joins two linked parts; a float or a [B] tensor.
        inverted: likewise.
        blocks: {(a, b): [B, N, M]}, the whole score of linking all of a source words from i with all of b target
            words from j, for a and b up to 3.
        grammar: "lgfn", "btg", "lg", "hag", "liug", or a `Grammar`.
        backend: "auto", "cpu", "tensor", "triton" or "reference".
        beam: prune LGFN's chart to this width, in nats. `exact` tells which pairs it left whole.

    >>> dist = ITG(torch.tensor([[[0.0, 2.0], [2.0, 0.0]]]))
    >>> dist.count.item(), dist.max.item(), str(dist.trees[0])
    (7.0, 4.0, '<0/1 1/0>')
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[assignment]
    support = constraints.independent(constraints.boolean, 2)

    def __init__(
        self,
        link: Float[Tensor, "batch source target"],
        source_null: Float[Tensor, "batch source"] | None = None,
        target_null: Float[Tensor, "batch target"] | None = None,
        *,
        source_lengths: Tensor | Sequence[int] | None = None,
        target_lengths: Tensor | Sequence[int] | None = None,
        straight: float | Tensor = 0.0,
        inverted: float | Tensor = 0.0,
        blocks: Mapping[tuple[int, int], Tensor] | None = None,
        grammar: str | Grammar = "lgfn",
        backend: str = "auto",
        beam: float | None = None,
    ) -> None:
        self.scores = checked_scores(
            link, source_null, target_null, source_lengths, target_lengths, straight, inverted, blocks
        )
        self.grammar = grammar if isinstance(grammar, Grammar) else Grammar.named(grammar)
        self._backend = choose_backend(backend, self.grammar, beam, link.device)
        # Results are kept without a graph, and attached to the scores at each use, in that use's grad mode.
        self._sums: dict[torch.dtype, Sums] = {}
        self._best: Best | None = None
        super().__init__(link.shape[:1], link.shape[1:], validate_args=False)

    @property
    def log_partition(self) -> Float[Tensor, " batch"]:
        """log Z, or -inf for a pair with no derivation."""
        return self._log_partition(self.scores).to(self._dtype)

    @property
    def expected_counts(self) -> Counts:
        return self._expected_counts(self.scores)

    @property
    def marginals(self) -> Float[Tensor, "batch source target"]:
        """The probability of each link, alone or inside a block."""
        marginals = spread(self.expected_counts.terminals, self.scores.shapes)
        marginals.detach().clamp_(0, 1)  # rounding only, so the gradient stays whole
        return marginals

    @property
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the best derivation."""
        return self.topk_counts(1)[0][0]

    @property
    def argmax(self) -> Float[Tensor, "batch source target"]:
        """The links of the best derivation."""
        return spread(self._search(1).counts.terminals[0], self.scores.shapes)

    def topk(self, k: int) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch source target"]]:
        """The scores and links of the k best derivations, best first; -inf and no links past the last one."""
        scores, counts = self.topk_counts(k)
        return scores, spread(counts.terminals, self.scores.shapes)

    def topk_counts(self, k: int) -> tuple[Float[Tensor, "k batch"], Counts]:
        best = self._search(k)
        counts = Counts(*(count[:k] for count in best.counts))
        return with_gradient(best.scores[:k], self.scores, lambda: counts).to(self._dtype), counts

    @property
    def trees(self) -> list[Tree | None]:
        """The tree of each pair's `argmax`, or None for a pair with no derivation."""
        links: list[list[tuple[int, int]]] = [[] for _ in range(self.batch_shape[0])]
        for pair, i, j in self.argmax.nonzero().tolist():
            links[pair].append((i, j))
        best, lengths = self._search(1).scores[0].tolist(), (side.tolist() for side in self.scores[5:7])
        pairs = zip(best, links, *lengths, strict=True)
        return [Tree.from_links(*pair) if score > -inf else None for score, *pair in pairs]

    @property
    def exact(self) -> Bool[Tensor, " batch"]:
        """False for the pairs whose chart `beam` has pruned."""
        if self._backend.beam is None:
            return torch.ones(self.batch_shape, dtype=torch.bool, device=self.scores.terminals.device)
        results = [result for result in (*self._sums.values(), self._best) if result] or [self._search(1)]
        return torch.stack([result.exact for result in results]).all(0)

    @property
    def _dtype(self) -> torch.dtype:
        return self.scores.terminals.dtype

    def _summed(self, scores: Scores, outside: bool) -> Sums:
        known = self._sums.get(scores.terminals.dtype)
        if known is None or (outside and known.counts is None):
            known = self._sums[scores.terminals.dtype] = self._backend.sums(scores, outside)
        return known

    def _log_partition(self, scores: Scores) -> Tensor:
        sums, backend = self._summed(scores, outside=wants_gradient(scores)), self._backend
        return with_gradient(sums.log_partition, scores, lambda: with_covariance(sums.counts, scores, backend))

    def _expected_counts(self, scores: Scores) -> Counts:
        return with_covariance(self._summed(scores, outside=True).counts, scores, self._backend)

    def _search(self, k: int) -> Best:
        if not isinstance(k, Integral) or k < 1:
            raise InputError(f"k must be a positive integer, not {k!r}")
        if self._best is None or len(self._best.scores) < k:
            self._best = self._backend.best(self.scores, int(k))
        return self._best
