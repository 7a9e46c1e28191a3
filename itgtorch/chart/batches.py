"""What the two distributions share: leading batch dimensions, and the form of their results."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from itgtorch.chart.tracing import refuse_jit_trace
from itgtorch.errors import InputError


class CallableTensor(Tensor):
    """A tensor that can be called too: `entropy` is a property here and a method in torch.distributions."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __call__(self) -> Tensor:
        return self.as_subclass(Tensor)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self())

    def __format__(self, format_spec: str) -> str:
        return format(self(), format_spec)


class OverLinks(Distribution):
    """A distribution over 0/1 matrices. Inside, its batch has one dimension, however many it shows."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[assignment]
    support = constraints.independent(constraints.boolean, 2)
    has_rsample = True

    def __init__(
        self, batch_shape: Sequence[int], event_shape: Sequence[int], dtype: torch.dtype, device: torch.device
    ) -> None:
        refuse_jit_trace()
        self._dtype, self._device = dtype, device
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)})"

    def _shaped(self, values: Tensor, dim: int = 0, to_device: bool = True) -> Tensor:
        """With the scores' batch dimensions in the place of `dim`, and on their device, which may lack float64."""
        refuse_jit_trace()
        if len(self.batch_shape) != 1:
            values = values.reshape((*values.shape[:dim], *self.batch_shape, *values.shape[dim + 1 :]))
        return values.to(self._device) if to_device else values

    def _result(self, values: Tensor, dim: int = 0) -> Tensor:
        """`_shaped`, in the dtype of the scores."""
        return self._shaped(values.to(self._dtype), dim)

    def _nested(self, results: list[Any]) -> Any:
        """A list with one result for each pair, as lists of lists if there are several batch dimensions."""
        for size in reversed(self.batch_shape[1:]):
            results = [results[start : start + size] for start in range(0, len(results), max(size, 1))]
        return results if self.batch_shape else results[0]

    def _flat_events(self, name: str, events: Any) -> Any:
        """Matrices [*sample, *batch, rows, columns], broadcast over the batch, with one batch dimension."""
        if len(self.batch_shape) == 1 or not isinstance(events, Tensor):
            return events
        shape = (*self.batch_shape, *self.event_shape)
        samples = events.shape[: max(events.dim() - len(shape), 0)]
        if events.shape[-2:] != self.event_shape or not _broadcasts(events.shape, (*samples, *shape)):
            raise InputError(
                f"{name} must be a tensor of shape [..., {', '.join(map(str, shape))}], not {list(events.shape)}"
            )
        return events.expand((*samples, *shape)).reshape(*samples, self.batch_shape.numel(), *self.event_shape)

    def _expanded_rows(self, batch_shape: Sequence[int]) -> Tensor:
        """For each pair of `expand(batch_shape)`, the pair that it repeats."""
        if not _broadcasts(self.batch_shape, batch_shape):
            raise InputError(f"a batch of shape {list(self.batch_shape)} cannot be expanded to {list(batch_shape)}")
        return torch.arange(self.batch_shape.numel()).view(self.batch_shape).expand(tuple(batch_shape)).flatten()


def as_entropy(entropy: Tensor) -> Tensor:
    is_plain = not torch.compiler.is_compiling() and type(entropy) is Tensor
    return entropy.as_subclass(CallableTensor) if is_plain else entropy


def as_shape(shape: Sequence[int] | int) -> tuple[int, ...]:
    return (int(shape),) if isinstance(shape, int | Integral) else tuple(shape)


def either(name: str, value: Any, old_name: str, old_value: Any, default: Any = None) -> Any:
    """An argument that has the name of torch.distributions, and also the one of earlier releases."""
    if old_value is None:
        return value
    if not (value is None or (isinstance(value, tuple) and value == default)):
        raise TypeError(f"{name} and {old_name} are one argument: give only {name}")
    return old_value


def checked_k(k: int) -> int:
    if not isinstance(k, Integral) or k < 1:
        raise InputError(f"k must be a positive integer, not {k!r}")
    return int(k)


def checked_temperature(temperature: float | Tensor) -> float | Tensor:
    is_number = isinstance(temperature, Real) or (isinstance(temperature, Tensor) and not temperature.dim())
    if not (is_number and 0 < temperature < torch.inf):
        raise InputError(f"temperature must be a number above 0, or None for exact draws, not {temperature!r}")
    return temperature


def gumbel_like(values: Tensor) -> Tensor:
    return -torch.empty_like(values).exponential_().clamp(min=torch.finfo(values.dtype).tiny).log()


def flattened(name: str, value: Any, batch_shape: torch.Size) -> Any:
    """An argument with one dimension in the place of the batch's. It may have size 1 along any of those.

    One that has fewer dimensions than the batch, such as lengths for all the heads of a pair, names the first ones.
    """
    if len(batch_shape) == 1 or not isinstance(value, Tensor | list | tuple | np.ndarray):
        return value
    value = value if isinstance(value, Tensor) else torch.tensor(value)
    value = value.reshape((*value.shape, *[1] * (len(batch_shape) - value.dim())))
    own = value.shape[len(batch_shape) :]
    if not _broadcasts(value.shape, (*batch_shape, *own)):
        raise InputError(
            f"{name} must start with the batch's dimensions {list(batch_shape)}, but is {list(value.shape)}"
        )
    return value.expand((*batch_shape, *own)).reshape(batch_shape.numel(), *own)


def _broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    return len(shape) <= len(to) and all(
        [size in (1, other) for size, other in zip(shape[::-1], tuple(to)[::-1], strict=False)]
    )
