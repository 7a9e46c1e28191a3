"""`Reordering`: the distribution over the bracketings and permutations of a batch of sentences."""

import copy
from collections.abc import Sequence
from math import inf, prod

import torch
from jaxtyping import Float
from torch import Tensor
from torch.distributions import register_kl

from itgtorch.chart.batches import OverLinks, as_entropy, as_shape, checked_k, checked_temperature, either, gumbel_like
from itgtorch.chart.gradients import corrected
from itgtorch.chart.inputs import describe
from itgtorch.chart.reordering import walks
from itgtorch.chart.reordering.descent import descend, shares_of
from itgtorch.chart.reordering.inside import inside
from itgtorch.chart.reordering.rules import SentenceRules, boundaries, checked_rules
from itgtorch.chart.tracing import is_traced, refuse_jit_trace
from itgtorch.chart.tree import Tree
from itgtorch.chart.users_semirings import with_safe_gradients
from itgtorch.errors import InputError
from itgtorch.semirings import Count, Expectation, Log, Max, Semiring


class Reordering(OverLinks):
    """A derivation is a binary tree over a sentence, whose inverted nodes swap their children. It has probability
    exp(the sum of its nodes' scores) / Z. A permutation is a 0/1 matrix: word i goes to place j.

    Args:
        straight: the score of a node that keeps its children's order: [B, N+1, N+1] by (start, end), or
            [B, N+1, N+1, N+1] by (start, split, end). -inf forbids. B may stand for any number of dimensions.
        inverted: likewise, for a node that swaps them. One of the two may be a number.
        lengths: [B] words in each sentence. Whatever lies in the padding is ignored.
        canonical: give each permutation one derivation, in which runs of one orientation branch to the left.
        validate_args: accepted as in torch.distributions. The arguments are checked whatever it is.

    >>> inverted = torch.zeros(1, 4, 4)
    >>> inverted[0, 1, 3] = 5
    >>> order = Reordering(torch.full((1, 4, 4), 0.1), inverted)
    >>> order.count.item(), str(order.trees[0])
    (8.0, '[0/0 <1/2 2/1>]')
    """

    def __init__(
        self,
        straight: Tensor | float,
        inverted: Tensor | float,
        lengths: Tensor | Sequence[int] | None = None,
        canonical: bool = False,
        *,
        validate_args: bool | None = None,
    ) -> None:
        refuse_jit_trace()
        self._rules, batch_shape, dtype = checked_rules(straight, inverted, lengths, canonical)
        super().__init__(batch_shape, [self._rules.words] * 2, dtype, self._rules.scores.device)

    @property
    def log_partition(self) -> Float[Tensor, "*batch"]:
        """log Z, or -inf for a sentence with no derivation."""
        return self._result(_log_partition(self._rules))

    @property
    def marginals(self) -> Float[Tensor, "*batch word place"]:
        """The expected permutation: the probability that word i goes to place j."""
        return self._result(self._expected(self._rules))

    @property
    def span_marginals(self) -> tuple[Float[Tensor, "*batch start end"], Float[Tensor, "*batch start end"]]:
        """The probability of a straight node, and of an inverted one, over each span."""
        rules, side = self._rules, self._rules.words + 1
        _, spans = descend(rules, shares_of(inside(Log(), rules, keep=True)), rules.scores.dtype, places=False)
        cells = [start * side + start + width for width in range(2, side) for start in range(side - width)]
        values = torch.cat([rules.scores[..., :0], *(span[..., 0] for span in spans)], -1)
        table = values.new_zeros(len(values), 2, side * side)
        table = table.index_copy(2, torch.tensor(cells, dtype=torch.int64, device=self._device), values)
        straight, inverted = table.unflatten(2, (side, side)).unbind(1)
        return self._result(straight), self._result(inverted)

    @property
    def max(self) -> Float[Tensor, "*batch"]:
        """The score of the best derivation."""
        return self._result(walks.best(self._rules, 1).scores(self._rules)[0])

    @property
    def argmax(self) -> Float[Tensor, "*batch word place"]:
        """The permutation of the best derivation."""
        return self._result(walks.best(self._rules, 1).permutations(self._rules)[0])

    def topk(self, k: int) -> tuple[Float[Tensor, " k *batch"], Float[Tensor, "k *batch word place"]]:
        """The scores and permutations of the k best derivations, best first; -inf and zeros past the last one."""
        best = walks.best(self._rules, checked_k(k))
        scores, order = best.scores(self._rules).sort(dim=0, descending=True, stable=True)  # sums round differently
        permutations = best.permutations(self._rules).take_along_dim(order[..., None, None], 0)
        return self._result(scores, 1), self._result(permutations, 1)

    @property
    def trees(self) -> list[Tree | None]:
        """The binary tree of each sentence's best derivation, or None for a sentence with none."""
        return self._nested(walks.best(self._rules, 1).trees(self._rules))

    def sample(self, sample_shape: Sequence[int] | int = ()) -> Float[Tensor, "*draws word place"]:
        """The permutations of independent derivations, drawn with torch's generator. A sentence with none gets 0."""
        permutations = walks.sample(self._rules, prod(as_shape(sample_shape))).permutations(self._rules)
        return permutations.to(self._dtype).reshape((*as_shape(sample_shape), *self.batch_shape, *self.event_shape))

    def rsample(
        self,
        sample_shape: Sequence[int] | int = (),
        temperature: float | Tensor | None = None,
        *,
        shape: Sequence[int] | int | None = None,
    ) -> Float[Tensor, "*draws word place"]:
        """Samples with a gradient. Without a `temperature` they are exact, and have the gradient of `marginals`.

        With one they are relaxed: each span chooses its orientation and its split by a Gumbel softmax (Wang, Lapata and
        Titov, 2021). They are doubly stochastic, and become exact draws as the temperature nears 0.
        """
        draws_shape = as_shape(either("sample_shape", sample_shape, "shape", shape, ()))
        if temperature is None:
            marginals = self.marginals
            return self.sample(draws_shape) + (marginals - marginals.detach())
        heat, rules = checked_temperature(temperature), self._rules
        rules.require(prod(draws_shape) * rules.words**3, "ask for fewer samples at a time")
        relaxed = self._expected(rules.with_scores(rules.scores.repeat(prod(draws_shape), 1, 1)), heat)
        return relaxed.reshape((*draws_shape, *self.batch_shape, *self.event_shape))

    def log_prob(
        self, value: Float[Tensor, "*draws word place"] | None = None, *, permutations: Tensor | None = None
    ) -> Float[Tensor, "..."]:
        """The log-probability of permutations, summed over their derivations; -inf for one that has none."""
        rules = self._rules
        matrices, real = self._checked_permutations(either("value", value, "permutations", permutations))
        is_permutation = ((matrices.sum(-1) == real) & (matrices.sum(-2) == real)).all(-1)
        kept = torch.where(_rules_that_give(matrices, rules.words), rules.scores, -inf)
        own = _log_partition(rules.with_scores(kept.flatten(0, -3))).view(is_permutation.shape)
        allowed = is_permutation & (own > -inf)
        log_prob = torch.where(allowed, own - _log_partition(rules), 0)
        log_prob = torch.where(allowed, corrected(log_prob, log_prob.clamp(max=0)), -inf)  # clamped for rounding
        return self._result(log_prob, log_prob.dim() - 1)

    @property
    def entropy(self) -> Float[Tensor, "*batch"]:  # type: ignore[override]
        """Of the derivations, in nats. 0 for a sentence with none."""
        log_partition, expected_score = inside(Expectation(), self._rules).total
        entropy = torch.where(log_partition > -inf, log_partition - expected_score, 0)
        return as_entropy(self._result(corrected(entropy, entropy.clamp(min=0))))

    @property
    def count(self) -> Float[Tensor, "*batch"]:
        """The number of derivations that no -inf forbids, in float64, so exact up to 2⁵³."""
        return self.evaluate(Count())

    def evaluate(self, semiring: Semiring | type[Semiring], *, raw: bool = False) -> Tensor:
        """The sum over all derivations in a semiring of `itgtorch.semirings`, or of your own. `raw` keeps all the
        semiring's components."""
        semiring = semiring() if isinstance(semiring, type) and issubclass(semiring, Semiring) else semiring
        if not isinstance(semiring, Semiring):
            raise InputError(f"evaluate takes an itgtorch.semirings.Semiring, not {semiring!r}")
        values = inside(with_safe_gradients(semiring), self._rules).total
        values = values if raw else semiring.result(values)
        return (self._shaped if semiring.keeps_float64 else self._result)(values, values.dim() - 1)

    mean, mode = marginals, argmax

    @property
    def variance(self) -> Float[Tensor, "*batch word place"]:
        marginals = self.marginals
        return marginals * (1 - marginals)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Reordering":
        rows, other = self._expanded_rows(batch_shape).to(self._device), copy.copy(self)
        other._rules = self._rules._replace(scores=self._rules.scores[rows], lengths=self._rules.lengths[rows])
        other._batch_shape = torch.Size(batch_shape)
        return other

    def _expected(self, rules: SentenceRules, temperature: float | Tensor | None = None) -> Tensor:
        def perturbed(logs: Tensor) -> Tensor:
            assert temperature is not None
            return torch.where(logs > -inf, (logs.nan_to_num(neginf=0) + gumbel_like(logs)) / temperature, -inf)

        rules.require(3 * rules.words**3, "use fewer or shorter sentences")
        shares = shares_of(inside(Log(), rules, keep=True), None if temperature is None else perturbed)
        expected, _ = descend(rules, shares, self._dtype, places=True)
        return corrected(expected, expected.clamp(0, 1))

    def _checked_permutations(self, permutations: Tensor) -> tuple[Tensor, Tensor]:
        """As booleans, broadcast over the batch and with the padding cleared, and which words are real."""
        matrices, batch, words = (
            self._flat_events("permutations", permutations),
            *self._rules.lengths.shape,
            self._rules.words,
        )
        fits = isinstance(matrices, Tensor) and matrices.shape[-2:] == self.event_shape
        if not fits or (batch != 1 and matrices.shape[-3:-2] not in ((), (1,), (batch,))):
            raise InputError(
                f"permutations must be a tensor of shape [..., {batch}, {words}, {words}], not {describe(matrices)}"
            )
        real = torch.arange(words, device=self._device) < self._rules.lengths[:, None]
        matrices = torch.where(real[:, :, None] & real[:, None], matrices.to(self._device), 0)
        if not (matrices.is_meta or is_traced()) and ((matrices != 0) & (matrices != 1)).any():
            raise InputError("permutations must hold only 0 and 1")
        return matrices != 0, real


def _log_partition(rules: SentenceRules) -> Tensor:
    total = inside(Log(), rules).total[0]
    return total.masked_fill(total == -inf, -inf)  # which stops the gradient there


def _rules_that_give(matrices: Tensor, words: int) -> Tensor:
    """[..., orientation, rule]: whether all of the one child's words are placed before all of the other's."""
    positions = torch.arange(words, device=matrices.device)
    places, before = (matrices * positions).sum(-1)[..., None, :], positions < positions[:, None]
    highest = places.masked_fill(before, -1).cummax(-1).values  # by first and last word
    lowest = places.masked_fill(before, words).cummin(-1).values
    start, split, end = boundaries(words, matrices.device)
    left, right = (..., start, split - 1), (..., split, end - 1)
    return torch.stack([highest[left] < lowest[right], lowest[left] > highest[right]], -2)


@register_kl(Reordering, Reordering)
def _kl_divergence(p: Reordering, q: Reordering) -> Float[Tensor, "*batch"]:
    ours, theirs = p._rules, q._rules
    alike = (p.batch_shape, p.event_shape, ours.canonical) == (q.batch_shape, q.event_shape, theirs.canonical)
    if not alike or not (is_traced() or ours.scores.is_meta or torch.equal(ours.lengths, theirs.lengths)):
        raise InputError("two Reorderings can be compared only if they have the same shape, lengths and `canonical`")
    barred = theirs.scores == -inf
    log_p, expected_gap = inside(Expectation(), ours, torch.where(barred, 0, ours.scores - theirs.scores)).total
    most_barred = inside(Max(), ours.with_scores(barred.to(ours.scores).masked_fill(ours.scores == -inf, -inf))).total[
        0
    ]
    divergence = torch.where(most_barred == 0, expected_gap - log_p + _log_partition(theirs), 0)
    return p._result(corrected(divergence, divergence.clamp(min=0)).masked_fill(most_barred > 0, inf))
