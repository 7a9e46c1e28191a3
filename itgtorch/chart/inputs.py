"""From the arguments of `ITG` to checked, padded `Scores`."""

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Real
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from itgtorch.chart.links import by_terminal, word_masks
from itgtorch.chart.memory import copied
from itgtorch.chart.scores import PART_NAMES, Scores
from itgtorch.chart.tracing import is_traced
from itgtorch.chart.transfer import HOST, download, upload
from itgtorch.errors import InputError

WITHOUT_FLOAT64 = ("mps",)
BLOCK_SHAPES = tuple((a, b) for a in (1, 2, 3) for b in (1, 2, 3) if (a, b) != (1, 1))


def checked_scores(
    link: Tensor,
    source_null: Tensor | None,
    target_null: Tensor | None,
    source_lengths: Tensor | Sequence[int] | None,
    target_lengths: Tensor | Sequence[int] | None,
    straight: float | Tensor,
    inverted: float | Tensor,
    blocks: Mapping[tuple[int, int], Tensor] | None,
) -> Scores:
    """Copy the arguments, so that neither the chart nor the caller can change what the other holds.

    The chart needs float64. From a device that has none, the copies go to the CPU. Scores on any other device are
    checked for NaN and +inf only with their first result, since that waits for the device in any case.
    """
    if not isinstance(link, Tensor) or link.dim() != 3:
        raise InputError(f"link must be a tensor of shape [..., source, target], not {describe(link)}")
    batch, n, m = link.shape
    device = HOST if link.device.type in WITHOUT_FLOAT64 else link.device
    blocks = _checked_blocks(blocks)
    given = (link, source_null, target_null, *blocks.values())
    wide = any(isinstance(part, Tensor) and part.dtype == torch.float64 for part in given)
    dtype = torch.float64 if wide else torch.float32

    def checked(name: str, value: object, *shape: int) -> Tensor:
        if len(shape) < 3 and isinstance(value, Real):
            return torch.full(shape, float(value), dtype=dtype, device=device)
        if len(shape) == 1 and isinstance(value, Tensor) and value.shape in ((), (1,)):
            value = upload(value, link.device).expand(shape)
        if not isinstance(value, Tensor) or value.shape != shape or value.is_complex():
            raise InputError(
                f"{name} must be a real tensor of shape {list(shape)} to go with link, not {describe(value)}"
            )
        if value.device != link.device:
            raise InputError(f"{name} is on {value.device}, but link is on {link.device}")
        return value.to(device).to(dtype)

    def checked_rule(name: str, value: object) -> Tensor:
        if not isinstance(value, Tensor) or value.dim() < 2:
            return checked(name, value, batch).clone() if isinstance(value, Tensor) else checked(name, value, batch)
        by_source, by_both = (batch, n + 1, n + 1), (batch, n + 1, n + 1, m + 1, m + 1)
        if value.shape not in (by_source, by_both):
            raise InputError(
                f"{name} must be a float, or a tensor of shape [{batch}], {list(by_source)} or {list(by_both)} "
                f"to go with link, not {describe(value)}"
            )
        rule, unreal = checked(name, value, *value.shape), ~real_spans(n, source_past, device)
        if value.dim() == len(by_source):
            return rule.masked_fill(unreal, -inf)
        unreal_target = ~real_spans(m, target_past, device)[:, None, None]
        if is_traced() or not rule.is_cpu:
            return rule.masked_fill(unreal[..., None, None] | unreal_target, -inf)
        rule = copied(rule)  # no count is taken at an unreal span, so the gradient needs no mask of its own
        rule.detach().masked_fill_(unreal_target, -inf)[unreal.expand(by_source)] = -inf
        return rule

    def checked_null(name: str, value: object, words: int, past: Tensor | None) -> Tensor:
        if value is None:
            return checked(name, 0, batch, words)
        null = checked(name, value, batch, words)
        return null.clone() if past is None else null.masked_fill(past[:, 0], 0)

    shapes = ((1, 1), *blocks)
    lengths = _on_host(source_lengths, target_lengths, link.shape, device)
    names = ["link", *(f"blocks[{shape}]" for shape in blocks)]
    planes = [checked(name, part, batch, n, m) for name, part in zip(names, (link, *blocks.values()), strict=True)]
    terminals, source_past, target_past = torch.stack(planes, 1), None, None
    if blocks or source_lengths is not None or target_lengths is not None:
        source_past, target_past = upload(_past_the_end(lengths, shapes, n, m), device).split([n, m], 2)
        terminals = terminals.masked_fill(source_past[..., None] | target_past[..., None, :], -inf)
    scores = Scores(
        terminals,
        checked_null("source_null", source_null, n, source_past),
        checked_null("target_null", target_null, m, target_past),
        checked_rule("straight", straight),
        checked_rule("inverted", inverted),
        torch.zeros(batch, dtype=dtype, device=device),
        *lengths,
        shapes,
    )
    if not is_traced():  # otherwise the operator checks, once the values are there
        if source_lengths is not None or target_lengths is not None:
            check_lengths(lengths, (n, m))
        if terminals.is_cpu:
            check_values(scores)
    return scores


def _on_host(source: Any, target: Any, shape: torch.Size, device: torch.device) -> tuple[Tensor, Tensor]:
    """Both lengths. Those of the meta device have no values, and count as full."""
    given = zip(("source_lengths", "target_lengths"), (source, target), shape[1:], strict=True)
    lengths = [checked_lengths(name, each, shape[0], limit, None) for name, each, limit in given]
    if device.type == "meta":
        lengths = [
            torch.full_like(a, b, device=HOST) if a.is_meta else a for a, b in zip(lengths, shape[1:], strict=True)
        ]
    if lengths[0].device != lengths[1].device:
        return lengths[0].to(HOST), lengths[1].to(HOST)
    source, target = download(lengths)
    return source, target


def _past_the_end(
    lengths: tuple[Tensor, Tensor], shapes: Sequence[tuple[int, int]], n: int, m: int
) -> Bool[Tensor, "batch shape source_and_target"]:
    """For each side in turn, whether a terminal that starts at a word reaches past the sentence."""
    ends = torch.tensor(shapes, device=HOST)[:, :, None] + torch.arange(max(n, m), device=HOST)
    return torch.cat([ends[:, 0, :n] > lengths[0][:, None, None], ends[:, 1, :m] > lengths[1][:, None, None]], 2)


def checked_beam(beam: float | None) -> float | None:
    if beam is not None and not (isinstance(beam, Real) and beam >= 0):
        raise InputError(f"beam must be a width in nats, 0 or more, or None for the whole chart, not {beam!r}")
    return None if beam is None or beam == inf else float(beam)


def checked_costs(costs: object, scores: Scores) -> Scores:
    """A cost for each link, as the scores of the same pairs. A block costs what its links do, and the rest nothing."""
    batch, _, n, m = scores.terminals.shape
    if not isinstance(costs, Tensor) or costs.shape != (batch, n, m):
        raise InputError(f"other must be an ITG or costs of shape {[batch, n, m]}, not {describe(costs)}")
    terminals = torch.where(scores.terminals > -inf, by_terminal(costs.to(scores.terminals), scores.shapes), 0)
    return scores.with_parts([terminals, *map(torch.zeros_like, scores.parts[1:])])


def checked_links(links: Tensor, scores: Scores, name: str = "links") -> Tensor:
    """`links` as booleans, broadcast over the batch, with the padding cleared."""
    batch, _, n, m = scores.terminals.shape
    fits = isinstance(links, Tensor) and links.shape[-2:] == (n, m)
    if not fits or (batch != 1 and links.shape[-3:-2] not in ((), (1,), (batch,))):
        raise InputError(f"{name} must be a tensor of shape [..., {batch}, {n}, {m}], not {describe(links)}")
    source_words, target_words = word_masks(scores)
    links = torch.where(source_words[:, :, None] & target_words[:, None], upload(links, source_words.device), False)
    if links.dtype == torch.bool:
        return links
    if not links.is_meta and not is_traced() and ((links != 0) & (links != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return links != 0


def real_spans(words: int, past: Tensor | None, device: torch.device) -> Bool[Tensor, "#batch start end"]:
    """The spans of two words or more within the sentence, which are all that a rule can have."""
    boundaries = torch.arange(words + 1, device=device)
    wide = (boundaries[:, None] + 2 <= boundaries)[None]
    return wide if past is None else wide & torch.nn.functional.pad(~past[:, :1], (1, 0), value=True)


def describe(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} of shape {list(value.shape)}"
    return f"a {type(value).__name__}"


def _checked_blocks(blocks: Mapping[tuple[int, int], Tensor] | None) -> dict[tuple[int, int], Tensor]:
    if blocks is None:
        return {}
    if not isinstance(blocks, Mapping):
        raise InputError(f"blocks must map (source words, target words) to a tensor, not be {describe(blocks)}")
    for shape in blocks:
        if shape not in BLOCK_SHAPES:
            raise InputError(f"blocks has the key {shape!r}: a block has 1 to 3 words a side, and (1, 1) is link")
    return dict(blocks)


def checked_lengths(
    name: str, lengths: Tensor | Sequence[int] | None, batch: int, limit: int, device: torch.device | None
) -> Tensor:
    """A copy on `device`, or else where they are."""
    if lengths is None:
        return torch.full((batch,), limit, device=device or HOST)
    # `as_tensor` would have a compiler take a list's numbers for constants, and compile for each batch.
    lengths = torch.tensor(lengths, device=HOST) if isinstance(lengths, list | tuple) else torch.as_tensor(lengths)
    if lengths.shape != (batch,) or (batch and (lengths.is_floating_point() or lengths.dtype == torch.bool)):
        raise InputError(f"{name} must be integers of shape [{batch}], not {describe(lengths)}")
    return lengths.to(device or lengths.device).to(torch.int64, copy=True)


def check_lengths(lengths: Sequence[Tensor], limits: Sequence[int]) -> None:
    for name, side, limit in zip(("source_lengths", "target_lengths"), lengths, limits, strict=True):
        for pair, words in enumerate(side.tolist()):
            if not 0 <= words <= limit:
                raise InputError(f"{name}[{pair}] is {words}, but link has room for 0 to {limit} words on that side")


def highest_score(scores: Scores) -> Tensor:
    """NaN if any score is."""
    parts = [part.detach() for part in scores.parts]
    return torch.cat([(part.amax() if part.dim() > 4 else part).flatten() for part in parts]).amax()


def check_values(scores: Scores, highest: Tensor | None = None) -> None:
    """Raise for a NaN or a +inf. Scores on a device come with their `highest_score`, so that one wait will do.

    NumPy reads those on the host, since torch would wake OpenMP threads that then spin beside the chart's.
    """
    if all(part.numpy(force=True).max(initial=-inf) < inf for part in (scores.parts if highest is None else [highest])):
        return
    names = ["link", *(f"blocks[{shape}]" for shape in scores.shapes[1:])]
    named = dict(zip(names, scores.terminals.unbind(1), strict=True))
    named |= {name: getattr(scores, name) for name in PART_NAMES if name != "terminals"}
    for name, part in named.items():
        for index in (~(part < inf)).nonzero()[:1].tolist():
            value = "NaN" if part[tuple(index)].isnan() else "+inf"
            raise InputError(f"{name}{index} is {value}: a score must be finite, or -inf to forbid")
