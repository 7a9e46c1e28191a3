"""What was stored in format 2 opens, and means what it meant. Never write these files again: add a new version."""

import json
from pathlib import Path

import numpy as np
import pytest

from itgtorch import Aligner
from itgtorch.training.module import AlignerModule

STORED = Path(__file__).parent / "format2"
EXPECTED = json.loads((STORED / "expected.json").read_text("utf-8"))


def assert_probabilities(aligner, name):
    for ours, theirs in zip(aligner.probabilities(EXPECTED["pairs"]), EXPECTED[name], strict=True):
        assert ours == pytest.approx(np.array(theirs), abs=2e-3)


def test_a_folder_keeps_its_settings_and_its_weighted_lexicon():
    aligner = Aligner.load(STORED / "weighted")
    assert (aligner.model.settings.gate, aligner.model.settings.second_pass) == (-3.0, 100)
    assert_probabilities(aligner, "weighted")


def test_a_checkpoint_gives_the_probabilities_that_it_gave():
    assert_probabilities(AlignerModule.load_from_checkpoint(STORED / "statistical.ckpt").aligner, "statistical")


def test_a_folder_keeps_the_habits_of_its_lexicon():
    expected = json.loads((STORED / "habits.json").read_text("utf-8"))
    found = Aligner.load(STORED / "habits").probabilities(expected["pairs"])
    for ours, theirs in zip(found, expected["probabilities"], strict=True):
        assert ours == pytest.approx(np.array(theirs), abs=2e-3)
