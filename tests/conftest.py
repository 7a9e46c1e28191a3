import dataclasses
import os
import random
import re
import string
from itertools import compress
from pathlib import Path

import pytest
import torch

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores, and spinning threads would only fight them
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

QUICK = ("test_exactness", "test_gradients", "test_semirings", "test_tree", "test_aligner", "test_format", "corpus/")


# Triton's interpreter is far slower than any back end. Of the cases that all back ends share, it takes
# these in every run, and the others with `-m thorough`.
ALWAYS_INTERPRETED = re.compile(
    r"equals_enumeration\[triton-cpu-(\w+-[01]-|lgfn-3-[01]-)|equal_those_of_enumeration.*-1-0.25"
    r"|no_gap_between.*crossing-95\]|can_be_forbidden.*rules0|no_pairs|too_large|test_spans"
)
# Slow cases of tests that keep a quicker one, and tests that compile from nothing.
SLOW = re.compile(
    r"without_wide_vectors|two_first_runs|the_run_that_compiles|compiles_for_amd|twice_the_batch\[mira"
    r"|triton_equals_the_reference.*cpu-[12]|alignment_once\[(tensor|reference)-cpu-4"
)
MAY_USE_CUDA = re.compile(r"mark\.cuda|def test\w*\([^)]*\b(engine|device|triton_device)\b")


def pytest_ignore_collect(collection_path, config):
    """So that `-m cuda` imports no more than its tests use."""
    if config.option.markexpr == "cuda" and collection_path.match("test_*.py"):
        return None if MAY_USE_CUDA.search(collection_path.read_text("utf-8")) else True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if SLOW.search(item.name) or ("triton-cpu" in item.name and not ALWAYS_INTERPRETED.search(item.nodeid)):
            item.add_marker("thorough")
        if item.get_closest_marker("cuda"):
            item.add_marker(pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device"))
    left_out = set() if torch.cuda.is_available() else {"cuda"}
    left_out |= set() if "thorough" in config.option.markexpr else {"thorough"}
    left_out = set() if "cuda" in config.option.markexpr else left_out
    is_wanted = [left_out.isdisjoint(mark.name for mark in item.iter_markers()) for item in items]
    config.hook.pytest_deselected(items=[item for item, wanted in zip(items, is_wanted, strict=True) if not wanted])
    items[:] = compress(items, is_wanted)
    for item in items:
        if any(name in item.nodeid for name in QUICK) and not any(
            slow in item.name for slow in ("triton", "reference")
        ):
            item.add_marker("quick")


@pytest.fixture(scope="session")
def quick_interpreter():
    """Triton's interpreter without two things that take half its time: overflow checks whose result nothing reads,
    and patching the language again at each call of a helper."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    with pytest.MonkeyPatch.context() as patch:
        options = interpreter.interpreter_builder.options
        patch.setattr(interpreter.interpreter_builder, "options", dataclasses.replace(options, sanitize_overflow=False))
        call = interpreter.InterpretedFunction.__call__

        def call_helper(function, *arguments, **constants):
            if function.fn.__module__.startswith("itgtorch"):  # the launch has patched the language for these
                return function.rewrite()(*arguments, **constants)
            return call(function, *arguments, **constants)

        patch.setattr(interpreter.InterpretedFunction, "__call__", call_helper)
        yield


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def triton_device(request):
    if request.param == "cpu" and os.environ.get("TRITON_INTERPRET") != "1":
        pytest.skip("Triton is not being interpreted")
    request.getfixturevalue("quick_interpreter")
    return request.param


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data beside the checkout. A test that asks for it skips where it is absent."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


SAMPLE = Path(__file__).resolve().parents[1] / "itgtorch" / "sample.txt"


@pytest.fixture(scope="session")
def sample_pairs():
    return [tuple(side.split() for side in line.split("|||")) for line in SAMPLE.read_text("utf-8").splitlines()]


@pytest.fixture(scope="session")
def toy_gold():
    """A made-up language pair whose links are known: words map one to one, a marked word swaps with the next, "the"
    joins the next word's translation, and "um" has no counterpart."""
    from itgtorch import Alignment, SentencePair

    rng = random.Random(0)
    words = ["".join(rng.choices("abcdefghijklm", k=5)) for _ in range(30)]
    translation = {word: "".join(rng.choices("nopqrstuvwxyz", k=5)) for word in words}
    gold = []
    for _ in range(60):
        content = rng.sample(words, rng.randint(2, 6))
        order = list(range(len(content)))
        for place in range(0, len(content) - 1, 2):
            if content[place] in words[:8]:
                order[place : place + 2] = place + 1, place
        source, links = [], []
        for place, word in enumerate(content):
            for each in rng.choice([[word]] * 4 + [["the", word], ["um", word]]):
                links += [(len(source), order.index(place))] * (each != "um")
                source.append(each)
        gold.append(Alignment(links, pair=SentencePair(source, [translation[content[place]] for place in order])))
    return gold


@pytest.fixture(scope="session")
def toy_file(toy_gold, tmp_path_factory):
    path = tmp_path_factory.mktemp("toy") / "gold.tsv"
    path.write_text("".join(f"{' '.join(g.pair.source)}\t{' '.join(g.pair.target)}\t{g}\n" for g in toy_gold))
    return path


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """The folder of a random three-layer BERT over single letters, which takes 34 positions."""
    transformers = pytest.importorskip("transformers")
    folder = tmp_path_factory.mktemp("encoder")
    letters = string.ascii_lowercase + ".,?"
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{letter}" for letter in letters)]
    transformers.BertTokenizer(vocab={piece: index for index, piece in enumerate(pieces)}).save_pretrained(folder)
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 32}
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=len(pieces), max_position_embeddings=34, **sizes)
    transformers.BertModel(config).save_pretrained(folder)
    return str(folder)
