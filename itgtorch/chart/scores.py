"""The checked, padded scores that every back end reads, and the counts that it gives back."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart.transfer import upload


class Counts(NamedTuple):
    """How often each part of `Scores` is used: in one derivation, or in expectation (the gradient of log Z).

    Each field has the shape of its score, after any leading dimension of draws.
    """

    terminals: Float[Tensor, "*draw batch shape source target"]
    source_null: Float[Tensor, "*draw batch source"]
    target_null: Float[Tensor, "*draw batch target"]
    straight: Tensor
    inverted: Tensor

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Counts":
        return Counts(*[change(count) for count in self])


PART_NAMES = Counts._fields


class Scores(NamedTuple):
    """Log-potentials of a batch, all of one dtype (float32 or float64) and device, free of NaN and +inf.

    `terminals[:, k, i, j]` scores the terminal that links all of `shapes[k][0]` source words from `i` with all of
    `shapes[k][1]` target words from `j`. `shapes[0]` is (1, 1), the plain link. A terminal that reaches past its
    pair's lengths is -inf, and a null in the padding is 0.

    A rule's score is [batch], [batch, s, t] or [batch, s, t, u, v]. It is -inf at the spans that no rule can have.

    `unlinked` is added to the score of a derivation that has no link. It is 0 in a user's scores, and -inf in a piece
    of a pruned pair that must hold a link. No gradient is taken of it.

    `cuts` fixes where a beam cuts each pair, as `pruning.fixed` lays down. Without them the scores decide.

    The lengths and the cuts stay on the host, wherever the scores are, so that reading them waits for no device.
    """

    terminals: Float[Tensor, "batch shape source target"]
    source_null: Float[Tensor, "batch source"]
    target_null: Float[Tensor, "batch target"]
    straight: Float[Tensor, "batch ..."]
    inverted: Float[Tensor, "batch ..."]
    unlinked: Float[Tensor, " batch"]
    source_lengths: Int[Tensor, " batch"]
    target_lengths: Int[Tensor, " batch"]
    shapes: tuple[tuple[int, int], ...]
    cuts: Int[Tensor, "batch piece field"] | None = None

    @property
    def parts(self) -> tuple[Tensor, ...]:
        """The scores that have a gradient, in the order of `Counts`."""
        return self.terminals, self.source_null, self.target_null, self.straight, self.inverted

    @property
    def rules(self) -> tuple[Tensor, Tensor]:
        return self.straight, self.inverted

    @property
    def lengths(self) -> tuple[Tensor, Tensor]:
        return self.source_lengths, self.target_lengths

    @property
    def tensors(self) -> list[Tensor]:
        """Every field that is a tensor."""
        return [*self.parts, self.unlinked, *self.lengths, *([] if self.cuts is None else [self.cuts])]

    @property
    def by_span(self) -> bool:
        """Whether a rule's score depends on its span."""
        return self.straight.dim() > 1 or self.inverted.dim() > 1

    def with_parts(self, parts: Iterable[Tensor]) -> "Scores":
        """The same pairs, with other values for `parts`."""
        return self.with_tensors([*parts, *self.tensors[len(PART_NAMES) :]])

    def with_tensors(self, tensors: Iterable[Tensor]) -> "Scores":
        return scores_from(list(tensors), self.shapes)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Scores":
        """With `change` applied to every tensor, the lengths too: to repeat the pairs, or to choose among them."""
        return self.with_tensors([change(tensor) for tensor in self.tensors])

    def to(self, device: torch.device) -> "Scores":
        """From the host, without a wait."""
        moved = [upload(part, device) for part in (*self.parts, self.unlinked)]
        return self.with_tensors([*moved, *self.tensors[len(moved) :]])

    def with_lengths_beside(self) -> "Scores":
        """With a copy of the lengths on the scores' device, for tensor code that indexes by them."""
        source, target = upload(torch.stack(self.lengths), self.terminals.device)
        return self._replace(source_lengths=source, target_lengths=target)

    def widened(self) -> "Scores":
        """In float64."""
        return self.mapped(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor)

    def cropped(self, n: int, m: int) -> "Scores":
        """Without the padding past `n` source words and `m` target words."""
        spans = slice(None), *[slice(n + 1)] * 2, *[slice(m + 1)] * 2
        rules = [rule[spans[: rule.dim()]] for rule in self.rules]
        return self.with_parts([self.terminals[..., :n, :m], self.source_null[:, :n], self.target_null[:, :m], *rules])

    def with_rules_by_both_spans(self) -> "Scores":
        """The same scores, with each rule's as a view of shape [batch, s, t, u, v]."""
        batch, _, n, m = self.terminals.shape
        straight, inverted = [
            rule.reshape(*rule.shape, *[1] * (5 - rule.dim())).expand(batch, n + 1, n + 1, m + 1, m + 1)
            for rule in self.rules
        ]
        return self.with_parts([self.terminals, self.source_null, self.target_null, straight, inverted])

    def zero_counts(self, *draws: int) -> Counts:
        return Counts(*[part.new_zeros(*draws, *part.shape) for part in self.parts])

    def totals(self, *draws: int) -> Float[Tensor, "*draw batch"]:
        """A float64 for each pair, -inf to begin with."""
        return self.terminals.new_full((*draws, len(self.terminals)), -torch.inf, dtype=torch.float64)


def scores_from(tensors: list[Tensor], shapes: tuple[tuple[int, int], ...]) -> Scores:
    """The inverse of `Scores.tensors`."""
    terminals, source_null, target_null, straight, inverted, unlinked, source_lengths, target_lengths, *cuts = tensors
    return Scores(
        terminals, source_null, target_null, straight, inverted, unlinked, source_lengths, target_lengths, shapes, *cuts
    )
