"""A stand-in for a GPU, which counts what the host would wait for. It has no clock, and says nothing of speed.

Its tensors hold CPU tensors, and refuse to be mixed with those, as a GPU's do. The Triton kernels run on what they
hold, in the interpreter. PyTorch takes one such device in a process, and never lets go of it.
"""

import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest.mock import patch
from weakref import WeakSet

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
# Those whose result, or the size of their result, the host has to read.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive"}
READS |= {"bincount", "allclose", "is_nonzero"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

_pinned: WeakSet = WeakSet()  # of storages


@dataclass
class Record:
    """`waits` are by the line that causes them, and `operations` by name. Views and allocations are no operations."""

    waits: Counter[str] = field(default_factory=Counter)
    operations: Counter[str] = field(default_factory=Counter)
    launches: int = 0
    launches_before_wait: list[int] = field(default_factory=list)

    def wait(self, cause: str) -> None:
        ours = [frame for frame in traceback.extract_stack() if "/itgtorch/" in frame.filename]
        callers = [f"{frame.filename.rpartition('/itgtorch/')[2]}:{frame.lineno}" for frame in ours[-2:]]
        self.waits[f"{cause} at {' > '.join(callers)}"] += 1
        self.launches_before_wait.append(self.launches)


_records: list[Record] = [Record()]


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held: Tensor) -> "OnDevice":
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, **layout, device=torch.device(NAME, 0))
        tensor.held = held
        return tensor

    def __repr__(self) -> str:
        return f"OnDevice({self.held})"

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert a {NAME} tensor to numpy")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        return _run(operator, arguments, options or {})


class _Factories(TorchDispatchMode):
    """Takes the operators that name the device, but have no tensor on it."""

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if _is_ours(options.get("device")) or any(
            isinstance(each, OnDevice) for each in tree_leaves((arguments, options))
        ):
            return _run(operator, arguments, options)
        return operator(*arguments, **options)


def _is_ours(device: torch.device | None) -> bool:
    return device is not None and device.type == NAME


def _held(item: Any) -> Any:
    return item.held if isinstance(item, OnDevice) else item


def _run(operator: Any, arguments: tuple, options: dict) -> Any:
    name, record = operator.overloadpacket.__name__, _records[-1]
    leaves_device = options.get("device") is not None and not _is_ours(options["device"])
    if name in ("_to_copy", "copy_"):
        source, arrives = (
            (arguments[0], not leaves_device)
            if name == "_to_copy"
            else (arguments[1], isinstance(arguments[0], OnDevice))
        )
        is_asynchronous = options.get("non_blocking") or arguments[2:] == (True,)
        if isinstance(source, OnDevice) and not arrives and source.numel():
            record.wait("download")
        elif source.is_cpu and source.numel() and not (is_asynchronous and source.untyped_storage() in _pinned):
            record.wait("upload")
    else:
        on_host = [
            each
            for each in tree_leaves((arguments, options))
            if isinstance(each, Tensor) and each.is_cpu and each.dim()
        ]
        has_mask = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in arguments[1])
        if (name in INDEXING and arguments[0].is_cpu) or (on_host and name not in INDEXING):
            raise RuntimeError(f"{name} got tensors on both the CPU and the {NAME} device")
        if name in READS or on_host or has_mask or (name == "repeat_interleave" and not options.get("output_size")):
            record.wait(name)
    plain = {key: value for key, value in options.items() if key != "non_blocking"}
    plain |= {"device": torch.device("cpu")} if "device" in plain else {}
    result = operator(*tree_map(_held, arguments), **tree_map(_held, plain))
    is_idle = all(isinstance(each, Tensor) and not each.numel() for each in tree_leaves(result))
    record.operations[name] += not (operator.is_view or is_idle or "empty" in name or name == "_unsafe_view")
    if leaves_device or (name == "copy_" and not isinstance(arguments[0], OnDevice)):
        return result
    wrapped = tree_map(lambda item: OnDevice(item) if isinstance(item, Tensor) else item, result)
    return return_and_correct_aliasing(operator, arguments, options, wrapped)


@cache
def register_device() -> torch.device:
    """Autograd counts the devices at its first use, so this must come before any backward pass, even on the CPU."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    return torch.device(NAME, 0)


def _pin(tensor: Tensor, *_: Any) -> Tensor:
    copy = tensor.clone()
    _pinned.add(copy.untyped_storage())
    return copy


@contextmanager
def stand_in_device() -> Iterator[torch.device]:
    """Within it, `auto` chooses as it does on CUDA. Set TRITON_INTERPRET=1 before Triton is imported."""
    from itgtorch.chart.backends.triton import launching
    from itgtorch.chart.engine import first_use

    def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        if any(isinstance(each, Tensor) and each.is_cpu for each in arguments):
            raise ValueError(f"{kernel.__name__} got a pointer to the CPU's memory")
        _records[-1].launches += 1
        with torch.utils._python_dispatch._disable_current_modes():
            true_launch(kernel, programs, *map(_held, arguments), **constants)

    def from_data(make: Any) -> Any:
        """These copy below the dispatcher."""

        def made(*arguments: Any, device: Any = None, **options: Any) -> Tensor:
            if device is None or not _is_ours(torch.device(device)) or isinstance(arguments[0], Tensor):
                return make(*arguments, device=device, **options)
            return make(*arguments, **options).to(device)

        return made

    def new_tensor(like: Tensor, data: Any, dtype: torch.dtype | None = None) -> Tensor:
        return torch.tensor(data, dtype=dtype or like.dtype, device=like.device)

    device, true_launch = register_device(), launching.launch
    with ExitStack() as stack:
        for owner, name, value in (
            (launching, "launch", launch),
            (first_use, "suits_triton", _is_ours),
            (Tensor, "pin_memory", _pin),
            (OnDevice, "new_tensor", new_tensor),
            (torch, "tensor", from_data(torch.tensor)),
            (torch, "as_tensor", from_data(torch.as_tensor)),
        ):
            stack.enter_context(patch.object(owner, name, value))
        with _Factories():
            yield device


@contextmanager
def recorded() -> Iterator[Record]:
    _records.append(Record())
    try:
        yield _records[-1]
    finally:
        _records.pop()
