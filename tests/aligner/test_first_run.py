"""The first run on a machine, in which a second process helps to compile."""

import os
import subprocess
import sys

import pytest
import torch

from itgtorch import Aligner
from itgtorch.aligner import first_run
from itgtorch.cli.main import main


def test_two_first_runs_at_once_give_the_links_and_leave_a_whole_cache(tmp_path, capsys):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"}

    def start():
        command = [sys.executable, "-m", "itgtorch", "align", "--sample"]
        return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    both = [run.communicate() for run in [start(), start()]]
    later, errors = start().communicate()
    assert main(["align", "--sample"]) == 0
    assert both[0][0] == both[1][0] == later == capsys.readouterr().out
    assert all("compiling kernels" in said and "could not help" not in said for _, said in both)
    assert "compiling" not in errors and not list(tmp_path.glob("**/*.partial"))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("COMPILE_THE_CHART", "1 / 0", "ZeroDivisionError"), ("sys.executable", "/absent/python", "No such file")],
)
def test_a_second_process_that_fails_is_reported(monkeypatch, caplog, name, value, cause):
    monkeypatch.setattr(first_run, "needs_compiling", lambda _: True)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(f"itgtorch.aligner.first_run.{name}", value)
    first_run.compile_side_by_side(Aligner.load().model, None)
    assert "could not help" in caplog.text and cause in caplog.text
