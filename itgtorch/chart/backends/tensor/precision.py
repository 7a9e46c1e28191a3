"""Keeping autocast, TF32 and bfloat16 products out of the chart."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

_lock = threading.Lock()
_restore = ExitStack()  # the settings are the whole process's, so the last thread to leave the chart puts them back
_threads_inside = 0


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    global _threads_inside
    with _lock:
        if not _threads_inside:
            _switch_to_ieee(_restore)
        _threads_inside += 1
    try:
        with (
            torch.autocast(device.type, enabled=False)
            if torch.amp.is_autocast_available(device.type)
            else nullcontext()
        ):
            yield
    finally:
        with _lock:
            _threads_inside -= 1
            if not _threads_inside:
                _restore.close()


def _switch_to_ieee(restore: ExitStack) -> None:
    # Since 2.9 torch has a setting for each library beside the general one, and objects if they disagree.
    libraries: list[Any] = [
        getattr(library, "matmul", None) for library in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    settings = [library for library in libraries if hasattr(library, "fp32_precision")]
    reduced = any(setting.fp32_precision not in ("none", "ieee") for setting in settings)
    general = "highest"
    with suppress(RuntimeError):
        general = torch.get_float32_matmul_precision()
    if reduced or general != "highest":
        for setting in settings:
            restore.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
        if general != "highest":
            restore.callback(torch.set_float32_matmul_precision, general)
            torch.set_float32_matmul_precision("highest")
        for setting in settings:
            setting.fp32_precision = "ieee"
