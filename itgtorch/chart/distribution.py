"""`ITG`: the distribution over the derivations of a batch of sentence pairs."""

import copy
from collections.abc import Mapping, Sequence
from math import inf, prod
from numbers import Integral
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from itgtorch.chart.backends.interface import Best, Sums
from itgtorch.chart.gradients import corrected, wants_gradient, with_covariance, with_gradient
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.inputs import checked_beam, checked_links, checked_scores
from itgtorch.chart.links import counts_of_links, restricted_to, spread, total_score
from itgtorch.chart.operators import Oracle
from itgtorch.chart.parser import Request, parser_for
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.torch_struct_semirings import Guarded
from itgtorch.chart.tracing import is_traced
from itgtorch.chart.tree import Tree
from itgtorch.errors import InputError
from itgtorch.semirings import Semiring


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
        straight: score of each straight rule that joins two linked parts; a float, a [B] tensor, a [B, N+1, N+1]
            tensor by the rule's source span (s, t), or a [B, N+1, N+1, M+1, M+1] tensor by (s, t, u, v).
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
        self._device = link.device
        self.grammar = grammar if isinstance(grammar, Grammar) else Grammar.named(grammar)
        self._oracle = Oracle(Request(self.grammar._text, backend, checked_beam(beam)))
        if not is_traced():
            parser_for(self._oracle.request, self.scores)  # raises now for a choice that cannot be met
        # Results are kept without a graph, and attached to the scores at each use, in that use's grad mode.
        self._sums: dict[torch.dtype, Sums] = {}
        self._best: Best | None = None
        self._exact: Tensor | None = None
        super().__init__(link.shape[:1], link.shape[1:], validate_args=False)

    @property
    def backend(self) -> str:
        """The name of the back end that runs: "cpu", "tensor", "triton" or "reference"."""
        return parser_for(self._oracle.request, self.scores).main.name

    @property
    def log_partition(self) -> Float[Tensor, " batch"]:
        """log Z, or -inf for a pair with no derivation."""
        return self._result(self._log_partition(self.scores))

    @property
    def expected_counts(self) -> Counts:
        """The expected number of uses of each part, which is the gradient of log Z."""
        return self._expected_counts(self.scores).mapped(lambda count: self._result(count.clone()))

    @property
    def marginals(self) -> Float[Tensor, "batch source target"]:
        """The probability of each link, alone or inside a block."""
        marginals = spread(self._expected_counts(self.scores).terminals, self.scores.shapes)
        if wants_gradient(self.scores):
            return self._result(corrected(marginals, marginals.clamp(0, 1)))
        return self._result(marginals.clamp(0, 1))

    @property
    def span_marginals(self) -> tuple[Float[Tensor, "batch s t u v"], Float[Tensor, "batch s t u v"]]:
        """The probability of a scored straight rule, and of an inverted one, over each source and target span."""
        request = self._oracle.request
        if request.beam is not None and not self.exact.all():
            raise InputError("span_marginals needs the whole chart, but beam has cut a pair: leave out beam")
        scores = self.scores.with_rules_by_both_spans()
        oracle = Oracle(Request(request.grammar, "reference" if request.backend == "reference" else "tensor", None))
        counts = with_covariance(oracle.sums(scores, outside=True)[0].expected, scores, oracle)
        return self._result(counts.straight), self._result(counts.inverted)

    @property
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the best derivation."""
        return self._top(1)[0][0]

    @property
    def argmax(self) -> Float[Tensor, "batch source target"]:
        """The links of the best derivation."""
        return self._result(spread(self._search(1).counts.terminals[0], self.scores.shapes))

    def topk(self, k: int) -> tuple[Float[Tensor, "k batch"], Float[Tensor, "k batch source target"]]:
        """The scores and links of the k best derivations, best first; -inf and no links past the last one."""
        scores, counts = self._top(k)
        return scores, self._result(spread(counts.terminals, self.scores.shapes))

    def topk_counts(self, k: int) -> tuple[Float[Tensor, "k batch"], Counts]:
        """As `topk`, with each derivation's number of uses of each part in place of its links."""
        scores, counts = self._top(k)
        return scores, counts.mapped(lambda count: self._result(count.clone()))

    @property
    def trees(self) -> list[Tree | None]:
        """The tree of each pair's `argmax`, or None for a pair with no derivation."""
        links: list[list[tuple[int, int]]] = [[] for _ in range(self.batch_shape[0])]
        for pair, i, j in self.argmax.nonzero().tolist():
            links[pair].append((i, j))
        best, lengths = self._search(1).scores[0].tolist(), (side.tolist() for side in self.scores.lengths)
        pairs = zip(best, links, *lengths, strict=True)
        return [Tree.from_links(*pair) if score > -inf else None for score, *pair in pairs]

    @property
    def exact(self) -> Bool[Tensor, " batch"]:
        """False for the pairs whose chart `beam` has pruned."""
        if self._oracle.request.beam is None:
            return torch.ones(self.batch_shape, dtype=torch.bool, device=self._device)
        if self._exact is None:
            self._search(1)
        assert self._exact is not None
        return self._exact.to(self._device, copy=True)

    def sample(self, sample_shape: Sequence[int] | int = ()) -> Float[Tensor, "*sample batch source target"]:
        """The links of independent derivations, drawn with torch's generator. A pair with none gets no links."""
        sample_shape = (sample_shape,) if isinstance(sample_shape, int | Integral) else sample_shape
        shape = (*sample_shape, *self.batch_shape, *self.event_shape)
        if not prod(shape):
            return self._result(self.scores.terminals.new_zeros(shape))
        terminals = self._oracle.sample(self.scores, prod(sample_shape))
        return self._result(spread(terminals, self.scores.shapes).contiguous().view(shape))

    def log_prob(self, links: Float[Tensor, "*sample batch source target"]) -> Float[Tensor, "*sample batch"]:
        """The log-probability of alignments, summed over their derivations; -inf outside the grammar."""
        scores = self.scores.widened()
        counts, derivable = counts_of_links(checked_links(links, scores), scores)
        if scores.by_span:  # the derivations of one alignment differ in their spans, and so in their scores
            own = restricted_to(counts, scores)
            sums = self._oracle.sums(own, outside=True)[0]
            score = with_gradient(sums.log_partition, own, with_covariance(sums.expected, own, self._oracle))
            score = score.view(derivable.shape)
        else:
            score = total_score(counts, scores.parts)
            if self.grammar._text != LGFN._text and score.numel():
                score = score + self._oracle.count(restricted_to(counts, scores)).view(score.shape).log()
        allowed = derivable & (score > -inf)
        log_prob = torch.where(allowed, score - self._log_partition(self.scores), 0)
        log_prob = corrected(log_prob, log_prob.clamp(max=0))  # rounding, or links that the beam has pruned
        return self._result(torch.where(allowed, log_prob, -inf))

    @property
    def entropy(self) -> Float[Tensor, " batch"]:  # type: ignore[override]
        """Of the derivations, in nats: log Z minus the expected score. 0 for a pair with none."""
        scores = self.scores.widened()
        counts, log_partition = self._expected_counts(scores), self._log_partition(scores)
        entropy = torch.where(log_partition > -inf, log_partition - total_score(counts, scores.parts), 0)
        entropy = self._result(corrected(entropy, self._oracle.entropy(scores, counts, entropy).clamp(min=0)))
        is_plain = not torch.compiler.is_compiling() and type(entropy) is Tensor
        return entropy.as_subclass(_Entropy) if is_plain else entropy

    @property
    def count(self) -> Float[Tensor, " batch"]:
        """The number of derivations that no -inf forbids, in float64, so exact up to 2⁵³. It ignores `beam`."""
        return self._oracle.count(self.scores)

    def evaluate(self, semiring: Any, other: "ITG | None" = None, *, raw: bool = False) -> Tensor:
        """The sum over all derivations in a semiring of `itgtorch.semirings`, of torch-struct, or of your own.

        `other` is the second distribution, for the semirings that compare two. `raw` keeps all the semiring's
        components, such as the k scores of `KBest(k)`. It ignores `beam`.
        """
        if other is not None:
            _check_comparable(self, other)
        scores = [dist.scores.widened() for dist in (self, other) if dist is not None]
        evaluate = parser_for(self._oracle.request, self.scores).general.evaluate
        if isinstance(semiring, type) and issubclass(semiring, Semiring):
            semiring = semiring()
        if isinstance(semiring, Semiring):
            values = evaluate(semiring, *scores)
            values = values if raw else semiring.result(values)
            return values if semiring.keeps_float64 else self._result(values)
        if not (isinstance(semiring, type) and hasattr(semiring, "zero_")):
            raise InputError(f"evaluate takes an itgtorch.semirings.Semiring or a torch-struct class, not {semiring!r}")
        guarded = Guarded(semiring, scores[0].terminals)
        return self._result(guarded.unguarded(evaluate(guarded, *scores), raw))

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
        expanded._sums, expanded._best, expanded._exact = {}, None, None
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def __repr__(self) -> str:
        return f"ITG(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)})"

    def _result(self, values: Tensor) -> Tensor:
        """In the dtype of the scores, and on the device that they came from."""
        return values.to(self.scores.terminals.dtype).to(self._device)

    def _summed(self, scores: Scores, outside: bool) -> Sums:
        known = self._sums.get(scores.terminals.dtype)
        if known is None or (outside and known.counts is None):
            known, self._exact = self._oracle.sums(scores, outside)
            self._sums[scores.terminals.dtype] = known
        return known

    def _log_partition(self, scores: Scores) -> Tensor:
        counts = self._expected_counts(scores) if wants_gradient(scores) else None
        return with_gradient(self._summed(scores, outside=False).log_partition, scores, counts)

    def _expected_counts(self, scores: Scores) -> Counts:
        return with_covariance(self._summed(scores, outside=True).expected, scores, self._oracle)

    def _top(self, k: int) -> tuple[Tensor, Counts]:
        best = self._search(k)
        counts = best.counts.mapped(lambda count: count[:k])
        return self._result(with_gradient(best.scores[:k], self.scores, counts)), counts

    def _search(self, k: int) -> Best:
        if not isinstance(k, Integral) or k < 1:
            raise InputError(f"k must be a positive integer, not {k!r}")
        if self._best is None or len(self._best.scores) < k:
            self._best, self._exact = self._oracle.best(self.scores, int(k))
        return self._best


@register_kl(ITG, ITG)
def _kl_divergence(p: ITG, q: ITG) -> Float[Tensor, " batch"]:
    _check_comparable(p, q)
    ours, theirs = p.scores.widened(), q.scores.widened()
    counts = p._expected_counts(ours)
    log_p = total_score(counts, ours.parts) - p._log_partition(ours)
    if [rule.dim() for rule in ours.rules] != [rule.dim() for rule in theirs.rules]:
        straight, inverted = (count.to(ours.terminals) for count in p.span_marginals)
        counts = counts._replace(straight=straight, inverted=inverted)
        log_q = total_score(counts, theirs.with_rules_by_both_spans().parts) - q._log_partition(theirs)
    else:
        log_q = total_score(counts, theirs.parts) - q._log_partition(theirs)
    divergence = torch.where(log_q > -inf, log_p - log_q, inf)
    return p._result(torch.where(log_p < inf, divergence, 0))


def _check_comparable(p: ITG, q: ITG) -> None:
    layouts = [(dist.grammar, dist.scores.shapes, dist.scores.terminals.shape) for dist in (p, q)]
    if layouts[0] != layouts[1] or not all(map(torch.equal, p.scores.lengths, q.scores.lengths)):
        raise InputError("two ITGs can be compared only if they have the same grammar, block shapes and lengths")
