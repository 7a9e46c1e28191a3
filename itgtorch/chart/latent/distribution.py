"""`LatentITG`: the distribution over derivations whose nodes have categories."""

from collections.abc import Sequence
from functools import cached_property
from math import inf, prod

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd import forward_ad

from itgtorch.chart.batches import OverLinks, as_entropy, as_shape
from itgtorch.chart.gradients import corrected
from itgtorch.chart.grammar import Grammar
from itgtorch.chart.inputs import check_values, checked_links, checked_scores, describe, highest_score
from itgtorch.chart.latent.derivations import uses
from itgtorch.chart.latent.inside import LatentChart
from itgtorch.chart.latent.parts import (
    LatentParts,
    Lengths,
    as_index,
    checked_part,
    checked_rules,
    dense,
    factors_of,
    total_score,
)
from itgtorch.chart.latent.scaling import log_chart, scaled_chart
from itgtorch.chart.latent.sums import buckets, sums
from itgtorch.chart.links import word_masks
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.transfer import upload
from itgtorch.errors import InputError
from itgtorch.semirings import Max

Factors = tuple[Tensor, Tensor, Tensor]


class LatentITG(OverLinks):
    """An ITG in which each link, and each join of two parts that hold links, has one of K categories.

    Unary rules and attached nulls pass a category on. A derivation's score is the sum over its links, nulls, rules and
    root. One with no link has no category.

    Args:
        link: [B, N, M, K] score of a link of each category. -inf forbids, here and below.
        straight: [K, K, K] or [B, K, K, K] score of each straight rule by (parent, left, right), with the children in
            source order. Or three factors [K, R] or [B, K, R] in that order: the score is the logsumexp over r of
            their sum.
        inverted: likewise.
        root: [K] or [B, K] score of the top node's category; 0 by default.
        source_null, target_null, source_lengths, target_lengths, grammar, validate_args: as for `ITG`.

    >>> rules = torch.zeros(2, 2, 2)
    >>> dist = LatentITG(torch.zeros(1, 2, 2, 2), rules, rules)
    >>> dist.log_partition.exp().round().item()  # no link, 4 × 2 with one, 2 × 2³ with two
    25.0
    """

    has_rsample = False

    def __init__(
        self,
        link: Float[Tensor, "batch source target category"],
        straight: Float[Tensor, "*batch parent left right"] | Factors,
        inverted: Float[Tensor, "*batch parent left right"] | Factors,
        root: Float[Tensor, "*batch category"] | None = None,
        *,
        source_null: Float[Tensor, "batch source"] | None = None,
        target_null: Float[Tensor, "batch target"] | None = None,
        source_lengths: Tensor | Sequence[int] | None = None,
        target_lengths: Tensor | Sequence[int] | None = None,
        grammar: str | Grammar = "lgfn",
        validate_args: bool | None = None,
    ) -> None:
        if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
            raise InputError("LatentITG has no forward mode and no torch.func: use backward or torch.autograd.grad")
        if not isinstance(link, Tensor) or link.dim() != 4 or not link.shape[3] or link.is_complex():
            raise InputError(
                f"link must be a real tensor of shape [batch, source, target, category], not {describe(link)}"
            )
        batch, n, m, k = link.shape
        # The nulls, lengths and padding are those of an ITG without categories.
        source_null, target_null = (
            upload(null, link.device).expand(batch, words) if isinstance(null, Tensor) and not null.dim() else null
            for null, words in ((source_null, n), (target_null, m))
        )
        self._plain = plain = checked_scores(
            link.detach().amax(3), source_null, target_null, source_lengths, target_lengths, 0.0, 0.0, None
        )
        if batch and not link.is_meta:
            check_values(plain, highest_score(plain))
        source_words, target_words = word_masks(plain)
        real = source_words[:, :, None, None] & target_words[:, None, :, None]
        parts = LatentParts(
            link.to(real.device).double().where(real, -inf),
            checked_rules("straight", straight, link),
            checked_rules("inverted", inverted, link),
            checked_part("root", link.new_zeros(k) if root is None else root, link, k),
            plain.source_null,
            plain.target_null,
        )
        self._scores = parts.mapped(lambda part: part.to(real.device).to(torch.float64, copy=True))
        self.grammar = grammar if isinstance(grammar, Grammar) else Grammar.named(grammar)
        self._schedule = schedule_of(self.grammar)
        self._lengths: Lengths = list(zip(*(side.tolist() for side in plain.lengths), strict=True))
        self._known: list[Tensor] = []
        wide = any(part.dtype == torch.float64 for field in parts[1:] for part in factors_of(field))
        super().__init__([batch], [n, m], torch.float64 if wide else torch.float32, link.device)

    @property
    def log_partition(self) -> Float[Tensor, " batch"]:
        """log Z, or -inf for a pair with no derivation."""
        return self._result(sums(self._schedule, self._scores, self._lengths, False, self._known)[0])

    @property
    def expected_counts(self) -> LatentParts:
        """The gradient of log Z, for each pair: `link`, `straight`, `inverted`, `root`, `source_null` and
        `target_null`, and the nodes of each category in `categories`."""
        counts = sums(self._schedule, self._scores, self._lengths, True, self._known)[1:]
        return self._scores.with_tensors(self._result(count.clone()) for count in counts)

    @property
    def marginals(self) -> Float[Tensor, "batch source target"]:
        """The probability of each link, whatever its category."""
        marginals = sums(self._schedule, self._scores, self._lengths, True, self._known)[1].sum(3)
        return self._result(corrected(marginals, marginals.clamp(max=1)))

    @property
    def entropy(self) -> Float[Tensor, " batch"]:  # type: ignore[override]
        """Of the derivations with their categories, in nats. 0 for a pair with none."""
        scores = self._dense_scores
        is_dense = len(scores.tensors) == len(self._scores.tensors)
        total, *counts = sums(self._schedule, scores, self._lengths, True, self._known if is_dense else [])
        entropy = (total - total_score(scores.with_tensors(counts), scores)).where(total > -inf, 0)
        return as_entropy(self._result(corrected(entropy, entropy.clamp(min=0))))

    @property
    def max(self) -> Float[Tensor, " batch"]:
        """The score of the best derivation, with its best categories."""
        counts, derivable = self._best
        return self._result(total_score(counts, self._dense_scores).where(derivable, -inf))

    @property
    def argmax(self) -> Float[Tensor, "batch source target"]:
        """The links of that derivation."""
        return self._result(self._best[0].link.sum(3))

    @property
    def argmax_counts(self) -> LatentParts:
        """How often that derivation uses each part, as in `expected_counts`, but with dense rules."""
        return self._best[0].mapped(lambda count: self._result(count.clone()))

    mean, mode = marginals, argmax

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] | int = ()) -> Float[Tensor, "*draws batch source target"]:
        """The links of independent derivations, drawn with torch's generator. A pair with none gets no links."""
        shape = (*as_shape(sample_shape), *self.batch_shape, *self.event_shape)
        links = self._scores.link.new_zeros(prod(shape[:-3]), *shape[-3:], dtype=self._dtype)
        for pairs in buckets(self._schedule, self._scores, self._lengths, 0) if len(links) else ():
            problem = self._schedule, self._scores.of(pairs), [self._lengths[pair] for pair in pairs]
            chart, totals, failed = scaled_chart(*problem)
            for row, pair in enumerate(pairs):
                if row in failed or totals[row] > -inf:
                    own = (log_chart(*problem, row), 0) if row in failed else (chart, row)
                    for field, index, draws in uses(*own, len(links)):
                        if field == "link":
                            links[draws, pair, index[0], index[1]] = 1
        return links.to(self._device).view(shape)

    def log_prob(self, value: Float[Tensor, "*draws batch source target"]) -> Float[Tensor, "*draws batch"]:
        """The log-probability of 0/1 links, summed over their derivations and categories; -inf outside the grammar."""
        links = checked_links(value, self._plain, "value")
        shape, links = links.shape[:-2], links.flatten(0, -3)
        pairs = list(range(len(self._lengths))) * prod(shape[:-1])
        scores, rows, columns = self._scores.of(pairs), links.sum(2), links.sum(1)
        alone = links & (rows == 1)[..., None] & (columns == 1)[:, None]
        own = scores._replace(
            link=scores.link.where(alone[..., None], -inf),
            source_null=scores.source_null.where(rows == 0, -inf),
            target_null=scores.target_null.where(columns == 0, -inf),
        )
        part = sums(self._schedule, own, [self._lengths[pair] for pair in pairs], False, [])[0].view(shape)
        whole = sums(self._schedule, self._scores, self._lengths, False, self._known)[0]
        log_prob = (part - whole).where(part > -inf, 0)
        return self._result(corrected(log_prob, log_prob.clamp(max=0)).where(part > -inf, -inf))

    @property
    def _dense_scores(self) -> LatentParts:
        return self._scores._replace(straight=dense(self._scores.straight), inverted=dense(self._scores.inverted))

    @cached_property
    def _best(self) -> tuple[LatentParts, Tensor]:
        """The counts of each pair's best derivation, and whether it has one."""
        with torch.inference_mode(False), torch.no_grad():
            scores = self._dense_scores
            counts, best = scores.mapped(torch.zeros_like), torch.zeros_like(scores.root[:, 0])
            for pairs in buckets(self._schedule, scores, self._lengths, 0):
                lengths = [self._lengths[pair] for pair in pairs]
                chart = LatentChart(Max(), self._schedule, scores.of(pairs), lengths, best.new_zeros(len(pairs)))
                best[as_index(pairs, best.device)] = chart.tops.amax(1)
                for row, pair in enumerate(pairs):
                    for field, index, _ in uses(chart, row, 1):
                        getattr(counts, field)[pair][index] += 1
            derivable, (source_words, target_words) = best > -inf, word_masks(self._plain)
            counts.source_null.copy_(source_words & derivable[:, None]).sub_(counts.link.sum((2, 3)))
            counts.target_null.copy_(target_words & derivable[:, None]).sub_(counts.link.sum((1, 3)))
        return counts, derivable
