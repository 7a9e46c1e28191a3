"""The Lightning CLI from end to end, on a made-up language."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

from itgtorch import Aligner, SentencePair
from itgtorch.aligner.features import Feature
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.cli.fit import run_lightning
from itgtorch.cli.main import guarded
from itgtorch.training.cli import AlignerCLI
from tests.training.running import BRIEF, QUIET, aer, checkpoint, fit

ROOT = Path(__file__).parents[2]
TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone", "--local-addr=127.0.0.1"]
LONGER = "--trainer.max_epochs=6"
INTERPRETED = pytest.mark.skipif(torch.cuda.is_available(), reason="Triton is interpreted only where there is no GPU")


@pytest.mark.parametrize(
    ("config", "options", "bound"),
    [
        ("statistical", [], 5),
        ("statistical", ["--model.init=null", "--model.learning_rate=0.02"], 5),
        pytest.param(
            "statistical",
            ["--model.loss=hinge", "--model.kbest=3", "--model.decode=viterbi", LONGER],
            8,
            marks=pytest.mark.thorough,
        ),
        ("statistical", ["--model.grammar=null", "--model.learning_rate=0.02", LONGER], 8),
        pytest.param("statistical", ["--model.loss=mira", "--model.kbest=2"], 5, marks=pytest.mark.thorough),
        ("paper", ["--model.kbest=5"], 15),  # one-to-one, so "the" costs it
    ],
)
def test_each_recipe_learns_and_is_saved_as_it_is(toy_file, toy_gold, config, options, bound):
    cli = fit(toy_file, config, "--output=model", *options, epochs=3)
    pairs, expected = [each.pair for each in toy_gold], cli.model.aligner
    for loaded in (Aligner.load(checkpoint()), Aligner.load("model")):
        assert loaded.model.settings == expected.model.settings
        np.testing.assert_equal(loaded.probabilities(pairs), expected.probabilities(pairs))
    assert aer(loaded, toy_gold) < bound
    logged = np.genfromtxt("lightning_logs/version_0/metrics.csv", delimiter=",", names=True)["val_aer"]
    assert np.nanmin(logged) == pytest.approx(aer(loaded, cli.datamodule.splits["val"]))
    assert loaded.weights()["links[model1_forward, link]"] != 0


def test_text_alone_trains_a_model(toy_file, toy_gold, capsys):
    options = ["fit", "--config=unsupervised", "--model.teacher=null", "--data.self_labelled=40", *QUIET]
    cli = AlignerCLI([*options, f"--data.text={toy_file}", "--output=model"])
    loaded = Aligner.load("model")
    assert len(cli.datamodule.splits["train"]) == 40
    assert len(loaded.lexicon) == len({str(each.pair) for each in toy_gold})
    assert loaded.weights() != Aligner.load().weights() and aer(loaded, toy_gold) < 15
    assert guarded(run_lightning, options) == 1 and "learns from --data.text" in capsys.readouterr().err


def test_validate_test_and_predict_read_a_checkpoint_or_a_folder(toy_file, toy_gold, capsys):
    fit(toy_file, "statistical", "--output=model", BRIEF, epochs=1)
    loaded = Aligner.load("model")
    for model in (f"--ckpt_path={checkpoint()}", "--model.init=model"):
        for command, split in (("validate", "val"), ("test", "test")):
            cli = AlignerCLI([command, model, f"--data.{split}={toy_file}", *QUIET])
            assert cli.trainer.callback_metrics[f"{split}_aer"] == pytest.approx(aer(loaded, toy_gold))
        capsys.readouterr()
        AlignerCLI(["predict", model, f"--data.predict={toy_file}"])
        assert capsys.readouterr().out.splitlines() == list(map(str, loaded.align(each.pair for each in toy_gold)))


class Kill(Callback):
    step = None

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == Kill.step:
            raise SystemExit


@pytest.mark.parametrize(
    ("config", "every", "step"), [("statistical", None, 5), ("statistical", 3, 7), ("paper", 2, 7)]
)
def test_a_killed_run_resumes_to_the_same_weights(toy_file, config, every, step, monkeypatch):
    saver = {"class_path": "ModelCheckpoint", "init_args": {"every_n_train_steps": every}}
    options = ["--model.kbest=2", "--data.batch_size=4", "--data.val_fraction=0.75"]  # four steps an epoch
    options += [f"--trainer.callbacks={json.dumps([saver, {'class_path': 'mine.Kill'}])}"]
    fit(toy_file, config, *options, "--output=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Kill, "step", step)
        fit(toy_file, config, *options, "--output=resumed")
    assert not Path("resumed").exists()
    fit(toy_file, config, *options, "--output=resumed", f"--ckpt_path={checkpoint(1)}")
    assert Path("resumed/model.json").read_text() == Path("whole/model.json").read_text()  # it names the checksums


def test_seeds_matter(toy_file):
    weights = [
        fit(toy_file, "statistical", f"--seed_everything={seed}", BRIEF, epochs=1).model.aligner.weights()
        for seed in (1, 2)
    ]
    assert weights[0] != weights[1]


@pytest.mark.parametrize(
    ("loss", "launcher", "options"),
    [
        ("mira", [], ["--trainer.devices=2", "--trainer.strategy=ddp"]),
        pytest.param("likelihood", TORCHRUN, [], marks=pytest.mark.thorough),
    ],
)
def test_two_processes_equal_one_with_twice_the_batch(toy_file, loss, launcher, options):
    """With two pairs, each process takes one, and their mean update is that of a batch of both."""
    Path("two.tsv").write_text("".join(toy_file.read_text().splitlines(keepends=True)[:2]))
    shared = [f"--data.val={toy_file}", f"--data.text={toy_file}", f"--model.loss={loss}", "--model.kbest=3"]
    shared += ["--model.init=default"]
    alone = fit("two.tsv", "paper", *shared, "--data.batch_size=2", epochs=3)
    command = [sys.executable, *launcher, ROOT / "train.py", "fit", "--config", ROOT / "configs/paper.yaml"]
    command += ["--data.train=two.tsv", *shared, *QUIET, *options, "--trainer.max_epochs=3", "--output=ddp"]
    subprocess.run(command, check=True, timeout=600, env=os.environ | {"OMP_NUM_THREADS": "1"})
    torch.testing.assert_close(
        Aligner.load("ddp").model.state_dict(), alone.model.aligner.model.state_dict(), atol=1e-4, rtol=0
    )
    rows = Path("lightning_logs/version_1/metrics.csv").read_text().splitlines()
    logged = dict(zip(rows[0].split(","), rows[-1].split(","), strict=True))
    assert float(logged["val_aer"]) == pytest.approx(alone.trainer.callback_metrics["val_aer"].item())


@pytest.mark.cuda
def test_two_processes_share_one_gpu(toy_file, toy_gold):
    command = [sys.executable, *TORCHRUN, ROOT / "train.py", "fit", f"--data.train={toy_file}", "--output=model"]
    command += ["--trainer.accelerator=cuda", "--trainer.devices=[0]", "--trainer.max_epochs=6"]
    subprocess.run(command, check=True, timeout=600)
    assert aer(Aligner.load("model"), toy_gold) < 8


def test_mira_saves_the_mean_of_all_steps(toy_file, monkeypatch):
    seen = []
    monkeypatch.setattr(
        Kill,
        "on_train_batch_end",
        lambda _, __, module, *___: seen.append(module.model.scorer.links.weight.detach().clone()),
    )
    options = ["--model.kbest=2", "--trainer.callbacks=mine.Kill", "--trainer.limit_train_batches=6"]
    cli = fit(toy_file, "paper", *options, "--data.val_fraction=0")
    torch.testing.assert_close(cli.model.aligner.model.scorer.links.weight, torch.stack(seen).mean(0))
    assert not torch.allclose(seen[0], seen[-1])


def test_the_encoder_is_tuned_only_when_asked(toy_file, toy_gold, tiny_encoder):
    original = Aligner.load(encoder=tiny_encoder).model.encoder.state_dict()
    pairs = [each.pair for each in toy_gold[:8]]
    for version, config in enumerate(("neural", "finetune")):
        # Without a refiner, the only way back to the encoder is through the chart.
        cli = fit(
            toy_file,
            config,
            f"--model.encoder={tiny_encoder}",
            "--model.refiner=0",
            f"--output={config}",
            BRIEF,
            epochs=1,
        )
        for loaded in (
            Aligner.load(config),
            Aligner.load(checkpoint(version)),
            type(cli.model).load_from_checkpoint(checkpoint(version)).aligner,
        ):
            moved = [
                name
                for name, w in loaded.model.encoder.state_dict().items()
                if "layer.1" in name and not w.equal(original[name])
            ]
            assert bool(moved) == (config == "finetune")
            for ours, theirs in zip(loaded.probabilities(pairs), cli.model.aligner.probabilities(pairs), strict=True):
                assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("config", ["neural", "finetune"])
def test_an_adapter_is_carried_unchanged_into_the_fitted_model(toy_file, toy_gold, tiny_encoder, config):
    start, pairs = Aligner(Model(Settings(encoder=tiny_encoder, adapter=2))), [each.pair for each in toy_gold[:8]]
    for weight in start.model.encoder.adapter.parameters():
        weight.normal_()
    start.save("start")
    cli = fit(
        toy_file, config, f"--model.encoder={tiny_encoder}", "--model.init=start", "--output=fitted", BRIEF, epochs=1
    )
    for loaded in (Aligner.load("fitted"), Aligner.load(checkpoint())):
        torch.testing.assert_close(*(each.model.encoder.adapter.state_dict() for each in (loaded, start)))
        for ours, theirs in zip(loaded.probabilities(pairs), cli.model.aligner.probabilities(pairs), strict=True):
            assert ours == pytest.approx(theirs, abs=1e-4)


def test_mixed_precision_trains(toy_file, toy_gold, tiny_encoder):
    cli = fit(toy_file, "finetune", f"--model.encoder={tiny_encoder}", "--trainer.precision=bf16-mixed")
    assert aer(cli.model.aligner, toy_gold) < 15


def test_a_config_in_utf16_gets_one_line(capsys):
    Path("mine.yaml").write_text("seed_everything: 1", "utf-16")
    assert guarded(run_lightning, ["fit", "--config", "mine.yaml"]) == 1
    assert "mine.yaml: a config must be saved as UTF-8" in capsys.readouterr().err


class SameLength(Feature):
    names = ("same_length",)

    def __call__(self, batch):
        return [batch.source.traits[0, :, :, None] == batch.target.traits[0, :, None]]


def test_tags_a_dictionary_and_the_users_own_classes(toy_gold):
    records, entries = [], set()
    for gold in toy_gold:
        source, target = gold.pair
        tags = {"source_tags": ["X" if word == "um" else "N" for word in source], "target_tags": ["N"] * len(target)}
        records.append(json.dumps({"source": source, "target": target, "links": list(gold), **tags}))
        entries |= {f"{source[i]}\t{target[j]}" for i, j in gold if source[i] != "the"}
    Path("gold.jsonl").write_text("\n".join(records))
    Path("words.tsv").write_text("\n".join(entries))
    options = ["--model.features=[distance, mine.SameLength]", "--data.dictionary=words.tsv", "--model.loss=likelihood"]
    fit("gold.jsonl", "paper", *options, "--output=linear", epochs=1)
    weights = Aligner.load("linear").weights()
    assert weights["links[dictionary, link]"] > 0 and weights["links[same_length, link]"] > 0
    assert weights["tag_pairs[X, N]"] < 0 < weights["tag_pairs[N, N]"]
    cli = fit(
        "gold.jsonl",
        "paper",
        *options,
        "--model.network=torch.nn.Linear",
        "--optimizer=SGD",
        "--optimizer.lr=0.1",
        epochs=1,
    )
    model = cli.model.aligner.model
    assert model.scorer.network.weight[0, model.names.index("dictionary")] > 1
    with pytest.raises(ValueError, match="1 tags for the 2 words"):
        cli.model.aligner.align([SentencePair(["a", "b"], ["c"], ["N"], ["N"])])


class Near(Feature):
    def __init__(self, reach: int):
        self.names, self.reach = (f"within_{reach}",), reach

    def __call__(self, batch):
        rows, columns = map(torch.arange, batch.mask.shape[1:])
        return [(rows[:, None] - columns).abs() <= self.reach]


class Deep(torch.nn.Sequential):
    def __init__(self, features, outputs, width=2):
        super().__init__(torch.nn.Linear(features, width), torch.nn.Tanh(), torch.nn.Linear(width, outputs))


def test_features_the_network_and_the_loss_take_class_path_and_init_args(toy_file, toy_gold):
    Path("mine.yaml").write_text(
        """
model:
  features: [model1, {class_path: mine.Near, init_args: {reach: 2}}]
  network: {class_path: mine.Deep, init_args: {width: 7}}
  loss: {class_path: itgtorch.losses.hinge, init_args: {k: 2}}
"""
    )
    cli = fit(toy_file, "statistical", "--config=mine.yaml", "--output=model", BRIEF, epochs=1)
    pairs = [each.pair for each in toy_gold[:8]]
    for loaded in (Aligner.load("model"), type(cli.model).load_from_checkpoint(checkpoint()).aligner):
        assert loaded.model.names[-1] == "within_2" and loaded.model.scorer.network[0].out_features == 7
        np.testing.assert_equal(loaded.probabilities(pairs), cli.model.aligner.probabilities(pairs))
    assert cli.model.loss.keywords == {"k": 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit"], "fit needs --data.train"),
        (["fit", "--data.train=absent.tsv"], "absent.tsv: No such file"),
        (["fit", "--data.train=GOLD", "--output=GOLD"], "a model is a folder"),
        (["fit", "--data.train=GOLD", "--model.features=[hmn]"], "'hmn' is not one of model1"),
        (["fit", "--data.train=GOLD", "--trainer.precision=64-true"], "give 32-true"),
        (["fit", "--data.train=GOLD", "--trainer.precision=bf16-true"], "give 32-true"),
        (["fit", "--data.train=GOLD", "--model.finetune=true"], "needs an encoder"),
        (["fit", "--data.train=GOLD", "--model.loss=mira", "--optimizer=Adam"], "MIRA makes its own updates"),
        (["fit", "--data.train=GOLD", "--config=paper", "--lr_scheduler=ConstantLR"], "MIRA makes its own updates"),
        (["fit", "--data.train=GOLD", "--ckpt_path=GOLD"], "is not a checkpoint"),
        (["test", "--data.test=GOLD", "--config=paper"], "there is no model yet"),
        (["predict", "--data.predict=GOLD", "--output=GOLD"], "would overwrite the input"),
    ],
)
def test_mistakes_get_one_line(toy_file, capsys, arguments, message):
    assert guarded(run_lightning, [word.replace("GOLD", str(toy_file)) for word in arguments + QUIET]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


class NoDropout(Callback):
    """Each kind of device draws other random numbers."""

    def on_train_batch_start(self, _, module, *__):
        module.eval()


@pytest.mark.parametrize(
    ("backend", "accelerator"),
    [
        ("tensor", "cpu"),
        pytest.param("triton", "cpu", marks=[pytest.mark.thorough, INTERPRETED]),
        *(pytest.param(backend, "cuda", marks=pytest.mark.cuda) for backend in ("auto", "tensor", "triton")),
    ],
)
@pytest.mark.parametrize("loss", ["likelihood", "hinge", "mira"])
def test_each_loss_takes_the_step_of_cpu_on_each_back_end(backend, accelerator, loss, request):
    if (backend, accelerator) == ("triton", "cpu"):
        request.getfixturevalue("quick_interpreter")
    Path("gold.tsv").write_text("ab cd ef\tyz wx\t0-1 2-0\nab ef\twx yz\t0-0 1-1\n")
    options = [f"--model.loss={loss}", "--model.kbest=2", "--data.val_fraction=0", "--output=model"]
    options += ["--trainer.callbacks=mine.NoDropout"]
    theirs, ours = (
        fit("gold.tsv", "statistical", *options, f"--model.backend={name}", f"--trainer.accelerator={device}", epochs=1)
        for name, device in (("cpu", "cpu"), (backend, accelerator))
    )
    assert (ours.model.model.backend, ours.trainer.strategy.root_device.type) == (backend, accelerator)
    found, expected = (float(cli.trainer.callback_metrics["train_loss"]) for cli in (ours, theirs))
    assert found == pytest.approx(expected, abs=1e-3)
    assert Aligner.load("model").weights() != Aligner.load().weights()
    # Neither the folder nor the checkpoint asks for that back end again.
    assert Aligner.load("model").model.backend == "auto"
    assert (
        AlignerCLI(["test", f"--ckpt_path={checkpoint(1)}", "--data.test=gold.tsv", *QUIET]).model.model.backend
        == "auto"
    )
