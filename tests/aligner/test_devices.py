"""What can be known here of a run on another device."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from itgtorch import Aligner, InputError, SentencePair
from itgtorch._numba.jit import thread_map
from itgtorch.aligner import aligner as aligning
from itgtorch.aligner import placement, transfer
from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.training import cli

QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        self.names.add(operator.name().removeprefix("aten::"))
        return operator(*arguments, **(options or {}))


@pytest.fixture(scope="module")
def lacks_an_mps_kernel():
    """By the table from which PyTorch builds its dispatcher, which it ships for every platform."""
    from torchgen import gen

    folder = f"{gen.__file__.rpartition('gen.py')[0]}packaged/ATen/native"
    functions, kernels = gen.parse_native_yaml(f"{folder}/native_functions.yaml", f"{folder}/tags.yaml")
    on_mps = {str(name) for key, index in kernels.items() if key.name == "MPS" for name in index.index}
    on_cpu = {str(name) for key, index in kernels.items() if key.name == "CPU" for name in index.index}
    anywhere = {str(name) for key, index in kernels.items() if "Explicit" in key.name for name in index.index}
    delegates = {str(each.func.name): str(each.structured_delegate) for each in functions if each.structured_delegate}

    def lacks(name):
        if name in delegates:
            return name not in on_mps and delegates[name] not in on_mps
        return name in on_cpu and name not in on_mps | anywhere

    return lacks


@pytest.mark.thorough  # reading PyTorch's table of operators takes long
@pytest.mark.parametrize("loss", ["likelihood", "hinge", "mira"])
def test_every_operator_of_fit_and_align_has_a_kernel_on_mps(lacks_an_mps_kernel, loss, toy_file, toy_gold, tmp_path):
    options = [f"--data.train={toy_file}", f"--model.loss={loss}", "--model.kbest=2", "--trainer.max_steps=2"]
    with Operators() as used:
        run = cli.AlignerCLI(["fit", *options, f"--trainer.default_root_dir={tmp_path}", *QUIET])
        aligner, pairs = Aligner(run.model.aligner.model, compiled=False), [each.pair for each in toy_gold[:3]]
        aligner.align(pairs, trees=True), aligner.align(pairs, decode="viterbi"), aligner.kbest(pairs, 2)
    assert len(used.names) > 80 and lacks_an_mps_kernel("_pdist_forward")
    assert sorted(filter(lacks_an_mps_kernel, used.names)) == []


def schedule_on(device, threads):
    return placement.schedule_for(SimpleNamespace(device=torch.device(device), encoder=object()), threads)


def test_batches_take_turns_on_mps_and_use_every_core_on_cuda():
    assert (schedule_on("mps", 16).workers, schedule_on("cuda", 16).workers) == (1, 16)


def test_the_host_prepares_batches_while_the_most_that_fit_are_on_the_device(sample_pairs, monkeypatch):
    aligner = Aligner.load(compiled=False).learn(sample_pairs[:2])
    expected, most = aligner.align(sample_pairs[:20]), placement.MOST_BATCHES_ON_A_DEVICE
    schedule = schedule_on("cuda", most + 2)._replace(cells=1)
    monkeypatch.setattr(aligning, "schedule_for", lambda *_: schedule)
    prepared, entered, on_the_device, changed, batch = [], [], [], threading.Condition(), Batcher.batch

    def prepare(*arguments):
        result = batch(*arguments)
        with changed:
            prepared.append(result)
            changed.notify_all()
        return result

    def enter(*_):
        with changed:
            entered.append(None)
            changed.notify_all()
            assert changed.wait_for(lambda: len(prepared) >= schedule.workers, 60)
            on_the_device.append(len(entered))

    monkeypatch.setattr(Batcher, "batch", prepare)
    aligner.model.register_forward_pre_hook(enter)
    aligner.model.register_forward_hook(lambda *_: entered.remove(None))
    assert aligner.align(sample_pairs[:20]) == expected
    assert 1 < max(on_the_device) <= most


@pytest.mark.parametrize(
    ("options", "device"),
    [
        ({}, "cpu"),
        ({"beam": 14.0, "backend": "cpu"}, "cpu"),
        ({"beam": 14.0}, "meta"),
        ({"beam": np.inf}, "meta"),
        ({"backend": "tensor"}, "meta"),
        ({"encoder": True}, "meta"),
    ],
)
def test_a_device_gets_only_the_work_that_runs_better_there(options, device, monkeypatch, request):
    monkeypatch.setattr(aligning, "check_device", torch.device)
    if "encoder" in options:
        options = {"encoder": request.getfixturevalue("tiny_encoder")}
    assert Aligner.load(device="meta", **options).model.device.type == device


def test_a_batch_is_uploaded_in_one_copy_for_each_type_and_keeps_its_values(sample_pairs, monkeypatch):
    pairs, copies = [SentencePair(*pair) for pair in sample_pairs[:3]], []
    batch = Batcher(pairs, Lexicon.train(pairs), Settings()).batch(np.arange(3))
    monkeypatch.setattr(transfer, "upload", lambda array, _: copies.append(array) or torch.from_numpy(array))
    moved = batch.to(torch.device("cuda"))
    assert len(copies) == 3
    for ours, theirs in ((moved.source, batch.source), (moved.target, batch.target)):
        torch.testing.assert_close(vars(ours), vars(theirs), rtol=0, atol=0)
    assert all(getattr(moved, name).equal(getattr(batch, name)) for name in ("statistics", "spelling", "class_lifts"))


def test_accelerator_gpu_means_mps_on_a_mac(monkeypatch, toy_file):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(InputError, match="cannot use mps"):
        cli.AlignerCLI(["fit", f"--data.train={toy_file}", "--trainer.accelerator=gpu"])


def test_threads_that_share_an_encoder_get_their_own_states(tiny_encoder, toy_gold):
    encoder, sentences = Model(Settings(encoder=tiny_encoder)).eval().encoder, [each.pair for each in toy_gold]

    def states(pair):
        with torch.inference_mode():
            return encoder([pair.source], [pair.target])[0].states.numpy()

    np.testing.assert_equal(thread_map(states, sentences, 6), list(map(states, sentences)))


def test_an_encoder_that_has_changed_is_noticed(tiny_encoder, tmp_path, caplog):
    transformers = pytest.importorskip("transformers")
    Aligner(Model(Settings(encoder=tiny_encoder))).save(tmp_path / "model")
    Aligner.load(tmp_path / "model")
    assert "revision" not in caplog.text
    network = transformers.AutoModel.from_pretrained(tiny_encoder)
    network.encoder.layer[0].output.dense.weight.data += 0.01
    network.save_pretrained(tmp_path / "changed")
    transformers.AutoTokenizer.from_pretrained(tiny_encoder).save_pretrained(tmp_path / "changed")
    Aligner.load(tmp_path / "model", encoder=str(tmp_path / "changed"))
    assert "is not the revision of the encoder" in caplog.text


def test_the_operator_is_kept_out_of_cuda_graphs():
    from itgtorch.chart import operators

    assert torch.Tag.cudagraph_unsafe in operators._parse._opoverload.tags
