"""From a model's attention or cosines to the arguments of `ITG`.

The scores become two distributions: each target word's over the source, and each source word's over the target. A link
scores a weighted sum of their logarithms, and a bonus, against 0 for leaving its two words unaligned.
"""

from collections.abc import Mapping
from math import inf, log
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.grammar import LGFN
from itgtorch.chart.inputs import describe
from itgtorch.chart.tracing import is_traced
from itgtorch.chart.transfer import upload
from itgtorch.errors import InputError
from itgtorch.semirings import Log


class AttentionWeights(NamedTuple):
    """Chosen on dev data; docs/attention.md has the results."""

    scale: float  # of log p(source word | target word) + log p(target word | source word)
    bonus: float  # for each link or block
    further: float  # for each link of a block after its first
    inverted: float


WEIGHTS = {"cosines": AttentionWeights(1.4, 4.8, 1.0, 0.0), "logits": AttentionWeights(1.8, 7.5, 0.0, -2.5)}
WEIGHTS["probabilities"] = WEIGHTS["logits"]
SHARPNESS = 2.0  # the standard deviation to which a pair's cosines are scaled, since encoders differ in theirs
BEAM = 12.0


def attention_arguments(
    scores: Float[Tensor, "*batch source target"],
    source_mask: object,
    target_mask: object,
    source_words: object,
    target_words: object,
    kind: str,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """The keywords of `ITG`. Those in `options` replace the defaults."""
    if not isinstance(kind, str) or kind not in WEIGHTS:
        raise InputError(f"kind must be 'logits', 'probabilities' or 'cosines', not {kind!r}")
    if not isinstance(scores, Tensor) or scores.dim() < 2 or not scores.is_floating_point():
        raise InputError(f"scores must be a floating-point tensor [..., source, target], not {describe(scores)}")
    sources = _words("source", scores, scores.shape[-2], source_mask, source_words, options.get("source_lengths"))
    targets = _words("target", scores, scores.shape[-1], target_mask, target_words, options.get("target_lengths"))
    logits = _logits(scores, (sources >= 0)[..., None] & (targets >= 0)[..., None, :], kind)
    # A word receives the sum of what its positions receive, and gives the mean of what they give.
    both = torch.stack([_normalised(logits.mT).mT, _normalised(logits)])
    both = both if target_words is None else _pooled(both, targets)
    both = both if source_words is None else _pooled(both.mT, sources).mT
    weights = WEIGHTS[kind]
    of_source, of_target = _normalised(both[0].mT).mT, _normalised(both[1])

    def terminal(height: int, width: int) -> Tensor:
        """Each of a block's several words must attend to its one word, which at best attends to them evenly."""
        padded = pad(torch.stack([of_source, of_target]), (0, width - 1, 0, height - 1), value=-inf)
        n, m = of_source.shape[-2:]
        cells = [padded[..., i : i + n, j : j + m] for i in range(height) for j in range(width)]
        sums = torch.stack(cells).sum(0)
        log_probs = sums[0] / height + sums[1] / width + log(height * width)
        return weights.scale * log_probs + weights.bonus + weights.further * (height * width - 1)

    rules = (options.get(name) for name in ("straight", "inverted"))
    by_span = any(isinstance(rule, Tensor) and rule.dim() >= scores.dim() for rule in rules)
    defaults = {
        "link": terminal(1, 1),
        "blocks": {shape: terminal(*shape) for shape in ((1, 2), (2, 1), (1, 3), (3, 1))},
        "inverted": weights.inverted,
        "beam": BEAM if options.get("grammar", LGFN) in ("lgfn", LGFN) and not by_span else None,
    }
    arguments = defaults | dict(options)
    for side, words, size in zip(("source", "target"), (sources, targets), of_source.shape[-2:], strict=True):
        arguments.setdefault(f"{side}_lengths", pad(words + 1, (0, 1)).amax(-1))
        if options.get(f"{side}_null") is not None:
            # A masked position within a sentence must stay unaligned, and so is spared the score of a null.
            null = _batched(f"{side}_null", options[f"{side}_null"], scores, size, dtype=logits.dtype)
            is_real = words.new_zeros(*words.shape[:-1], size + 1, dtype=torch.bool).scatter(-1, words + 1, True)
            arguments[f"{side}_null"] = null.where(is_real[..., 1:], 0)
    return arguments


def _batched(name: str, value: Any, scores: Tensor, *own: int, dtype: torch.dtype | None = None) -> Tensor:
    """`value` with the batch dimensions of `scores`. If it has fewer, they are the first ones, so that a pair's heads
    can share a mask."""
    batch = scores.shape[:-2]
    try:
        value = torch.as_tensor(_without_none(value), dtype=dtype)
        lead = value.shape[: max(value.dim() - len(own), 0)]
        shaped = value.reshape((*lead, *[1] * (len(batch) - len(lead)), *own)) if value.dim() else value
        return upload(shaped, scores.device).expand((*batch, *own))
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{name} must have the shape {[*batch, *own]}, or fewer of the batch's dimensions, to go with "
            f"scores of shape {list(scores.shape)}, but is {describe(value)}"
        ) from None


def _words(
    side: str, scores: Tensor, size: int, mask: object, words: object, lengths: object
) -> Int[Tensor, "*batch position"]:
    """Each position's word, or -1. Without `words`, each position is a word."""
    found = _batched(f"{side}_words", torch.arange(size) if words is None else words, scores, size)
    if found.numel() and (found.is_floating_point() or found.dtype == torch.bool):
        raise InputError(f"{side}_words must be integers, not {describe(found)}")
    found = found.long()
    if words is not None:
        _require(f"{side}_words", found, found >= -1, "a position's word is 0 or more, or -1 for none")
    if mask is not None:
        real = _batched(f"{side}_mask", mask, scores, size)
        if real.dtype != torch.bool:
            _require(f"{side}_mask", real, (real == 0) | (real == 1), "a mask is true at real positions, else false")
        found = found.where(real != 0, -1)
    return (
        found if lengths is None else found.where(found < _batched(f"{side}_lengths", lengths, scores)[..., None], -1)
    )


def _without_none(value: Any) -> Any:
    """A tokenizer's `word_ids()` has None at its special tokens."""
    if isinstance(value, list | tuple):
        return [_without_none(each) for each in value]
    return -1 if value is None else value


def _require(name: str, values: Tensor, valid: Tensor, rule: str) -> None:
    for index in [] if is_traced() or values.is_meta else (~valid).nonzero()[:1].tolist():
        raise InputError(f"{name}{index} is {values[tuple(index)].item():g}: {rule}")


def _logits(scores: Tensor, real: Tensor, kind: str) -> Tensor:
    """-inf at the positions that are not real."""
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32)).where(real, 0)
    if kind == "cosines":
        _require("scores", scores, scores.isfinite(), "a cosine must be finite")
        count = real.sum((-2, -1), keepdim=True).clamp(min=1)
        centred = (scores - scores.sum((-2, -1), keepdim=True) / count).where(real, 0)
        variance = centred.square().sum((-2, -1), keepdim=True) / count
        return (SHARPNESS * centred / (variance + 1e-6).sqrt()).where(real, -inf)
    if kind == "probabilities":
        _require("scores", scores, (scores >= 0) & (scores < inf), "a probability must be finite, and 0 or more")
        scores = scores.where(scores > 0, 1).log().where(scores > 0, -inf)
    else:
        _require("scores", scores, scores < inf, "a logit must be finite, or -inf to forbid")
    # Attention leaves a constant for each target position free, which must not reach the softmax over the target.
    return _normalised(scores.where(real, -inf).mT).mT


def _normalised(logits: Tensor) -> Tensor:
    """`log_softmax` over the last dimension, which stays -inf where all are."""
    total = Log().sum(pad(logits, (0, 1), value=-inf))[..., None]
    return logits - total.where(total > -inf, 0)


def _pooled(logs: Float[Tensor, "... row position"], words: Int[Tensor, "... position"]) -> Tensor:
    """The logsumexp over each word's positions. Those of no word must be -inf."""
    index = words.clamp(min=0)[..., None, :].expand_as(logs)
    shape = (*logs.shape[:-1], max(int(words.max()) + 1, 1) if words.numel() else 0)
    peaks = logs.new_full(shape, -inf).scatter_reduce(-1, index, logs.detach(), "amax")
    shares = (logs - peaks.where(peaks > -inf, 0).gather(-1, index)).exp()
    return peaks + logs.new_zeros(shape).scatter_add(-1, index, shares).where(peaks > -inf, 1).log()
