import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from itgtorch import Aligner, InputError
from itgtorch.aligner import storage


@pytest.fixture(scope="module")
def lexicon(sample_pairs):
    return Aligner.load().learn(sample_pairs[:60]).lexicon


@pytest.fixture
def saved(lexicon, tmp_path):
    aligner = Aligner(Aligner.load().model, lexicon)
    aligner.save(tmp_path / "model")
    return aligner, tmp_path / "model"


def rewrite(folder, change):
    manifest = json.loads((folder / "model.json").read_text("utf-8"))
    change(manifest)
    (folder / "model.json").write_text(json.dumps(manifest))


def test_a_saved_model_is_the_same_on_old_and_new_text_without_pickle(saved, sample_pairs, monkeypatch):
    aligner, folder = saved
    expected = aligner.probabilities(sample_pairs)
    with monkeypatch.context() as patch:
        for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load")):
            patch.setattr(module, name, None)
        state = torch.get_rng_state()
        loaded = Aligner.load(folder)
        assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_equal(loaded.probabilities(sample_pairs), expected)
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".safetensors", ".safetensors"]


def test_saving_again_replaces_the_model_and_keeps_other_files(saved, sample_pairs):
    aligner, folder = saved
    (folder / "notes.txt").write_text("mine")
    aligner.learn(sample_pairs).save(folder)
    assert len(Aligner.load(folder).lexicon) == len(sample_pairs)
    assert len(list(folder.iterdir())) == 4 and (folder / "notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_what_was_there(saved, sample_pairs, monkeypatch):
    aligner, folder = saved
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(storage, "to_arrays", lambda lexicon: 1 / 0)
    aligner.learn(sample_pairs[:10])
    for destination in (folder, folder.with_name("new")):
        with pytest.raises(ZeroDivisionError):
            aligner.save(destination)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert list(folder.parent.iterdir()) == [folder]


def test_it_overwrites_nothing_foreign(saved, tmp_path):
    (tmp_path / "model.json").write_text("{}")
    for destination, message in ((tmp_path, "will not be overwritten"), (tmp_path / "model.json", "is a file")):
        with pytest.raises(InputError, match=message):
            saved[0].save(destination)


def flip_a_bit(folder):
    path = next(folder.glob("lexicon*"))
    contents = bytearray(path.read_bytes())
    contents[-9] ^= 1
    path.write_bytes(contents)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "does not match its checksum"),
        (lambda folder: next(folder.glob("weights*")).unlink(), "is missing"),
        (lambda folder: (folder / "model.json").write_text('{"format'), "is damaged: JSONDecodeError"),
        (lambda folder: (folder / "model.json").write_text("[]"), "is damaged"),
        (lambda folder: rewrite(folder, lambda m: m.update(format_version=99)), "from a newer itgtorch"),
        (lambda folder: rewrite(folder, lambda m: m.pop("format_version")), "no format version"),
        (lambda folder: rewrite(folder, lambda m: m["settings"].update(hidden=3)), "is damaged"),
        (lambda folder: rewrite(folder, lambda m: m["settings"].update(network="this.Net")), "import this first"),
    ],
)
def test_a_damaged_or_newer_model_gets_one_clear_line(saved, damage, message):
    damage(saved[1])
    with pytest.raises(InputError, match=message) as error:
        Aligner.load(saved[1])
    assert "\n" not in str(error.value) and str(saved[1]) in str(error.value)


def test_settings_come_back_whole(saved):
    aligner, folder = saved
    aligner.model.settings = replace(aligner.model.settings, threshold=0.3, decode="viterbi", beam=None)
    aligner.save(folder)
    assert Aligner.load(folder).model.settings == aligner.model.settings
