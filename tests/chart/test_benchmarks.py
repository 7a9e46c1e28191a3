import sys

import pytest
import torch

from benchmarks import ambiguity, baseline, gpu
from itgtorch import ITG
from itgtorch.tools.selfcheck import Report
from tests.chart.brute_force import assert_close


def test_the_baseline_computes_the_same_thing():
    scores = [torch.randn(2, *shape, requires_grad=True) for shape in ((4, 6), (4,), (6,))]
    dist, log_partition = ITG(*scores), baseline.log_partition(*scores)
    assert_close(log_partition, dist.log_partition, 1e-5)
    assert_close(torch.autograd.grad(log_partition.sum(), scores[0])[0], dist.marginals, 1e-5)


def test_the_gpu_benchmark_times_each_column_or_says_why_not(monkeypatch):
    monkeypatch.setattr(gpu, "SIZES", (3, 200))
    monkeypatch.setattr(gpu, "ENOUGH_SECONDS", 0)
    report = Report("cpu")
    rows = [row for row in "".join(gpu.chart(report)).splitlines() if " words |" in row]
    assert not report.faults and len(rows) == 2 * len(gpu.WORK) + 2
    assert all(("skipped" in row) == ("200 words" in row) for row in rows)


def test_the_gpu_benchmark_times_a_step_of_fit(monkeypatch):
    pairs = gpu.long_pairs(12)
    monkeypatch.setattr(gpu, "long_pairs", lambda _: pairs)
    report = Report("cpu")
    row = "".join(gpu.fit(report)).strip().splitlines()[-1]
    assert not report.faults and float(row.split("|")[2]) > 0


def test_a_part_of_the_gpu_benchmark_that_fails_or_hangs_does_not_stop_the_next(monkeypatch, capfd):
    scripts = {
        "fails": "print('| half a row |', end=''); exit(3)",
        "hangs": "import time; time.sleep(60)",
        "passes": "print('fine')",
    }
    monkeypatch.setattr(gpu, "PARTS", {name: (None, 1) for name in scripts})
    monkeypatch.setattr(gpu, "SECONDS", 6)
    monkeypatch.setattr(gpu, "_command", lambda part, _: [sys.executable, "-c", scripts[part]])
    assert gpu.main(["--device", "cpu"]) == 1
    printed = capfd.readouterr().out
    assert "half a row" in printed and "fine" in printed and "Failed: fails, hangs." in printed


@pytest.mark.thorough
def test_the_ambiguity_benchmark(capsys):
    ambiguity.main(["--alignments", "2", "--timed", "1", "--listed", "2"])
    output = capsys.readouterr().out
    assert "| LGFN" + " | exactly 1" * 6 in output and "| LiuG" + " | exactly 1" * 6 in output
    assert output.count("| HaG | ") == 3
