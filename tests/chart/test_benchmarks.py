import pytest
import torch

from benchmarks import ambiguity, baseline, chart
from itgtorch import ITG
from tests.chart.brute_force import assert_close


def test_the_baseline_computes_the_same_thing():
    scores = [torch.randn(2, *shape, requires_grad=True) for shape in ((4, 6), (4,), (6,))]
    dist, log_partition = ITG(*scores), baseline.log_partition(*scores)
    assert_close(log_partition, dist.log_partition, 1e-5)
    assert_close(torch.autograd.grad(log_partition.sum(), scores[0])[0], dist.marginals, 1e-5)


def test_the_chart_benchmark_measures_or_says_why_not(capsys, device):
    chart.main(["--device", device, "--sizes", "3", "200", "--patience", "0.001", "--backends", "tensor"])
    rows = [line for line in capsys.readouterr().out.splitlines() if "| tensor |" in line]
    assert ["skipped: time" in row for row in rows] == [False, True] * len(chart.QUERIES)


@pytest.mark.thorough
def test_the_ambiguity_benchmark(capsys):
    ambiguity.main(["--alignments", "2", "--timed", "1", "--listed", "2"])
    output = capsys.readouterr().out
    assert "| LGFN" + " | exactly 1" * 6 in output and "| LiuG" + " | exactly 1" * 6 in output
    assert output.count("| HaG | ") == 3
