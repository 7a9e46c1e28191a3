"""Keeping autocast, TF32 and bfloat16 products out of the chart."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    # Since 2.9 torch has a setting for each library beside the general one, and objects if they disagree.
    libraries: list[Any] = [
        getattr(library, "matmul", None) for library in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    settings = [library for library in libraries if hasattr(library, "fp32_precision")]
    reduced = any(setting.fp32_precision not in ("none", "ieee") for setting in settings)
    general = "highest"
    with suppress(RuntimeError):
        general = torch.get_float32_matmul_precision()
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if reduced or general != "highest":
            for setting in settings:
                stack.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
            if general != "highest":
                stack.callback(torch.set_float32_matmul_precision, general)
                torch.set_float32_matmul_precision("highest")
            for setting in settings:
                setting.fp32_precision = "ieee"
        yield
