"""Attaching the engine's results to the scores, for autograd and for `torch.func`.

Expected counts are the gradient of log Z, and their covariance is its Hessian, so no chart is ever kept for backward.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from itgtorch.chart import operators
from itgtorch.chart.engine.engine import Options
from itgtorch.chart.links import coverage, over_terminals, total_score
from itgtorch.chart.memory import copied
from itgtorch.chart.question import Question
from itgtorch.chart.scores import PART_NAMES, Counts, Scores, scores_from
from itgtorch.chart.tracing import is_traced

PARTS = len(PART_NAMES)
LEAST_COUNT = 1e-30  # so that no part's direction leaves the range of float32 when it is divided by their size


def wants_gradient(scores: Scores) -> bool:
    """Inside `torch.vmap`, a tensor does not say that it requires a gradient even where it does."""
    if not torch.compiler.is_compiling() and forward_ad._current_level >= 0:  # tangents ignore the grad mode
        return True
    hidden = not torch.compiler.is_compiling() and is_traced()
    return torch.is_grad_enabled() and (hidden or any([part.requires_grad for part in scores.parts]))


def with_gradient(value: Tensor, scores: Scores, counts: Counts | None) -> Tensor:
    """A copy of `value`, of shape [*draw, batch], whose gradient is `counts`."""
    if counts is None or not wants_gradient(scores):
        return value.clone()
    if torch.compiler.is_compiling():  # which takes no second derivative, but would compute one of zeros
        return _Total.apply(value, *scores.parts, *counts.mapped(Tensor.detach))
    return _TotalBothWays.apply(value, *scores.parts, *counts)


def with_covariance(counts: Counts, scores: Scores, options: Options) -> Counts:
    """Expected `counts` whose own gradient is computed if backward asks for it."""
    if not wants_gradient(scores):
        return counts
    function = _Expectation if torch.compiler.is_compiling() else _ExpectationBothWays
    return Counts(*function.apply(options, scores.shapes, *scores.tensors, *counts))


def corrected(value: Tensor, better: Tensor) -> Tensor:
    """`better`, with the gradient of `value`. It mends rounding, which must not cut the gradient off."""
    return better.detach() + (value - value.detach())


class _Total(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *parts_and_counts: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1 + PARTS :])
        ctx.draw_dims = output.dim() - 1

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for count in ctx.saved_tensors:
            weight = gradient.to(count.dtype).reshape(gradient.shape + (1,) * (count.dim() - gradient.dim()))
            # The gradient of an unused part is 0 whatever comes from above: a pair with no derivation sends NaN.
            terms = (
                copied(count).mul_(weight)
                if _needs_no_mask(gradient, count)
                else torch.where(count != 0, weight, 0) * count
            )
            gradients.append(terms.sum(0) if ctx.draw_dims else terms)
        return None, *gradients, *[None] * PARTS


def _needs_no_mask(gradient: Tensor, count: Tensor) -> bool:
    """Counts by both spans are so many that a pass over them is worth saving, where looking waits for no device."""
    if is_traced() or type(gradient) is not Tensor or not gradient.is_cpu or count.dim() - gradient.dim() < 4:
        return False
    return not torch._C._functorch.is_legacy_batchedtensor(gradient) and bool(gradient.isfinite().all())


class _TotalBothWays(_Total):
    """With forward mode, which `torch.compile` cannot trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        _Total.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[1 + PARTS :])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return total_score(ctx.saved_tensors, tangents[1 : 1 + PARTS]).double()


class _Expectation(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(options: Options, shapes: Any, *scores_and_counts: Tensor) -> tuple[Tensor, ...]:
        counts = scores_and_counts[-PARTS:]
        return tuple([count.clone() if is_traced() else count.detach() for count in counts])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.options, ctx.shapes, *tensors = inputs
        ctx.save_for_backward(*tensors)
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        unused = all([above is None for above in gradients])
        product = [None] * PARTS if unused else _hessian_product(ctx, gradients)
        return None, None, *product, *[None] * (len(ctx.needs_input_grad) - 2 - PARTS)


class _ExpectationBothWays(_Expectation):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _Expectation.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        return tuple(_hessian_product(ctx, tangents[2 : 2 + PARTS]))


def _hessian_product(ctx: Any, vector: Sequence[Tensor | None]) -> list[Tensor]:
    saved = ctx.saved_tensors  # a checkpoint lets them be read only once
    scores, counts = scores_from(list(saved[:-PARTS]), ctx.shapes), Counts(*saved[-PARTS:])
    # A part that is never used covaries with nothing, and log(marginals) sends an infinite gradient there.
    direction = [
        torch.zeros_like(count) if above is None else above.masked_fill(count == 0, 0)
        for count, above in zip(counts, vector, strict=True)
    ]
    size, direction = _normalised(_centred(Counts(*direction), counts, scores.shapes), counts)
    if torch.compiler.is_compiling():
        product = _covariance(ctx.options, scores, direction)
    else:
        product = _Covariance.apply(ctx.options, ctx.shapes, *scores.tensors, *direction)
    if not torch.is_grad_enabled() and forward_ad._current_level < 0 and not is_traced():
        return [part * _per_pair(size, part) for part in product]
    # A direction of zeros gives just zeros, and not the kernels' floors, but it still has a derivative.
    unit = size.masked_fill(size == 0, 1)
    return [part.detach() * _per_pair(size, part) + (part - part.detach()) * _per_pair(unit, part) for part in product]


def _covariance(options: Options, scores: Scores, direction: Sequence[Tensor]) -> list[Tensor]:
    return [part[0] for part in operators.ask(options, Question("covariance", 1, Counts(*direction)), scores).counts]


def _centred(direction: Counts, counts: Counts, shapes: Sequence[tuple[int, int]]) -> Counts:
    """A direction with the same covariances, whose expectation is 0 at each source word.

    A derivation covers each word once, so a constant may be taken from all that covers a source word. Taking the mean
    keeps the tangents small, where a covariance would otherwise be the difference of two large numbers.
    """
    terminals, source_null, *others = direction
    shares = counts.terminals * terminals
    if len(shapes) > 1:
        shares = torch.stack([shares[:, k] / a for k, (a, _) in enumerate(shapes)], 1)
    means = torch.addcmul(coverage(shares, shapes)[0], counts.source_null, source_null).detach()
    covered = over_terminals(means, [a for a, _ in shapes], means)[..., None]
    terminals = (terminals - covered).masked_fill(counts.terminals == 0, 0)
    return Counts(terminals, (source_null - means).masked_fill(counts.source_null == 0, 0), *others)


def _normalised(direction: Counts, counts: Counts) -> tuple[Tensor, list[Tensor]]:
    """Each pair's expected size of the direction at a word, and the direction divided by that."""
    rates, expected = [torch.cat([each[..., None].flatten(1) for each in parts], 1) for parts in (direction, counts)]
    size = (rates.abs() * expected.clamp(min=LEAST_COUNT)).sum(1).detach() / max(counts.source_null.shape[1], 1)
    parts = (rates / size.masked_fill(size == 0, 1)[:, None]).split([each.shape[1:].numel() for each in counts], 1)
    return size, [part.reshape(count.shape) for part, count in zip(parts, counts, strict=True)]


def _per_pair(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(values.shape + (1,) * (like.dim() - 1))


class _Covariance(torch.autograd.Function):
    """Its backward pass, the third derivative of log Z, runs on the plain recurrence."""

    generate_vmap_rule = True

    @staticmethod
    def forward(options: Options, shapes: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        scores = scores_from(list(tensors[:-PARTS]), shapes)
        return tuple(_covariance(options, scores, tensors[-PARTS:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.options, ctx.shapes, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        scores = scores_from(list(saved[:-PARTS]), ctx.shapes)
        graph = torch.is_grad_enabled()

        def derivative(value: Tensor, inputs: list[Tensor], graph: bool = True) -> tuple[Tensor, ...]:
            anchor = sum(part.nan_to_num(neginf=0).sum() * 0 for part in inputs)  # keeps a constant differentiable
            return torch.autograd.grad(value.sum() + anchor, inputs, create_graph=graph, materialize_grads=True)

        with torch.enable_grad():
            inputs = [tensor.clone().requires_grad_() for tensor in (*scores.parts, *saved[-PARTS:])]
            parts, direction = inputs[:PARTS], inputs[PARTS:]
            log_partition = ctx.options.engine(scores).plain_log_partition(scores.with_parts(parts))
            counts = derivative(log_partition.masked_fill(log_partition == -torch.inf, 0), parts)
            product = derivative(_dot(counts, direction), parts)
            result = derivative(_dot(product, gradients), inputs, graph)
        return None, None, *result[:PARTS], *[None] * (len(saved) - 2 * PARTS), *result[PARTS:]


def _dot(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> Tensor:
    return torch.stack([(a * b).sum() for a, b in zip(ours, theirs, strict=True)]).sum()
