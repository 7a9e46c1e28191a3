"""The scores of `LatentITG`, and the counts that have their shapes."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from itgtorch.chart.inputs import describe
from itgtorch.chart.transfer import HOST, upload
from itgtorch.errors import InputError
from itgtorch.semirings import Log

Rules = Tensor | tuple[Tensor, ...]  # [batch, parent, left, right], or three factors [batch, category, rank]
Lengths = list[tuple[int, int]]  # each pair's numbers of source and target words


class LatentParts(NamedTuple):
    """A score or a count for each part of a derivation. The first dimension of every tensor is the batch."""

    link: Float[Tensor, "batch source target category"]
    straight: Rules
    inverted: Rules
    root: Float[Tensor, "batch category"]
    source_null: Float[Tensor, "batch source"]
    target_null: Float[Tensor, "batch target"]

    @property
    def categories(self) -> Float[Tensor, "batch category"]:
        """Of counts: how many nodes, links and joins together, have each category."""
        joins = (factors_of(rules)[0].flatten(2).sum(2) for rules in self.rules)
        return sum(joins, self.link.sum((1, 2)))

    @property
    def rules(self) -> tuple[Rules, Rules]:
        return self.straight, self.inverted

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return tuple(tensor for field in self for tensor in factors_of(field))

    def with_tensors(self, tensors: Iterable[Tensor]) -> "LatentParts":
        new = iter(tensors)
        fields = (next(new) if isinstance(own, Tensor) else tuple(next(new) for _ in own) for own in self)
        return LatentParts._make(fields)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "LatentParts":
        return self.with_tensors(map(change, self.tensors))

    def of(self, pairs: list[int]) -> "LatentParts":
        index = as_index(pairs, self.link.device)
        return self.mapped(lambda tensor: tensor[index])


def as_index(numbers: Sequence[int | Sequence[int]], device: torch.device) -> Tensor:
    """Indexing with the list itself would wait for the device each time."""
    return upload(torch.tensor(numbers, dtype=torch.long, device=HOST), device)


def factors_of(rules: Rules) -> tuple[Tensor, ...]:
    return (rules,) if isinstance(rules, Tensor) else rules


def dense(rules: Rules) -> Float[Tensor, "batch parent left right"]:
    if isinstance(rules, Tensor):
        return rules
    parent, left, right = rules
    return Log().sum(parent[:, :, None, None] + left[:, None, :, None] + right[:, None, None])


def total_score(counts: LatentParts, scores: LatentParts) -> Float[Tensor, " batch"]:
    """The sum of each count times its score. A forbidden part has no count."""
    pairs = zip(counts.tensors, scores.tensors, strict=True)
    return torch.stack([(count * score.nan_to_num(neginf=0)).flatten(1).sum(1) for count, score in pairs]).sum(0)


def checked_rules(name: str, rules: object, link: Tensor) -> Rules:
    k = link.shape[-1]
    if not isinstance(rules, tuple | list):
        return checked_part(name, rules, link, k, k, k)
    if len(rules) != 3 or not isinstance(rules[0], Tensor) or not rules[0].shape[-1:].numel() or not rules[0].dim():
        given = ", ".join(map(describe, rules))
        raise InputError(f"{name} must have three factors [{k}, rank], for parent, left and right, not ({given})")
    return tuple(checked_part(f"{name}[{r}]", factor, link, k, rules[0].shape[-1]) for r, factor in enumerate(rules))


def checked_part(name: str, scores: object, link: Tensor, *shape: int) -> Tensor:
    """`scores` with a batch dimension."""
    shapes = shape, (1, *shape), (len(link), *shape)
    if not isinstance(scores, Tensor) or scores.shape not in shapes or scores.is_complex():
        raise InputError(
            f"{name} must be a real tensor of shape {list(shapes[0])} or {list(shapes[2])} to go with link, "
            f"not {describe(scores)}"
        )
    if scores.device != link.device:
        raise InputError(f"{name} is on {scores.device}, but link is on {link.device}")
    for index in [] if scores.is_meta else (~(scores < inf)).nonzero()[:1].tolist():
        value = "NaN" if scores[tuple(index)].isnan() else "+inf"
        raise InputError(f"{name}{index} is {value}: a score must be finite, or -inf to forbid")
    return scores.expand(shapes[2])
