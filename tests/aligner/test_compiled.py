"""The compiled networks against the torch modules that define them."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

from itgtorch import Aligner, InputError
from itgtorch._numba import arithmetic
from itgtorch._numba.jit import kernel
from itgtorch._numba.simd import LANES, address, load, store
from itgtorch.aligner.compiled.model import can_compile
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings


@pytest.fixture(scope="module")
def pairs(sample_pairs):
    """With lengths on either side of a whole vector, and more target words than a source word may have candidates."""
    source, target = ([word for pair in sample_pairs for word in pair[side]] for side in (0, 1))
    sizes = [(1, 1), (1, 40), (17, 1), (15, 16), (16, 15), (16, 17), (3, 33)]
    odd = ["Moskva", "2026", "the", "科学家", ""], ["Москва", "的", "2026", "!", "科学"]
    return [*sample_pairs[::9], *((source[:n], target[:m]) for n, m in sizes), odd]


def random_model(**settings):
    torch.manual_seed(0)
    model = Model(Settings(words=("the", "das", "."), **settings))
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return model


def in_torch(aligner):
    twin = copy.copy(aligner)
    twin._compiled = lambda model: None
    return twin


MODELS = {
    "shipped": lambda: Aligner.load(beam=np.inf).model,
    "every cell a candidate": lambda: random_model(hidden=5, refiner=7, gate=-1e3, beam=None),
    "no candidate": lambda: random_model(gate=1e3, beam=None),
    "few features and no blocks": lambda: random_model(features=("spelling", "hmm"), blocks=False, beam=None),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernels_give_torchs_probabilities(name, pairs, sample_pairs):
    aligner = Aligner(MODELS[name](), Lexicon.train(sample_pairs))
    assert can_compile(aligner.model)
    for ours, theirs in zip(aligner.probabilities(pairs), in_torch(aligner).probabilities(pairs), strict=True):
        assert ours == pytest.approx(theirs, abs=2e-5, rel=1e-3)


def test_a_pair_gets_the_same_bits_alone_and_in_any_batch(pairs, sample_pairs):
    aligner = Aligner.load().learn(sample_pairs)
    for pair, together in zip(pairs, aligner.align(pairs), strict=True):
        assert aligner.align([pair])[0].probabilities == together.probabilities


def test_the_kernels_follow_changes_of_the_model(pairs, sample_pairs):
    aligner = Aligner.load().learn(sample_pairs)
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


@pytest.mark.parametrize("change", [{"tags": ("N",)}, {"dictionary": (("a", "b"),)}, {"refiner": 0}, {"grammar": None}])
def test_what_the_kernels_lack_is_left_to_torch(change):
    assert not can_compile(Model(Settings(**change)))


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
