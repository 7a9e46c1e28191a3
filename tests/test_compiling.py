"""`warm_up` and `itgtorch compile`."""

import subprocess
import sys

import pytest

from itgtorch.cli.main import main

# A kernel gains a signature whether it is compiled or loaded, so this holds on a warm cache too.
AFTER_WARMING_UP = """
import gc, sys, torch, itgtorch
from itgtorch import ITG, Aligner, align_documents, invwer, losses
from itgtorch.cli.main import main
from itgtorch.tools.combination import combine, invwer_oracle

def loaded():
    kernels = [each for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher"]
    ours = [each for each in kernels if each.py_func.__module__.startswith("itgtorch")]
    return {(each.py_func.__name__, str(types)) for each in ours for types in each.signatures}

state = torch.get_rng_state()
with torch.inference_mode():
    itgtorch.warm_up()
assert torch.equal(state, torch.get_rng_state())
before = loaded()
assert {"sums", "best", "sample", "cut_monotone", "cut_along", "merge_ranks", "trace", "refine"} <= dict(before).keys()

for dtype in torch.float32, torch.float64:
    link = (40 * torch.randn(3, 30, 20, dtype=dtype)).transpose(1, 2).requires_grad_()
    by_span = {"inverted": torch.randn(3, 21, 21), "grammar": "hag"}
    for options in {"beam": 6, "blocks": {(1, 2): link}, "source_lengths": [20, 0, 9]}, by_span:
        dist = ITG(link, **options)
        (dist.entropy.sum() + dist.marginals.square().sum() + dist.topk(3)[0].nan_to_num(neginf=0).sum()).backward()
        dist.sample((2,))
    losses.likelihood(ITG(link, beam=6), torch.eye(20, 30).expand(3, 20, 30)).sum().backward()
invwer_oracle(combine([["a b c d"], ["c d a b e"]])[0], "c d e a b")
align_documents([(["Anna is 34.", "Yes."], ["Anna ist 34."])])
gold, model = sys.argv[1:]
assert not main(["fit", "--config", "statistical", "--data.train", gold, "--output", model, "--trainer.max_epochs=1"])
assert not main(["align", "--sample", "--model", model])
assert not main(["phrases", gold])
assert loaded() == before, [name for name, _ in loaded() - before]
"""


@pytest.mark.thorough
def test_nothing_is_left_to_compile_after_warming_up(toy_file, tmp_path):
    subprocess.run([sys.executable, "-c", AFTER_WARMING_UP, toy_file, tmp_path / "model"], check=True)


def test_the_command_warms_up_the_device_that_it_is_given(monkeypatch, capsys):
    assert main(["compile", "--device", "cuda:99"]) == 1
    assert "cannot use cuda:99" in capsys.readouterr().err
    devices = []
    monkeypatch.setattr("itgtorch.compiling.warm_up", devices.append)
    assert main(["compile"]) == 0 and devices == ["cpu"]
