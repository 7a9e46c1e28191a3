"""`ITG`: the distribution over the derivations of a batch of sentence pairs."""

import copy
from collections.abc import Mapping, Sequence
from math import inf
from numbers import Integral
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from itgtorch.chart.backends.choice import choose_backend
from itgtorch.chart.backends.interface import Best, Sums
from itgtorch.chart.backends.reference import recurrence as reference
from itgtorch.chart.gradients import wants_gradient, with_covariance, with_gradient
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.inputs import checked_links, checked_scores
from itgtorch.chart.links import counts_of_links, only, spread, total
from itgtorch.chart.normal_form import normal_form
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.semirings import Guarded
from itgtorch.chart.tree import Tree
from itgtorch.errors import InputError

LARGE_SCORE = 1e3


class _Entropy(Tensor):
    """A tensor that can be called too: `entropy` is a property here and a method in torch.distributions."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __call__(self) -> Tensor:
        return self.as_subclass(Tensor)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self())

    def __format__(self, format_spec: str) -> str:
        return format(self(), format_spec)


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
        self._backend = choose_backend(backend, self.grammar, beam, self.scores)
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
        return Counts(*(count.clone() for count in self._expected_counts(self.scores)))

    @property
    def marginals(self) -> Float[Tensor, "batch source target"]:
        """The probability of each link, alone or inside a block."""
        marginals = spread(self._expected_counts(self.scores).terminals, self.scores.shapes)
        marginals.detach().clamp_(0, 1)  # rounding only, so the gradient stays whole
        return marginals

    @property
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the best derivation."""
        return self._top(1)[0][0]

    @property
    def argmax(self) -> Float[Tensor, "batch source target"]:
        """The links of the best derivation."""
        return spread(self._search(1).counts.terminals[0], self.scores.shapes)

    def topk(self, k: int) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch source target"]]:
        """The scores and links of the k best derivations, best first; -inf and no links past the last one."""
        scores, counts = self._top(k)
        return scores, spread(counts.terminals, self.scores.shapes)

    def topk_counts(self, k: int) -> tuple[Float[Tensor, "k batch"], Counts]:
        scores, counts = self._top(k)
        return scores, Counts(*(count.clone() for count in counts))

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
        results: list[Sums | Best] = [*self._sums.values(), *filter(None, [self._best])] or [self._search(1)]
        return torch.stack([result.exact for result in results if result.exact is not None]).all(0)

    def sample(self, sample_shape: Sequence[int] = ()) -> Float[Tensor, "*sample batch source target"]:
        """The links of independent derivations, drawn with torch's generator. A pair with none gets no links."""
        shape = self._extended_shape(torch.Size(sample_shape))
        if not shape.numel():
            return self.scores.terminals.new_zeros(shape)
        return spread(self._backend.sample(self.scores, shape[:-3].numel()), self.scores.shapes).view(shape)

    def log_prob(self, links: Float[Tensor, "*sample batch source target"]) -> Float[Tensor, "*sample batch"]:
        """The log-probability of alignments, summed over their derivations; -inf outside the grammar."""
        counts, derivable = counts_of_links(checked_links(links, self.scores), self.scores)
        score = total(counts, self.scores.widened()[:5])
        if self.grammar != LGFN and score.numel():  # the derivations of one alignment all have the same score
            score = score + self._backend.count(only(counts, self.scores)).view(score.shape).log()
        log_prob = score - self._log_partition(self.scores)
        log_prob.detach().clamp_(max=0)  # rounding, or links that the beam has pruned
        return torch.where(derivable & (score > -inf), log_prob, -inf).to(self._dtype)

    @property
    def entropy(self) -> Float[Tensor, " batch"]:  # type: ignore[override]
        """Of the derivations, in nats: log Z minus the expected score. 0 for a pair with none."""
        scores = self.scores.widened()
        counts, log_partition = self._expected_counts(scores), self._log_partition(scores)
        entropy = torch.where(log_partition > -inf, log_partition - total(counts, scores[:5]), 0)
        # Counts carry a rounding error that grows with the scores, which then multiply it.
        if not entropy.is_meta and (total(counts, [part.abs() for part in scores[:5]]) > LARGE_SCORE).any():
            entropy.detach().copy_(self._backend.refined_entropy(scores, entropy.detach()))
        entropy.detach().clamp_(min=0)
        return entropy.to(self._dtype).as_subclass(_Entropy)

    @property
    def count(self) -> Float[Tensor, " batch"]:
        """The number of derivations that no -inf forbids, in float64, so exact up to 2⁵³. It ignores `beam`."""
        return self._backend.count(self.scores)

    def evaluate(self, semiring: Any, other: "ITG | None" = None, *, raw: bool = False) -> Tensor:
        """The sum over derivations in a torch-struct semiring, on the reference back end.

        `other` is the second distribution, for the semirings that compare two. `raw` keeps all the semiring's
        components, such as the k scores of `KMaxSemiring(k)`.
        """
        if other is not None:
            _check_comparable(self, other)
        scores = [dist.scores.widened() for dist in (self, other) if dist is not None]
        guarded = Guarded(semiring, scores[0].terminals)
        return guarded.result(reference.inside(guarded, normal_form(self.grammar), *scores)[0], raw).to(self._dtype)

    mean, mode = marginals, argmax

    @property
    def variance(self) -> Float[Tensor, "batch source target"]:
        marginals = self.marginals
        return marginals * (1 - marginals)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "ITG":
        if len(batch_shape) != 1 or self.batch_shape[0] not in (1, batch_shape[0]):
            raise InputError(f"an ITG has one batch dimension: {list(self.batch_shape)} cannot be {list(batch_shape)}")
        expanded = copy.copy(self)
        expanded.scores = self.scores.mapped(lambda part: part.expand(*batch_shape, *part.shape[1:]).contiguous())
        expanded._sums, expanded._best, expanded._batch_shape = {}, None, torch.Size(batch_shape)
        return expanded

    def __repr__(self) -> str:
        return f"ITG(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)})"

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
        return with_gradient(sums.log_partition, scores, lambda: with_covariance(sums.expected, scores, backend))

    def _expected_counts(self, scores: Scores) -> Counts:
        return with_covariance(self._summed(scores, outside=True).expected, scores, self._backend)

    def _top(self, k: int) -> tuple[Tensor, Counts]:
        best = self._search(k)
        counts = Counts(*(count[:k] for count in best.counts))
        return with_gradient(best.scores[:k], self.scores, lambda: counts).to(self._dtype), counts

    def _search(self, k: int) -> Best:
        if not isinstance(k, Integral) or k < 1:
            raise InputError(f"k must be a positive integer, not {k!r}")
        if self._best is None or len(self._best.scores) < k:
            self._best = self._backend.best(self.scores, int(k))
        return self._best


@register_kl(ITG, ITG)
def _kl_divergence(p: ITG, q: ITG) -> Float[Tensor, " batch"]:
    _check_comparable(p, q)
    ours, theirs = p.scores.widened(), q.scores.widened()
    counts = p._expected_counts(ours)
    log_p, log_q = (
        total(counts, scores[:5]) - dist._log_partition(scores) for dist, scores in ((p, ours), (q, theirs))
    )
    divergence = torch.where(log_q > -inf, log_p - log_q, inf)
    return torch.where(log_p < inf, divergence, 0).to(p._dtype)


def _check_comparable(p: ITG, q: ITG) -> None:
    layouts = [(dist.grammar, dist.scores.shapes, dist.scores.terminals.shape) for dist in (p, q)]
    if layouts[0] != layouts[1] or not all(map(torch.equal, p.scores[5:7], q.scores[5:7])):
        raise InputError("two ITGs can be compared only if they have the same grammar, block shapes and lengths")
