"""Ctrl-C, SIGTERM and SIGHUP unwind the command, wherever they arrive, so that no unfinished file stays behind."""

import signal
import sys
from types import FrameType
from typing import Any

_received: list[int] = []


def received_signal() -> int | None:
    """The first request to stop. Compiled code that it interrupts may raise an error of its own."""
    return _received[0] if _received else None


def _interrupt(number: int, _: FrameType | None) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def _interrupt_again(frame: FrameType, *_: object) -> None:
    if frame.f_code is not _on_unraisable.__code__:
        raise KeyboardInterrupt  # which also removes this profile function


def _on_unraisable(unraisable: Any) -> None:
    """Python drops what is raised in a finaliser, or in a callback from C such as LLVM's while Numba compiles.

    An interrupt is raised again at the next call or return.
    """
    if issubclass(unraisable.exc_type, KeyboardInterrupt):
        sys.setprofile(_interrupt_again)
    elif not _received:
        sys.__unraisablehook__(unraisable)


def handle_signals() -> None:
    """For a process of our own. A signal that it was started to ignore, as under `nohup`, stays ignored."""
    for number in (getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
            signal.signal(number, _interrupt)
    sys.unraisablehook = _on_unraisable
