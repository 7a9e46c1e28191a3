"""What was stored in format 3 opens, and means what it meant. Never write these files again: add a new version."""

import json
from pathlib import Path

import numpy as np
import pytest

from itgtorch import Aligner

STORED = Path(__file__).parent / "format3"


def test_a_folder_keeps_its_glossary_its_limit_and_its_updated_lexicon():
    aligner, expected = Aligner.load(STORED / "updated"), json.loads((STORED / "expected.json").read_text("utf-8"))
    assert (aligner.model.settings.glossary, aligner.model.settings.min_coverage) == ((("old house", "Altbau"),), 0.15)
    for ours, theirs in zip(aligner.probabilities(expected["pairs"]), expected["probabilities"], strict=True):
        assert ours == pytest.approx(np.array(theirs), abs=2e-3)
