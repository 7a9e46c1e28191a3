"""`ITG`: the distribution over the derivations of a batch of sentence pairs."""

import copy
from collections.abc import Mapping, Sequence
from math import inf, prod
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import register_kl

from itgtorch.chart import operators
from itgtorch.chart.attention import attention_arguments
from itgtorch.chart.batches import (
    OverLinks,
    as_entropy,
    as_shape,
    checked_k,
    checked_temperature,
    either,
    flattened,
    gumbel_like,
)
from itgtorch.chart.engine.engine import Options, check_memory_for_results, is_like_lgfn
from itgtorch.chart.gradients import corrected, wants_gradient, with_covariance, with_gradient
from itgtorch.chart.grammar import LGFN, Grammar
from itgtorch.chart.inputs import checked_beam, checked_costs, checked_links, checked_scores
from itgtorch.chart.links import constrained, counts_of_links, restricted_to, spread, total_score, word_masks
from itgtorch.chart.pruning.fixed import kept_terminals
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.torch_struct_semirings import Guarded
from itgtorch.chart.tracing import is_traced
from itgtorch.chart.transfer import upload
from itgtorch.chart.tree import Tree
from itgtorch.chart.users_semirings import with_safe_gradients
from itgtorch.errors import InputError
from itgtorch.semirings import Semiring

MOST_CANCELLATION = 10  # an entropy or a divergence that is smaller than its terms by more is worked out in float64


class ITG(OverLinks):
    """A derivation has probability exp(its score) / Z, where the score is the sum over its parts.

    Args:
        link: [B, N, M] score of linking source word i with target word j. -inf forbids, here and below.
            B may stand for any number of dimensions, such as pairs and attention heads.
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
        validate_args: accepted as in torch.distributions. The arguments are checked whatever it is.

    >>> dist = ITG(torch.tensor([[[0.0, 2.0], [2.0, 0.0]]]))
    >>> dist.count.item(), dist.max.item(), str(dist.trees[0])
    (7.0, 4.0, '<0/1 1/0>')
    """

    def __init__(
        self,
        link: Float[Tensor, "*batch source target"],
        source_null: Float[Tensor, "*batch source"] | None = None,
        target_null: Float[Tensor, "*batch target"] | None = None,
        *,
        source_lengths: Tensor | Sequence[int] | None = None,
        target_lengths: Tensor | Sequence[int] | None = None,
        straight: float | Tensor = 0.0,
        inverted: float | Tensor = 0.0,
        blocks: Mapping[tuple[int, int], Tensor] | None = None,
        grammar: str | Grammar = "lgfn",
        backend: str = "auto",
        beam: float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        batch = link.shape[:-2] if isinstance(link, Tensor) and link.dim() >= 2 else torch.Size([1])
        given = {"link": link, "source_null": source_null, "target_null": target_null}
        given |= {"source_lengths": source_lengths, "target_lengths": target_lengths}  # type: ignore[dict-item]
        given |= {"straight": straight, "inverted": inverted}  # type: ignore[dict-item]
        for name, side in (("source_null", -2), ("target_null", -1)):
            null = given[name]
            if isinstance(null, Tensor) and not null.dim() and isinstance(link, Tensor) and link.dim() >= 2:
                given[name] = upload(null, link.device).expand(*batch, link.shape[side])
        if isinstance(blocks, Mapping):
            blocks = {shape: flattened(f"blocks[{shape}]", block, batch) for shape, block in blocks.items()}
        self.scores = checked_scores(
            **{name: flattened(name, each, batch) for name, each in given.items()}, blocks=blocks
        )
        self.grammar = grammar if isinstance(grammar, Grammar) else Grammar.named(grammar)
        self._options = Options(self.grammar._text, backend, checked_beam(beam))
        if not is_traced():
            self._options.engine(self.scores)  # raises now for a choice that cannot be met
        # Results are kept without a graph, and attached to the scores at each use, in that use's grad mode.
        self._sums: dict[torch.dtype, Answer] = {}
        self._best: Answer | None = None
        super().__init__(batch, link.shape[-2:], self.scores.terminals.dtype, link.device)

    @classmethod
    def from_attention(
        cls,
        scores: Float[Tensor, "*batch source target"],
        source_mask: Tensor | None = None,
        target_mask: Tensor | None = None,
        *,
        source_words: Tensor | Sequence[Any] | None = None,
        target_words: Tensor | Sequence[Any] | None = None,
        kind: str = "logits",
        **options: Any,
    ) -> "ITG":
        """The distribution that a model's "logits", "probabilities" or "cosines" imply, with tuned defaults.

        The masks are true at real positions. `source_words` and `target_words` give each position's word, or -1, and
        the result is then over words. Other keywords go to `ITG`, and replace the defaults.
        """
        return cls(**attention_arguments(scores, source_mask, target_mask, source_words, target_words, kind, options))

    @property
    def backend(self) -> str:
        """The name of the back end that runs: "cpu", "tensor", "triton" or "reference"."""
        return self._options.engine(self.scores).choice.main.name

    @property
    def log_partition(self) -> Float[Tensor, "*batch"]:
        """log Z, or -inf for a pair with no derivation."""
        return self._result(self._log_partition(self.scores))

    @property
    def expected_counts(self) -> Counts:
        """The expected number of uses of each part, which is the gradient of log Z."""
        return self._expected_counts(self.scores).mapped(lambda count: self._result(count.clone()))

    @property
    def marginals(self) -> Float[Tensor, "*batch source target"]:
        """The probability of each link, alone or inside a block."""
        marginals = spread(self._expected_counts(self.scores).terminals, self.scores.shapes)
        if len(self.scores.shapes) > 1:  # the probabilities of the terminals that hold a link can be rounded past 1
            marginals = corrected(marginals, marginals.clamp(max=1))
        return self._result(marginals)

    @property
    def null_marginals(self) -> tuple[Float[Tensor, "*batch source"], Float[Tensor, "*batch target"]]:
        """The probability that each source word is left unaligned, and that each target word is."""
        counts = self._expected_counts(self.scores)
        return self._result(counts.source_null.clone()), self._result(counts.target_null.clone())

    @property
    def block_marginals(self) -> dict[tuple[int, int], Float[Tensor, "*batch source target"]]:
        """By shape, the probability of the block that starts at each link. (1, 1) is the link on its own."""
        terminals = self._expected_counts(self.scores).terminals
        return {shape: self._result(terminals[:, k].clone()) for k, shape in enumerate(self.scores.shapes)}

    @property
    def span_marginals(self) -> tuple[Float[Tensor, "*batch s t u v"], Float[Tensor, "*batch s t u v"]]:
        """The probability of a scored straight rule, and of an inverted one, over each source and target span."""
        straight, inverted = self._rules_by_both_spans()
        return self._result(straight), self._result(inverted)

    @property
    def max(self) -> Float[Tensor, "*batch"]:
        """The score of the best derivation."""
        return self._result(self._top(1)[0][0])

    @property
    def argmax(self) -> Float[Tensor, "*batch source target"]:
        """The links of the best derivation."""
        return self._result(spread(self._search(1).counts.terminals[0], self.scores.shapes))

    def topk(self, k: int) -> tuple[Float[Tensor, " k *batch"], Float[Tensor, "k *batch source target"]]:
        """The scores and links of the k best derivations, best first; -inf and no links past the last one."""
        scores, counts = self._top(k)
        return self._result(scores, 1), self._result(spread(counts.terminals, self.scores.shapes), 1)

    def topk_counts(self, k: int) -> tuple[Float[Tensor, " k *batch"], Counts]:
        """As `topk`, with each derivation's number of uses of each part in place of its links."""
        scores, counts = self._top(k)
        return self._result(scores, 1), counts.mapped(lambda count: self._result(count.clone(), 1))

    @property
    def trees(self) -> list[Tree | None]:
        """The tree of each pair's `argmax`, or None for a pair with no derivation."""
        links: list[list[tuple[int, int]]] = [[] for _ in range(len(self.scores.terminals))]
        for pair, i, j in spread(self._search(1).counts.terminals[0], self.scores.shapes).nonzero().tolist():
            links[pair].append((i, j))
        best, lengths = self._search(1).totals[0].tolist(), (side.tolist() for side in self.scores.lengths)
        pairs = zip(best, links, *lengths, strict=True)
        return self._nested([Tree.from_links(*pair) if score > -inf else None for score, *pair in pairs])

    @property
    def exact(self) -> Bool[Tensor, "*batch"]:
        """False for the pairs whose chart `beam` has pruned."""
        known = None if self._options.beam is None else next(iter(self._sums.values()), None) or self._search(1)
        if known is None or known.exact is None:
            return self._shaped(torch.ones_like(self.scores.unlinked, dtype=torch.bool))
        return self._shaped(upload(known.exact.clone(), self.scores.terminals.device))

    def sample(self, sample_shape: Sequence[int] | int = ()) -> Float[Tensor, "*draws source target"]:
        """The links of independent derivations, drawn with torch's generator. A pair with none gets no links."""
        draws, shape = prod(as_shape(sample_shape)), (*as_shape(sample_shape), *self.batch_shape, *self.event_shape)
        if not prod(shape):
            return torch.zeros(shape, dtype=self._dtype, device=self._device)
        links = spread(
            operators.ask(self._options, Question("sample", draws), self.scores).counts.terminals, self.scores.shapes
        )
        return self._result(links, 1).contiguous().view(shape)

    def rsample(
        self,
        sample_shape: Sequence[int] | int = (),
        temperature: float | Tensor | None = None,
        *,
        shape: Sequence[int] | int | None = None,
    ) -> Float[Tensor, "*draws source target"]:
        """Samples with a gradient. Without a `temperature` they are exact, and have the gradient of `marginals`.

        With one they are relaxed: the marginals after Gumbel noise is added to each link, block and null, and all
        scores are divided by it (Paulus et al., 2020). Near 0 they become alignments, but not exact draws.
        """
        draws_shape = as_shape(either("sample_shape", sample_shape, "shape", shape, ()))
        if temperature is None:
            return self.sample(draws_shape) + (self.marginals - self.marginals.detach())
        heat, draws = checked_temperature(temperature), prod(draws_shape)
        if not is_traced():
            check_memory_for_results(self.scores, draws, "sample", copies=2)
        scores = self._with_fixed_cuts().scores.mapped(lambda field: field.repeat(draws, *[1] * (field.dim() - 1)))
        noise = [gumbel_like(part) for part in scores.parts[:3]]
        noise[1:] = [each * words for each, words in zip(noise[1:], word_masks(scores), strict=True)]
        parts = [*(part + each for part, each in zip(scores.parts[:3], noise, strict=True)), *scores.rules]
        heated = scores.with_parts([torch.where(part > -inf, part.nan_to_num(neginf=0) / heat, -inf) for part in parts])
        return self._with_scores(heated, (*draws_shape, *self.batch_shape)).marginals

    def given(
        self,
        required: Bool[Tensor, "*batch source target"] | None = None,
        forbidden: Bool[Tensor, "*batch source target"] | None = None,
    ) -> "ITG":
        """The distribution over the derivations that have all the `required` links, and none of the `forbidden`.

        A link may be part of a block. A pair that has no such derivation gets a log Z of -inf.
        Under a beam, they are among those that it has left of this distribution.
        """
        none = torch.zeros_like(self.scores.terminals[:, 0], dtype=torch.bool)
        masks = {"required": required, "forbidden": forbidden}
        wanted, barred = (none if mask is None else self._checked_mask(name, mask) for name, mask in masks.items())
        return self._with_scores(constrained(self._with_fixed_cuts().scores, wanted, barred))

    def log_prob(
        self, value: Float[Tensor, "*draws source target"] | None = None, *, links: Tensor | None = None
    ) -> Float[Tensor, "..."]:
        """The log-probability of alignments, summed over their derivations; -inf outside the grammar.

        It is -inf outside the pruned chart too, but there it keeps its gradient, so that training can go on.
        """
        scores, events = self.scores.widened(), self._flat_events("links", either("value", value, "links", links))
        counts, derivable = counts_of_links(checked_links(events, scores), scores)
        if self._has_one_derivation and not scores.by_span:
            score = total_score(counts, scores.parts)
        else:
            whole = self._with_scores(restricted_to(counts, scores), beam=False)
            score = whole._log_partition(whole.scores).view(derivable.shape)
        allowed = derivable & (score > -inf)
        log_partition = self._log_partition(self.scores)
        log_prob = torch.where(allowed & (log_partition > -inf), score - log_partition, 0)
        exact = log_prob.clamp(max=0).masked_fill(self._is_pruned(counts), -inf)  # clamped for rounding
        return self._result(torch.where(allowed, corrected(log_prob, exact), -inf), allowed.dim() - 1)

    @property
    def entropy(self) -> Float[Tensor, "*batch"]:  # type: ignore[override]
        """Of the derivations, in nats: log Z minus the expected score. 0 for a pair with none."""

        scores = self.scores
        counts, log_partition = self._expected_counts(scores), self._log_partition(scores)
        entropy = torch.where(log_partition > -inf, log_partition - total_score(counts, scores.parts), 0)
        value = entropy.detach()
        if _may_lack_digits(value.clamp(min=1), counts, scores.parts):
            value = operators.call(self._options, "entropy", scores)
        return as_entropy(self._result(corrected(entropy, value.clamp(min=0))))

    @property
    def count(self) -> Float[Tensor, "*batch"]:
        """The number of derivations that no -inf forbids, in float64, so exact up to 2⁵³. It ignores `beam`."""
        return self._shaped(operators.call(self._options, "count", self.scores), to_device=False)

    def evaluate(self, semiring: Any, other: "ITG | Tensor | None" = None, *, raw: bool = False) -> Tensor:
        """The sum over all derivations in a semiring of `itgtorch.semirings`, of torch-struct, or of your own.

        `other` is the second distribution, for the semirings that compare two, or a cost for each link. `raw` keeps all
        the semiring's components, such as the k scores of `KBest(k)`. It ignores `beam`.
        """
        scores = [self.scores.widened()]
        if isinstance(other, ITG):
            _check_comparable(self, other)
            scores.append(other.scores.widened())
        elif other is not None:
            scores.append(checked_costs(flattened("other", other, self.batch_shape), scores[0]))
        engine, direction = self._options.engine(self.scores), Counts(*scores[1].parts) if scores[1:] else None
        engine.choice.say_unfused("`evaluate` takes any semiring, and they have only sums and maxima")

        def evaluate(semiring: Semiring) -> Tensor:
            return engine.answer(Question("semiring", 0, direction, semiring), scores[0]).totals

        if isinstance(semiring, type) and issubclass(semiring, Semiring):
            semiring = semiring()
        if isinstance(semiring, Semiring):
            values = evaluate(with_safe_gradients(semiring))
            values = values if raw else semiring.result(values)
            dim = values.dim() - 1
            return self._shaped(values, dim, to_device=False) if semiring.keeps_float64 else self._result(values, dim)
        if not (isinstance(semiring, type) and hasattr(semiring, "zero_")):
            raise InputError(f"evaluate takes an itgtorch.semirings.Semiring or a torch-struct class, not {semiring!r}")
        guarded = Guarded(semiring, scores[0].terminals)
        values = guarded.unguarded(evaluate(guarded), raw)
        return self._result(values, values.dim() - 1)

    mean, mode = marginals, argmax

    @property
    def variance(self) -> Float[Tensor, "*batch source target"]:
        marginals = self.marginals
        return marginals * (1 - marginals)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "ITG":
        rows = self._expanded_rows(batch_shape)
        return self._with_scores(self.scores.mapped(lambda field: field[upload(rows, field.device)]), batch_shape)

    def _with_scores(self, scores: Scores, batch_shape: Sequence[int] | None = None, beam: bool = True) -> "ITG":
        other = copy.copy(self)
        other.scores, other._sums, other._best = scores, {}, None
        other._options = self._options if beam else Options(self._options.grammar, self._options.backend, None)
        other._batch_shape = self.batch_shape if batch_shape is None else torch.Size(batch_shape)
        return other

    def _cuts(self) -> Tensor:
        return operators.call(self._options, "cuts", self.scores) if self.scores.cuts is None else self.scores.cuts

    def _with_fixed_cuts(self) -> "ITG":
        """The same distribution, with scores that carry the beam's cuts to any scores that are made from them."""
        if self._options.beam is None:
            return self
        same = copy.copy(self)  # which shares the sums, since they do not change
        same.scores = self.scores._replace(cuts=self._cuts())
        return same

    def _checked_mask(self, name: str, mask: Tensor) -> Bool[Tensor, "batch source target"]:
        """With one batch dimension, and with the padding cleared."""
        links = checked_links(self._flat_events(name, mask), self.scores, name)
        if links.shape != self.scores.terminals[:, 0].shape:
            raise InputError(
                f"{name} must have the shape of link, {[*self.batch_shape, *self.event_shape]}, not {list(mask.shape)}"
            )
        return links

    def _rules_by_both_spans(self) -> tuple[Tensor, Tensor]:
        if self._options.beam is not None and not self.exact.all():
            raise InputError("span_marginals needs the whole chart, but beam has cut a pair: leave out beam")
        whole = self._with_scores(self.scores.with_rules_by_both_spans(), beam=False)
        counts = whole._expected_counts(whole.scores)
        return counts.straight, counts.inverted

    @property
    def _has_one_derivation(self) -> bool:
        """Whether each alignment of any ITG is known to have just one. A compiler cannot trace the test for that."""
        text = self.grammar._text
        return text == LGFN._text or (not torch.compiler.is_compiling() and is_like_lgfn(text))

    def _is_pruned(self, counts: Counts) -> Bool[Tensor, "*draw batch"]:
        """Whether the counts have a terminal that the beam has cut."""
        if self._options.beam is None:
            return torch.zeros_like(counts.source_null.sum(-1), dtype=torch.bool)
        return ((counts.terminals > 0) & ~kept_terminals(self.scores, self._cuts())).flatten(-3).any(-1)

    def _summed(self, scores: Scores, with_counts: bool) -> Answer:
        known = self._sums.get(scores.terminals.dtype)
        if known is None or (with_counts and not len(known.counts.terminals)):
            known = operators.ask(self._options, Question("sums", int(with_counts)), scores)
            self._sums[scores.terminals.dtype] = known
        return known

    def _log_partition(self, scores: Scores) -> Tensor:
        counts = self._expected_counts(scores) if wants_gradient(scores) else None
        return with_gradient(self._summed(scores, with_counts=False).totals[0], scores, counts)

    def _expected_counts(self, scores: Scores) -> Counts:
        counts = self._summed(scores, with_counts=True).counts
        return with_covariance(counts.mapped(lambda count: count[0]), scores, self._options)

    def _top(self, k: int) -> tuple[Tensor, Counts]:
        best = self._search(k)
        counts = best.counts.mapped(lambda count: count[:k])
        return with_gradient(best.totals[:k], self.scores, counts), counts

    def _search(self, k: int) -> Answer:
        k = checked_k(k)
        if self._best is None or len(self._best.totals) < k:
            self._best = operators.ask(self._options, Question("best", k), self.scores)
        return self._best


def _may_lack_digits(value: Tensor, counts: Counts, parts: Sequence[Tensor]) -> bool:
    """Whether `value` may be a small difference of large terms, each a count times a part."""
    if is_traced() or value.is_meta:
        return True
    size = total_score(counts.mapped(Tensor.detach), [part.detach().abs() for part in parts])
    return bool((1 + size > MOST_CANCELLATION * value).any())


@register_kl(ITG, ITG)
def _kl_divergence(p: ITG, q: ITG) -> Float[Tensor, "*batch"]:
    def estimate(ours: Scores, theirs: Scores) -> tuple[Tensor, Counts, list[Tensor]]:
        counts, log_p, log_q = p._expected_counts(ours), p._log_partition(ours), q._log_partition(theirs)
        if [rule.dim() for rule in ours.rules] != [rule.dim() for rule in theirs.rules]:
            counts = Counts(*counts[:3], *(count.to(ours.terminals) for count in p._rules_by_both_spans()))
            ours, theirs = ours.with_rules_by_both_spans(), theirs.with_rules_by_both_spans()
        gaps = [torch.where(a > -inf, a - b, 0) for a, b in zip(ours.parts, theirs.parts, strict=True)]
        expected_gap = total_score(counts, gaps)
        finite = (expected_gap < inf) & (log_q > -inf) & ~q._is_pruned(counts)
        return torch.where(log_p > -inf, torch.where(finite, expected_gap - log_p + log_q, inf), 0), counts, gaps

    zeros = _check_comparable(p, q)
    same_dtype = p.scores.terminals.dtype == q.scores.terminals.dtype
    divergence, counts, gaps = estimate(*[dist.scores if same_dtype else dist.scores.widened() for dist in (p, q)])
    value = divergence.detach()
    if _may_lack_digits(value, counts, gaps):
        value = estimate(*[dist.scores.mapped(Tensor.detach).widened() for dist in (p, q)])[0]
    return p._result(corrected(torch.where(divergence < inf, divergence, 0), value.clamp(min=0)) + zeros)


def _check_comparable(p: ITG, q: ITG) -> Tensor:
    """Returns the zeros of `operators.check_same_lengths`."""
    same_grammar = p.grammar._text == q.grammar._text or schedule_of(p.grammar) == schedule_of(q.grammar)
    if (
        not same_grammar
        or p.scores.shapes != q.scores.shapes
        or (p.batch_shape, p.event_shape) != (q.batch_shape, q.event_shape)
    ):
        raise InputError("two ITGs can be compared only if they have the same grammar, block shapes and lengths")
    return operators.check_same_lengths(p._options, p.scores, q.scores)
