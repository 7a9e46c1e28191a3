"""The rules of one sentence as a flat tensor, and the way there from the arguments of `Reordering`.

A rule joins the words from `start` to `split` with those from `split` to `end`. The rules are ordered by width, then by
start, then by split, so that those of one width are a matrix [start, split]. For four words:

    width    2           3                     4
    start    0   1   2   0   0   1   1         0   0   0
    split    1   2   3   1   2   2   3         1   2   3
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb, inf
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart import memory
from itgtorch.chart.batches import flattened
from itgtorch.chart.inputs import WITHOUT_FLOAT64, checked_lengths, describe
from itgtorch.chart.tracing import is_traced
from itgtorch.errors import InputError

STRAIGHT, INVERTED = 0, 1


class SentenceRules(NamedTuple):
    """A rule that reaches into the padding scores -inf."""

    scores: Float[Tensor, "batch orientation rule"]
    lengths: Int[Tensor, " batch"]
    words: int  # with the padding
    canonical: bool

    def with_scores(self, scores: Tensor) -> "SentenceRules":
        """`scores` may hold the batch several times over."""
        return self._replace(scores=scores, lengths=self.lengths.repeat(len(scores) // max(len(self.lengths), 1)))

    def require(self, numbers: float, remedy: str) -> None:
        """Raise unless there is memory for so many numbers a sentence."""
        require(numbers, len(self.lengths), self.words, self.scores.device, remedy)


def require(numbers: float, batch: int, words: int, device: torch.device, remedy: str) -> None:
    size = 8.0 * numbers * batch
    if size > memory.ALWAYS_FITS and not is_traced() and size > (free := memory.free_bytes(device)):
        raise memory.ChartTooLarge(
            f"{batch} sentence{'s' * (batch != 1)} of {words} words would need {size / 1e9:,.1f} GB, "
            f"and {free / 1e9:,.1f} GB are free on {device}: {remedy}"
        )


@lru_cache(maxsize=128)
def _boundaries(words: int) -> np.ndarray:
    ranges = np.arange(words + 1)
    width, start, left = np.ix_(ranges, ranges, ranges)
    width, start, left = np.nonzero((left > 0) & (left < width) & (start + width <= words))
    return np.stack([start, start + left, start + width])


def boundaries(words: int, device: torch.device) -> Int[Tensor, "3 rule"]:
    """The start, split and end of each rule."""
    return torch.from_numpy(_boundaries(words)).to(device)


def by_width(values: Float[Tensor, "... rule"], words: int) -> list[Float[Tensor, "... start split"]]:
    """For the widths from 2 up."""
    shapes = [(words - width + 1, width - 1) for width in range(2, words + 1)]
    parts = values.split([starts * splits for starts, splits in shapes], -1) if shapes else []
    return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]


def first_rule(start: Tensor, width: Tensor, words: int) -> Tensor:
    """The index of a span's first rule."""
    narrower = (width - 1) * (width - 2) * (3 * words - 2 * width + 3) // 6
    return narrower + start * (width - 1)


def batch_shape_of(straight: object, inverted: object, lengths: object) -> tuple[torch.Size, Tensor]:
    """The batch's dimensions, and one of the tensors. Three equal last sizes after a batch mean scores by split,
    unless the other scores or the lengths have a shape that says otherwise."""
    given = sorted([each for each in (straight, inverted) if isinstance(each, Tensor)], key=Tensor.dim)
    given = [each for each in given if each.dim()]
    if not given or given[0].dim() < 2 or given[0].shape[-1] != given[0].shape[-2] or not given[0].shape[-1]:
        raise InputError(
            "straight and inverted must be tensors of shape [B, N+1, N+1] or [B, N+1, N+1, N+1], "
            f"not {describe(straight)} and {describe(inverted)}"
        )
    shape, length_dims = given[0].shape, lengths.dim() if isinstance(lengths, Tensor) else np.ndim(lengths)  # type: ignore[arg-type]
    is_cube = len(shape) > 3 and shape[-3] == shape[-1]
    by_split = is_cube and given[-1].dim() == len(shape) and length_dims < len(shape) - 2
    return shape[: -3 if by_split else -2], given[0]


def checked_rules(
    straight: Tensor | float, inverted: Tensor | float, lengths: Tensor | Sequence[int] | None, canonical: bool
) -> tuple[SentenceRules, torch.Size, torch.dtype]:
    """Also gives the batch's dimensions and the dtype of the results. Scores become float64 where the device has it."""
    batch_shape, like = batch_shape_of(straight, inverted, lengths)
    batch, words, device = batch_shape.numel(), like.shape[-1] - 1, like.device
    require(12 * comb(words + 1, 3) + words**3 / max(batch, 1), batch, words, device, "use fewer or shorter sentences")
    limits = checked_lengths("lengths", flattened("lengths", lengths, batch_shape), batch, words, device)
    start, split, end = boundaries(words, device)
    wide = torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64

    def flat(name: str, value: Tensor | float) -> Tensor:
        if isinstance(value, Real) or (isinstance(value, Tensor) and not value.dim()):
            return torch.as_tensor(value, dtype=wide, device=device).expand(batch, len(start))
        by_span, by_split = ((*batch_shape, *[words + 1] * dims) for dims in (2, 3))
        if not isinstance(value, Tensor) or value.shape not in (by_span, by_split) or value.is_complex():
            raise InputError(
                f"{name} must be a real tensor of shape {list(by_span)} or {list(by_split)}, not {describe(value)}"
            )
        if value.device != device:
            raise InputError(f"{name} is on {value.device}, but the other scores are on {device}")
        first = start if value.shape == by_span else start * (words + 1) + split
        cells = value.flatten(len(batch_shape))
        return cells.reshape(batch, cells.shape[-1]).index_select(1, first * (words + 1) + end).to(wide)

    scores = torch.stack([flat("straight", straight), flat("inverted", inverted)], 1)
    rules = SentenceRules(torch.where(end <= limits[:, None, None], scores, -inf), limits, words, bool(canonical))
    if not (is_traced() or scores.is_meta):
        _check_values(rules)
    is_double = any([isinstance(each, Tensor) and each.dtype == torch.float64 for each in (straight, inverted)])
    return rules, batch_shape, torch.float64 if is_double else torch.float32


def _check_values(rules: SentenceRules) -> None:
    wrong_lengths, wrong_scores = rules.lengths != rules.lengths.clamp(0, rules.words), ~(rules.scores.detach() < inf)
    if not (wrong_lengths.any() | wrong_scores.any()):
        return
    for (row,) in wrong_lengths.nonzero().tolist():
        raise InputError(
            f"lengths[{row}] is {int(rules.lengths[row])}, but the scores have room for 0 to {rules.words} words"
        )
    row, orientation, rule = wrong_scores.nonzero()[0].tolist()
    start, _, end = _boundaries(rules.words)[:, rule]
    value = "NaN" if rules.scores[row, orientation, rule].isnan() else "+inf"
    raise InputError(
        f"{('straight', 'inverted')[orientation]} is {value} for the span from {start} to {end} of sentence {row}: "
        "a score must be finite, or -inf to forbid"
    )
