"""From the arguments of `ITG` to checked, padded `Scores`."""

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Real

import torch
from torch import Tensor

from itgtorch.chart.links import by_terminal, word_masks
from itgtorch.chart.memory import copied
from itgtorch.chart.scores import PART_NAMES, Scores
from itgtorch.chart.tracing import is_traced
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

    The chart needs float64. From a device that has none, the copies go to the CPU.
    """
    if not isinstance(link, Tensor) or link.dim() != 3:
        raise InputError(f"link must be a tensor of shape [..., source, target], not {describe(link)}")
    batch, n, m = link.shape
    device = torch.device("cpu") if link.device.type in WITHOUT_FLOAT64 else link.device
    blocks = _checked_blocks(blocks)
    given = (link, source_null, target_null, *blocks.values())
    wide = any(isinstance(part, Tensor) and part.dtype == torch.float64 for part in given)
    dtype = torch.float64 if wide else torch.float32

    def checked(name: str, value: object, *shape: int) -> Tensor:
        if len(shape) < 3 and isinstance(value, Real):
            return torch.full(shape, float(value), dtype=dtype, device=device)
        if len(shape) == 1 and isinstance(value, Tensor) and value.shape in ((), (1,)):
            value = value.to(link.device).expand(shape)
        if not isinstance(value, Tensor) or value.shape != shape or value.is_complex():
            raise InputError(
                f"{name} must be a real tensor of shape {list(shape)} to go with link, not {describe(value)}"
            )
        if value.device != link.device:
            raise InputError(f"{name} is on {value.device}, but link is on {link.device}")
        return value.to(device).to(dtype)

    def checked_rule(name: str, value: object) -> Tensor:
        if not isinstance(value, Tensor) or value.dim() < 2:
            return checked(name, value, batch).clone()
        by_source, by_both = (batch, n + 1, n + 1), (batch, n + 1, n + 1, m + 1, m + 1)
        if value.shape not in (by_source, by_both):
            raise InputError(
                f"{name} must be a float, or a tensor of shape [{batch}], {list(by_source)} or {list(by_both)} "
                f"to go with link, not {describe(value)}"
            )
        rule, unreal = checked(name, value, *value.shape), ~real_spans(source_room)
        if value.dim() == len(by_source):
            return rule.masked_fill(unreal, -inf)
        unreal_target = ~real_spans(target_room)[:, None, None]
        if is_traced() or not rule.is_cpu:
            return rule.masked_fill(unreal[..., None, None] | unreal_target, -inf)
        rule = copied(rule)  # no count is taken at an unreal span, so the gradient needs no mask of its own
        rule.detach().masked_fill_(unreal_target, -inf)[unreal] = -inf
        return rule

    source_lengths = checked_lengths("source_lengths", source_lengths, batch, n, device)
    target_lengths = checked_lengths("target_lengths", target_lengths, batch, m, device)
    source_room = source_lengths[:, None] - torch.arange(n, device=device)
    target_room = target_lengths[:, None] - torch.arange(m, device=device)
    shapes = ((1, 1), *blocks)
    names = ["link", *(f"blocks[{shape}]" for shape in blocks)]
    terminals = [checked(name, part, batch, n, m) for name, part in zip(names, (link, *blocks.values()), strict=True)]
    heights, widths = torch.tensor(shapes, device=device).T[:, :, None]
    too_long = (source_room[:, None] < heights)[..., None] | (target_room[:, None] < widths)[..., None, :]
    scores = Scores(
        torch.stack(terminals, 1).masked_fill(too_long, -inf),
        checked("source_null", 0 if source_null is None else source_null, batch, n).masked_fill(source_room < 1, 0),
        checked("target_null", 0 if target_null is None else target_null, batch, m).masked_fill(target_room < 1, 0),
        checked_rule("straight", straight),
        checked_rule("inverted", inverted),
        torch.zeros(batch, dtype=dtype, device=device),
        source_lengths,
        target_lengths,
        shapes,
    )
    if not is_traced():  # otherwise the operator checks, once the values are there
        check_values(scores)
    return scores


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
    links = torch.where(source_words[:, :, None] & target_words[:, None], links.to(source_words.device), 0)
    if not links.is_meta and not is_traced() and ((links != 0) & (links != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return links != 0


def real_spans(room: Tensor) -> Tensor:
    """[batch, start, end]: the spans of two words or more within the sentence, which are all that a rule can have."""
    boundaries = torch.arange(room.shape[1] + 1, device=room.device)
    within = torch.nn.functional.pad(room > 0, (1, 0), value=True)
    return (boundaries[:, None] + 2 <= boundaries) & within[:, None]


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
    name: str, lengths: Tensor | Sequence[int] | None, batch: int, limit: int, device: torch.device
) -> Tensor:
    if lengths is None:
        return torch.full((batch,), limit, device=device)
    # `as_tensor` would have a compiler take a list's numbers for constants, and compile for each batch.
    lengths = torch.tensor(lengths) if isinstance(lengths, list | tuple) else torch.as_tensor(lengths)
    if lengths.shape != (batch,) or (batch and (lengths.is_floating_point() or lengths.dtype == torch.bool)):
        raise InputError(f"{name} must be integers of shape [{batch}], not {describe(lengths)}")
    return lengths.to(device).to(torch.int64, copy=True)


def check_values(scores: Scores) -> None:
    """Raise for a length out of range, a NaN or a +inf. This waits for the device once."""
    if scores.terminals.is_meta or not len(scores.terminals):
        return
    sides = zip(("source_lengths", "target_lengths"), scores.lengths, scores.terminals.shape[-2:], strict=True)
    ranges = [(name, lengths, limit, lengths != lengths.clamp(0, limit)) for name, lengths, limit in sides]
    # A maximum is NaN if any entry is, so one comparison finds both faults.
    peak = torch.stack([part.detach().max() for part in scores.parts if part.numel()]).max()
    if (peak < inf) & ~torch.cat([wrong for *_, wrong in ranges]).any():
        return
    for name, lengths, limit, wrong in ranges:
        for (pair,) in wrong.nonzero().tolist():
            raise InputError(
                f"{name}[{pair}] is {int(lengths[pair])}, but link has room for 0 to {limit} words on that side"
            )
    names = ["link", *(f"blocks[{shape}]" for shape in scores.shapes[1:])]
    named = dict(zip(names, scores.terminals.unbind(1), strict=True))
    named |= {name: getattr(scores, name) for name in PART_NAMES if name != "terminals"}
    for name, part in named.items():
        for index in (~(part < inf)).nonzero()[:1].tolist():
            value = "NaN" if part[tuple(index)].isnan() else "+inf"
            raise InputError(f"{name}{index} is {value}: a score must be finite, or -inf to forbid")
