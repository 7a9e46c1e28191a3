"""What was stored in format 1 opens, and means what it meant. Never write these files again: add a new version."""

import json
from pathlib import Path

import numpy as np
import pytest

from itgtorch import Aligner, SentencePair
from itgtorch.training.module import AlignerModule

STORED = Path(__file__).parent / "format1"


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("statistical", lambda: Aligner.load(STORED / "statistical")),
        ("statistical", lambda: AlignerModule.load_from_checkpoint(STORED / "statistical.ckpt").aligner),
        ("finetuned", lambda: Aligner.load(STORED / "finetuned")),
    ],
    ids=["folder", "checkpoint", "encoder"],
)
def test_it_gives_the_probabilities_that_it_gave(name, load):
    expected = json.loads((STORED / "expected.json").read_text("utf-8"))
    found = load().probabilities([SentencePair(*pair) for pair in expected["pairs"]])
    for ours, theirs in zip(found, expected[name], strict=True):
        assert ours == pytest.approx(np.array(theirs), abs=2e-3)
