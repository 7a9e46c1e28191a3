"""What a user of Lightning expects: a model's class, a scheduler, checkpoints as models, the best epoch, torchrun."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from pytorch_lightning import Callback, Trainer

from itgtorch import Aligner, InputError
from itgtorch.cli.main import main
from itgtorch.training.cli import AlignerCLI
from itgtorch.training.devices import torchrun_options
from itgtorch.training.module import AlignerModule
from tests.training.running import BRIEF, QUIET, aer, checkpoint, fit

STORED = Path(__file__).parents[1] / "aligner"


class Scaled(AlignerModule):
    def __init__(self, scale: float = 1.0, **settings):
        super().__init__(**settings)
        self.scale, self.steps = scale, 0

    def training_step(self, examples, index):
        self.steps += 1
        return self.scale * super().training_step(examples, index)


def test_the_model_takes_a_class_path_beside_plain_configs_and_flags(toy_file, toy_gold):
    Path("mine.yaml").write_text("model: {class_path: mine.Scaled, init_args: {scale: 2, kbest: 3}}")
    options = ["--config=mine.yaml", "--model.learning_rate=0.25", "--model.features=[model1, distance]", BRIEF]
    module = fit(toy_file, "neural", *options, "--model.encoder=null", "--output=model", epochs=1).model
    assert (type(module), module.scale, module.steps) == (Scaled, 2, 2)
    assert [module.hparams[name] for name in ("kbest", "learning_rate", "init")] == [3, 0.25, "default"]
    tested = AlignerCLI(["test", f"--ckpt_path={checkpoint()}", f"--data.test={toy_file}", *QUIET])
    assert (type(tested.model), tested.model.scale) == (Scaled, 2)
    assert tested.trainer.callback_metrics["test_aer"] == pytest.approx(aer(Aligner.load("model"), toy_gold))


@pytest.mark.parametrize("option", ["--model", None])
def test_a_class_that_is_named_after_a_config_keeps_its_settings(capsys, option):
    with pytest.raises(SystemExit):
        AlignerCLI(["fit", "--config", "paper", *([option, "mine.Scaled"] if option else []), "--print_config"])
    model = yaml.safe_load(capsys.readouterr().out)["model"]
    assert model.get("class_path", "").endswith("Scaled") == bool(option)
    assert (model["init_args"] if option else model)["loss"] == "mira"


@pytest.mark.parametrize(
    ("scheduler", "rate"),
    [
        ({"class_path": "ExponentialLR", "init_args": {"gamma": 0.5}}, 0.25),
        # With so high a threshold, no epoch counts as progress.
        ({"class_path": "ReduceLROnPlateau", "init_args": {"monitor": "val_aer", "patience": 0, "threshold": 1}}, 0.01),
    ],
)
def test_a_scheduler_takes_a_step_each_epoch(toy_file, scheduler, rate):
    trainer = fit(toy_file, "statistical", f"--lr_scheduler={json.dumps(scheduler)}", BRIEF).trainer
    assert [group["lr"] for group in trainer.optimizers[0].param_groups] == pytest.approx([0.005 * rate] * 2)


class Spoil(Callback):
    """Records each epoch's model and AER, and ruins the weights before the third is validated."""

    def __init__(self):
        self.epochs = []

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.current_epoch == 2 and trainer.is_last_batch:
            for weight in module.model.parameters():
                weight.data.neg_()

    def on_validation_end(self, trainer, module):
        probabilities = module.aligner.probabilities([each.pair for each in module.held_out])
        self.epochs.append((float(trainer.callback_metrics["val_aer"]), module.model.settings.threshold, probabilities))


def test_the_output_and_the_last_checkpoint_hold_the_best_epoch_with_its_threshold(toy_file, capsys):
    options = ["--trainer.callbacks=mine.Spoil", "--model.init=null", "--model.learning_rate=0.02"]
    options += ["--data.batch_size=10", "--data.val_fraction=0.5", "--output=model"]
    cli = fit(toy_file, "statistical", *options, epochs=3)
    epochs, gold = cli.trainer.callbacks[0].epochs, cli.datamodule.splits["val"]
    best, threshold, probabilities = min(epochs[::-1], key=lambda each: each[0])
    assert best < epochs[-1][0] and threshold != Aligner.load().model.settings.threshold
    from_lightning = AlignerModule.load_from_checkpoint(checkpoint()).aligner
    for loaded in (Aligner.load("model"), Aligner.load(checkpoint()), from_lightning):
        assert loaded.model.settings.threshold == threshold and aer(loaded, gold) == pytest.approx(best)
        np.testing.assert_equal(loaded.probabilities([each.pair for each in gold]), probabilities)

    outputs = []
    for model in ("model", checkpoint()):
        capsys.readouterr()
        assert main(["align", str(toy_file), "--model", model]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1] != ""
    assert main(["align", str(toy_file), "--model", checkpoint(), "--save-model", "folder"]) == 0
    assert Aligner.load("folder").weights() == Aligner.load("model").weights()

    # More epochs go on from the last weights, which are ruined, and so the best epoch stays.
    resumed = fit(toy_file, "statistical", *options, f"--ckpt_path={checkpoint()}", "--output=longer", epochs=4)
    (later,) = resumed.trainer.callbacks[0].epochs
    assert later[0] > best + 10 and Path("longer/model.json").read_text() == Path("model/model.json").read_text()


def test_a_run_that_never_validates_still_has_its_threshold_in_its_checkpoint(toy_file):
    options = ["--model.init=null", "--data.val_fraction=0.5", "--trainer.limit_val_batches=0", "--output=model", BRIEF]
    fit(toy_file, "statistical", *options, epochs=1)
    settings = Aligner.load(checkpoint()).model.settings
    assert settings == Aligner.load("model").model.settings and settings.threshold != 0.5


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_the_checkpoints_of_releases_open_as_models(toy_gold, version):
    path, pairs = STORED / version / "statistical.ckpt", [each.pair for each in toy_gold[:8]]
    ours, theirs = Aligner.load(path), AlignerModule.load_from_checkpoint(path).aligner
    assert ours.model.settings == theirs.model.settings
    np.testing.assert_equal(ours.probabilities(pairs), theirs.probabilities(pairs))
    assert AlignerModule(init=str(path))._starting_point().weights() == ours.weights()


def test_a_file_that_is_no_checkpoint_is_refused_by_name():
    whole = (STORED / "format2/statistical.ckpt").read_bytes()
    for name, contents in {"empty": b"", "text": b"a ||| b\n", "cut": whole[: len(whole) // 2]}.items():
        Path(name).write_bytes(contents)
    torch.save({"state_dict": {}}, "foreign")
    torch.save(torch.nn.Identity(), "code")
    torch.save({**torch.load(STORED / "format2/statistical.ckpt"), "state_dict": {}}, "weightless")
    for name in ("empty", "text", "cut", "foreign", "code", "weightless"):
        with pytest.raises(InputError, match=f"^{name} is (not a checkpoint|damaged)"):
            Aligner.load(name)


@pytest.mark.parametrize(
    ("processes", "gpus", "devices", "expected"),
    [(3, 1, 1, [0, 0, 0]), (4, 2, 4, [0, 1, 0, 1]), (3, 4, "1,3", [1, 3, 1]), (2, 4, 1, [0, 1])],
)
def test_the_processes_of_torchrun_share_the_gpus(monkeypatch, processes, gpus, devices, expected):
    assert torchrun_options("auto", "auto", devices) == {}
    place = {"TORCHELASTIC_RUN_ID": "a", "LOCAL_WORLD_SIZE": processes, "WORLD_SIZE": 2 * processes}
    for name, value in (place | {"RANK": 1, "LOCAL_RANK": 1}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr("pytorch_lightning.utilities.rank_zero.rank_zero_only.rank", 0)  # the trainer sets it
    trainer = Trainer(accelerator="cuda", logger=False, **torchrun_options("cuda", "auto", devices))
    assert [device.index for device in trainer.strategy.parallel_devices] == expected and trainer.num_nodes == 2
    assert trainer.strategy.process_group_backend == ("gloo" if len(set(expected)) < processes else None)
    assert torchrun_options("cpu", "ddp", 1) == {"devices": processes, "num_nodes": 2}
