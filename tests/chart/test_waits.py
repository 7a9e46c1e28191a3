"""How often a call waits for a GPU, and how many tensor operations it makes there, counted on a stand-in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "checks",
    [
        "the_stand_in_sees_every_kind_of_wait calls_keep_within_their_waits_and_operations "
        "a_step_of_fit_keeps_within_its_limits",
        pytest.param("a_step_of_fit_on_whole_charts_keeps_within_its_limits", marks=pytest.mark.thorough),
        pytest.param(
            "every_result_is_that_of_the_cpu a_nan_is_named_with_the_first_result", marks=pytest.mark.thorough
        ),
        pytest.param(
            "attention_and_categories_give_the_results_of_the_cpu bad_attention_and_categories_are_named",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_on_a_stand_in_device(checks):
    """In a process of its own, since PyTorch keeps a stand-in device for good."""
    pytest.importorskip("triton")
    command = [sys.executable, "-m", "tests.chart.on_a_stand_in", *checks.split()]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    run = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
