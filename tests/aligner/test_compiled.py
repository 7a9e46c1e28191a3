"""The compiled networks against the torch modules that define them."""

import logging
import pickle
import sys
import types
from dataclasses import replace

import numpy as np
import pytest
import torch

from itgtorch import Aligner, InputError
from itgtorch._numba import arithmetic
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES, address, load, store
from itgtorch.aligner.compiled.model import why_not_compiled
from itgtorch.aligner.features import Feature
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.scorer import Scorer
from itgtorch.aligner.settings import Settings


@pytest.fixture(scope="module")
def pairs(sample_pairs):
    """With lengths on either side of a whole vector, and more target words than a source word may have candidates."""
    source, target = ([word for pair in sample_pairs for word in pair[side]] for side in (0, 1))
    sizes = [(1, 1), (1, 40), (17, 1), (15, 16), (16, 15), (16, 17), (3, 33), (40, 38), (90, 85)]
    odd = ["Moskva", "2026", "the", "科学家", ""], ["Москва", "的", "2026", "!", "科学"]
    return [*sample_pairs[::9], *((source[:n], target[:m]) for n, m in sizes), odd]


@pytest.fixture(scope="module")
def lexicon(sample_pairs):
    return Lexicon.train(sample_pairs)


def random_model(**settings):
    torch.manual_seed(0)
    model = Model(Settings(words=("the", "das", "."), **settings))
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return model


def in_torch(aligner):
    return Aligner(aligner.model, aligner.lexicon, compiled=False)


class SameLength(Feature):
    names = ("same_length",)

    def __call__(self, batch):
        return [batch.source.traits[0, :, :, None] == batch.target.traits[0, :, None]]


sys.modules["my_features"] = types.SimpleNamespace(SameLength=SameLength)
MODELS = {
    "shipped, at its own beam": lambda: Aligner.load().model,
    "a user's feature and a dictionary": lambda: random_model(
        features=("hmm", "my_features.SameLength"), dictionary=(("the", "der"),), hidden=3, beam=None
    ),
    "shipped": lambda: Aligner.load(beam=np.inf).model,
    "every cell a candidate": lambda: random_model(hidden=5, refiner=7, gate=-1e3, beam=None),
    "no candidate": lambda: random_model(gate=1e3, beam=None),
    "few features and no blocks": lambda: random_model(features=("spelling", "hmm"), blocks=False, beam=None),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernels_give_torchs_probabilities(name, pairs, lexicon):
    aligner = Aligner(MODELS[name](), lexicon)
    assert why_not_compiled(aligner.model) is None
    pairs = pairs if aligner.model.settings.beam else [pair for pair in pairs if len(pair[0]) < 30]
    for ours, theirs in zip(aligner.probabilities(pairs), in_torch(aligner).probabilities(pairs), strict=True):
        assert ours == pytest.approx(theirs, abs=2e-5, rel=1e-3)


def test_a_pair_gets_the_same_bits_alone_and_in_any_batch(pairs, lexicon):
    aligner = Aligner(Aligner.load().model, lexicon)
    for pair, together in zip(pairs, aligner.align(pairs), strict=True):
        assert aligner.align([pair])[0].probabilities == together.probabilities


def test_the_kernels_follow_changes_of_the_model(pairs, sample_pairs, lexicon):
    aligner = Aligner(Aligner.load().model, lexicon)
    before = aligner.align(pairs)
    assert pickle.loads(pickle.dumps(aligner)).align(pairs) == before
    with torch.no_grad():
        aligner.model.refiner.gate_sides[0].words.weight -= 100
    assert any(before) and not any(aligner.align(pairs))
    aligner.model.settings = replace(aligner.model.settings, beam=0.0)
    assert not aligner.align([(sample_pairs[0][0] * 5, sample_pairs[0][1] * 5)])[0].exact
    with torch.no_grad():
        aligner.model.scorer.links.weight[0, 0] = torch.nan
    with pytest.raises(InputError, match="is NaN"):
        aligner.align(pairs)


class Reluctant(Scorer):
    def forward(self, inputs):
        potentials = super().forward(inputs)
        return potentials._replace(link=potentials.link - 5)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda scorer: setattr(scorer, "__class__", Reluctant), "code of your own"),
        (lambda scorer: scorer.register_forward_hook(lambda *seen: seen[2]._replace(link=seen[2].link - 5)), "hook"),
        (lambda scorer: scorer.rules.weight.data[0].sub_(5), None),
    ],
)
def test_the_kernels_never_answer_for_another_model(change, reason, sample_pairs, lexicon, caplog):
    aligner, pairs = Aligner(Aligner.load().model, lexicon), sample_pairs[:3]
    before = aligner.probabilities(pairs)[0]
    change(aligner.model.scorer)
    with caplog.at_level(logging.INFO, "itgtorch"):
        after = aligner.probabilities(pairs)[0]
    assert (
        after == pytest.approx(in_torch(aligner).probabilities(pairs)[0], abs=1e-4) and abs(after - before).max() > 1e-3
    )
    assert reason in caplog.text if reason else not caplog.text


@pytest.mark.parametrize("change", [{"tags": ("N",)}, {"refiner": 0}, {"grammar": None}])
def test_what_the_kernels_lack_is_left_to_torch(change):
    assert why_not_compiled(Model(Settings(**change)))


@kernel()
def logs_and_tanhs(values, out):
    for start in range(0, len(values), LANES):
        store(address(out, 0), start, arithmetic.log(load(address(values, 0), start)))
        store(address(out, 0), len(values) + start, arithmetic.tanh(load(address(values, 0), start) - 12))


def test_the_vector_functions_are_as_good_as_float32():
    values = np.concatenate([np.linspace(0.01, 24, 64 * LANES), np.logspace(0, 30, LANES)]).astype(np.float32)
    out = np.empty((2, len(values)), np.float32)
    logs_and_tanhs(values, out)
    assert out == pytest.approx(np.array([np.log(values), np.tanh(values - 12)]), abs=5e-7, rel=5e-7)
