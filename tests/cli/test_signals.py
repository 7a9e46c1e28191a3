"""A request to stop ends a command in the same way wherever it arrives."""

import signal
import subprocess
import sys

import pytest

PROGRAM = """
import signal, sys, time
from itgtorch.cli.main import guarded
from itgtorch.cli.signals import handle_signals
from itgtorch.corpus.output import open_output

def stop(*_):
    signal.raise_signal(int(sys.argv[2]))

def compiler():
    import numba
    from numba.core.codegen import JITCodeLibrary

    JITCodeLibrary._object_compiled_hook = classmethod(stop)  # which LLVM calls from C
    numba.njit(cache=True)(lambda: 1)()

def finaliser():
    type("Dying", (), {"__del__": stop})()

def another_error():
    try:
        stop()
    except KeyboardInterrupt:
        raise SystemError from None

def command(_):
    with open_output("out"):
        globals()[sys.argv[1]]()

handle_signals()
sys.exit(guarded(command, []))
"""


@pytest.mark.parametrize(
    ("place", "number"), [("compiler", signal.SIGTERM), ("finaliser", signal.SIGINT), ("another_error", signal.SIGTERM)]
)
def test_a_signal_is_never_lost_and_leaves_no_traceback(place, number, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    result = subprocess.run(
        [sys.executable, "program.py", place, str(number)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert (result.returncode, result.stderr) == (128 + number, "itgtorch: interrupted\n")
    assert not list(tmp_path.glob("*out*"))
