import os
import subprocess
import sys

import pytest
import torch

from itgtorch._numba.jit import thread_map

CALLER = """
from itgtorch._numba.jit import kernel
from elsewhere.callee import value

@kernel()
def twice():
    return 2 * value()

print(twice(), sum(twice.stats.cache_hits.values()))
"""
CALLEE = "from itgtorch._numba.jit import kernel\n\n@kernel()\ndef value():\n    return {}\n"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "elsewhere").mkdir()

    def with_value(value, **environment):
        """The kernel's result, and whether it came from the cache."""
        (tmp_path / "elsewhere/callee.py").write_text(CALLEE.format(value))
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"], env=environment, text=True)

    return with_value


def test_the_cache_notices_a_changed_callee_in_another_folder(run):
    assert [run(1), run(1), run(2)] == ["2 0\n", "2 1\n", "4 0\n"]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set by XDG_CACHE_HOME")
def test_kernels_work_where_the_package_or_everything_is_read_only(run, tmp_path):
    (tmp_path / "__pycache__").write_text("a file in the way stops even root")
    assert [run(1, XDG_CACHE_HOME=str(tmp_path / "home")) for _ in range(2)] == ["2 0\n", "2 1\n"]
    assert run(1, XDG_CACHE_HOME=str(tmp_path / "__pycache__")) == "2 0\n"


def test_threads_keep_the_order_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert thread_map(lambda item: item * item, range(200)) == [item * item for item in range(200)]
    with pytest.raises(IndexError):
        thread_map([0, 1].__getitem__, range(200))


def test_a_damaged_kernel_in_the_cache_is_compiled_again(run, tmp_path):
    run(1)
    files = list(tmp_path.glob("**/*.nbc"))
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    assert files and [run(1), run(1)] == ["2 0\n", "2 1\n"]


@pytest.mark.skipif(sys.platform == "win32", reason="it needs ulimit")
def test_a_failed_write_to_the_cache_costs_only_time(run, tmp_path):
    (tmp_path / "elsewhere/callee.py").write_text(CALLEE.format(1))
    limited = ["sh", "-c", 'ulimit -f 1; exec "$@"', "sh", sys.executable, "-B", tmp_path / "caller.py"]
    first = subprocess.run(limited, capture_output=True, text=True, check=True)
    assert first.stdout == "2 0\n" and "cannot cache a kernel" in first.stderr
    assert run(1) == "2 0\n"
