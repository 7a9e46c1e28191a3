import itertools
import os
import random
import subprocess
import sys
from collections import Counter
from itertools import product

import numpy as np
import pytest
import torch

from itgtorch import InputError, SentencePair
from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon import Lexicon, model1
from itgtorch.aligner.lexicon.hmm import JUMP_UNIT, REACH, TAPS, forward_backward, padded, work_size
from itgtorch.aligner.lexicon.lexicon import Teacher
from itgtorch.aligner.lexicon.links import CERTAIN, WEIGHT_BITS
from itgtorch.aligner.lexicon.spelling import compare_spellings
from itgtorch.aligner.lexicon.steps import ONCE
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.lexicon.table import Matches, build_table, entries, look_up_all
from itgtorch.aligner.shards import ALONE
from itgtorch.aligner.words import STEM, Vocabulary, encode, spell

compiled_forward_backward = kernel()(forward_backward)


def random_hmm(steps, size):
    rng = np.random.default_rng(100 * steps + size)
    return [rng.random(shape).astype(np.float32) ** 3 for shape in ((steps, size), steps, TAPS + 1)]


def near_and_far(jumps, size):
    """The weights of moving from place -1..size-1 to place 0..size, by a jump of a known length or to anywhere."""
    length = np.arange(size + 1) - np.arange(-1, size)[:, None]
    return np.where(abs(length) <= REACH, jumps[np.clip(length + REACH, 0, TAPS - 1)], 0), jumps[TAPS] / size, length


def plain_hmm(emission, null, jumps):
    steps, size = emission.shape
    near, far, length = near_and_far(jumps.astype(float), size)
    move = near + far
    alphas, betas = [np.eye(size + 1)[0]], [move[:, size]]
    for j in range(steps):
        alphas.append(alphas[-1] * null[j] + np.append(0, alphas[-1] @ move[:, :size] * emission[j]))
    for j in reversed(range(steps)):
        betas.insert(0, betas[0] * null[j] + move[:, :size] @ (emission[j] * betas[0][1:]))
    flows = np.array([np.outer(alphas[j], emission[j] * betas[j + 1][1:]) for j in range(steps)]) / betas[0][0]
    counts = [(flows * near[:, :size])[:, length[:, :size] == d].sum() for d in range(-REACH, REACH + 1)]
    return (flows * move[:, :size]).sum(1), np.array([*counts, flows.sum() * far])


@pytest.mark.parametrize(("steps", "size"), [(1, 1), (3, 2), (2, 10), (4, 3)])
def test_plain_hmm_equals_enumeration(steps, size):
    emission, null, jumps = random_hmm(steps, size)
    near, far, _ = near_and_far(jumps.astype(float), size)
    posterior = np.zeros((steps, size + 1))
    for path in itertools.product(range(size + 1), repeat=steps):
        place, weight = -1, 1.0
        for j, i in enumerate(path):
            weight *= float(null[j]) if i == size else (near[place + 1, i] + far) * emission[j, i]
            place = place if i == size else i
        posterior[range(steps), path] += weight * (near[place + 1, size] + far)
    assert plain_hmm(emission, null, jumps)[0] == pytest.approx(posterior[:, :size] / posterior[0].sum(), rel=1e-5)


@pytest.mark.parametrize(("steps", "size"), [(1, 1), (5, 1), (1, 6), (9, 7), (7, 15), (20, 16), (12, 17), (40, 50)])
def test_compiled_hmm_equals_the_plain_one(steps, size):
    emission, null, jumps = random_hmm(steps, size)
    counts = np.zeros(TAPS + 1, np.int64)
    emissions, posterior = np.full((2, steps, padded(size) + 16), np.nan, np.float32)
    emissions[:, :size] = emission
    work = np.full(work_size(steps, size), np.nan, np.float32)
    compiled_forward_backward(emissions, null, size, jumps, work, posterior, counts)
    expected, expected_counts = plain_hmm(emission, null, jumps)
    assert posterior[:, :size] == pytest.approx(expected, abs=1e-5)
    assert counts / JUMP_UNIT == pytest.approx(expected_counts, abs=1e-3)


def test_table_equals_a_dictionary():
    rng = np.random.default_rng(0)
    cells = rng.choice(np.argwhere(np.ones((59, 49))) + 1, 1000, replace=False).tolist()
    known = {i << 32 | j: 100 * i + j for i, j in cells}
    table, found = build_table(np.array([*known]), np.array([*known.values()])), Matches.empty(60 * 50)
    count = kernel()(look_up_all)(table, np.arange(60), np.arange(50), found)
    assert found.cells[:count].tolist() == sorted(cells)
    assert found.values[:count].tolist() == sorted(known.values())
    assert entries(table)[0].tolist() == sorted(known)


def test_model1_equals_plain_em(sample_pairs, monkeypatch):
    monkeypatch.setattr(model1, "MIN_PROBABILITY", 0)
    vocabularies = Vocabulary(), Vocabulary()
    source, target, _ = encode([SentencePair(*pair) for pair in sample_pairs], vocabularies, grow=True)
    model = model1.train_model1(source, target, ONCE, tuple(map(len, vocabularies)), 2, ALONE)
    rows = {(key >> 32, key & 0xFFFFFFFF): row for key, row in zip(*entries(model.table), strict=True)}
    text = [np.split(side.ids[side.tokens, STEM], side.offsets[1:-1]) for side in (source, target)]
    together = Counter(pair for a, b in zip(*text, strict=True) for pair in itertools.product(set(a), set(b)))
    assert {pair: model.values[row, model1.TOGETHER] for pair, row in rows.items()} == {p: together[p] for p in rows}

    def normalised(counts):
        totals = Counter()
        for (e, _), count in counts.items():
            totals[e] += count
        return {(e, f): count / (totals[e] + 1) for (e, f), count in counts.items()}

    frequency, table = Counter(np.concatenate(text[1])), normalised({pair: together[pair] for pair in rows})
    for _ in range(2):
        counts = dict.fromkeys(rows, 0.0)
        for given, made in zip(*text, strict=True):
            for f in made:
                total = 2 * frequency[f] / frequency.total() + sum(table.get((e, f), 0) for e in given)
                for e in given:
                    if (e, f) in rows:
                        counts[e, f] += table[e, f] / total
        table = normalised(counts)
    assert {pair: model.values[row, model1.FORWARD] for pair, row in rows.items()} == pytest.approx(table, abs=1e-4)


@pytest.fixture
def unlike_pairs(sample_pairs):
    """Each has a word of its own on each side, so that none nearly repeats another."""
    own = ["".join(letters) for letters in product("qxzj", repeat=4)]
    return [([*source, word], [*target, word]) for (source, target), word in zip(sample_pairs, own, strict=False)]


@pytest.mark.parametrize("weights", [None, [1 + index % 3 for index in range(90)]])
def test_a_pairs_own_links_are_left_out_exactly_with_all_its_weight(unlike_pairs, weights):
    pairs, times = [SentencePair(*pair) for pair in unlike_pairs], weights or [1] * 90
    lexicon = from_arrays(to_arrays(Lexicon.train(pairs, weights=weights)))
    text = lexicon.encode(pairs)
    chosen = 85  # it repeats words on both sides
    planes, source_planes, _ = lexicon.describe(text, np.array([chosen]))
    for level in range(3):
        forms = [[[spell(word).forms[level] for word in side] for side in pair] for pair in pairs]
        links, seen = Counter(), Counter()
        for index, (source, target) in enumerate(forms):
            if index != chosen:
                seen.update(source * times[index])
                for word, slots in zip(target, lexicon.counts.slots[text.owns[index] :].tolist(), strict=False):
                    for slot in slots:
                        links[source[slot >> WEIGHT_BITS], word] += times[index] * (slot & CERTAIN) / CERTAIN
        source, target = forms[chosen]
        assert planes[level, 0] == pytest.approx(np.array([[links[e, f] for f in target] for e in source]), abs=1e-4)
        assert source_planes[level, 0].tolist() == [seen[e] for e in source]


def test_a_pair_of_weight_0_is_not_learned_from(sample_pairs):
    weighted, half = Lexicon.train(sample_pairs, weights=[1] * 45 + [0] * 45), Lexicon.train(sample_pairs[:45])
    for ours, theirs in zip(weighted.posteriors(sample_pairs), half.posteriors(sample_pairs), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5)
    with pytest.raises(InputError, match="each of the 90 pairs"):
        Lexicon.train(sample_pairs, weights=[1])


def test_a_teacher_realigns_only_a_small_text(unlike_pairs):
    def first_words_only(_lexicon, pairs):
        assert [tuple(pair) for pair in pairs] == unlike_pairs
        return [np.pad([[1.0]], [(0, len(words) - 1) for words in pair]) for pair in pairs]

    taught, untaught = (Lexicon.train(unlike_pairs * 2, teacher=Teacher(first_words_only, most)) for most in (90, 89))
    assert taught.counts.linked[0, 0].sum() == 90 * CERTAIN
    np.testing.assert_equal(to_arrays(untaught), to_arrays(Lexicon.train(unlike_pairs)))


def test_it_learns_a_made_up_language(toy_gold):
    pairs = [gold.pair for gold in toy_gold]
    found = [set(map(tuple, np.argwhere(p.min(0) > 0.5).tolist())) for p in Lexicon.train(pairs).posteriors(pairs)]
    right = sum(len(links & set(gold)) for links, gold in zip(found, toy_gold, strict=True))
    assert right > 0.95 * sum(map(len, found)) > 0.7 * sum(map(len, toy_gold))


def test_threads_and_storage_change_nothing(sample_pairs):
    threads, arrays = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            lexicon = Lexicon.train(sample_pairs * 7)
            arrays.append(to_arrays(lexicon))
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_equal(*arrays)
    np.testing.assert_equal(from_arrays(arrays[0]).posteriors(sample_pairs), lexicon.posteriors(sample_pairs))


def test_common_subsequence_equals_the_plain_recurrence():
    rng = random.Random(0)
    words = [["".join(rng.choices("abc", k=rng.randint(1, 23))) for _ in range(25)] for _ in range(2)]
    source, target, _ = encode([SentencePair(*words)], (Vocabulary(), Vocabulary()))
    out = np.zeros((4, 1, 25, 25), np.float32)
    compare_spellings(source, target, np.array([0]), out)
    assert np.count_nonzero(out[0]) > 500
    for i, j in np.argwhere(out[0, 0]):
        a, b = words[0][i], words[1][j]
        table = np.zeros((len(a) + 1, len(b) + 1))
        for x, y in itertools.product(range(len(a)), range(len(b))):
            table[x + 1, y + 1] = max(table[x, y] + (a[x] == b[y]), table[x, y + 1], table[x + 1, y])
        assert out[1, 0, i, j] == pytest.approx(table[-1, -1] / max(len(a), len(b)))


def test_spelling_sees_through_case_script_and_composition():
    assert spell("Москва")[1:3] == spell("moskva")[1:3]  # the ending keeps its own script
    assert spell("Cafe\u0301").forms == spell("café\u200b").forms
    assert spell("科学家").forms == ("科学家", "科学", "科")


DESCRIBE = """
import hashlib, random, numpy as np
from itgtorch import SentencePair
from itgtorch.aligner.lexicon import Lexicon
rng = random.Random(0)
words = ["".join(rng.choices("abcdef", k=rng.randint(2, 9))) for _ in range(200)]
pairs = [SentencePair(*(rng.choices(words, k=rng.randint(1, 40)) for _ in range(2))) for _ in range(300)]
lexicon = Lexicon.train(pairs)
print(hashlib.sha1(lexicon.describe(lexicon.encode(pairs), np.arange(300))[0].tobytes()).hexdigest())
"""


def test_the_run_that_compiles_gives_the_same_bits_as_the_next(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    first, second = (subprocess.run([sys.executable, "-c", DESCRIBE], check=True, **options) for _ in range(2))
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    assert first.stdout == second.stdout != ""


def test_near_duplicates_are_not_counted_and_do_not_confirm_their_original(sample_pairs):
    numbered = [([str(n), *source], [*target, str(n), "!"]) for n in (1999, 2000) for source, target in sample_pairs]
    once, thrice = Lexicon.train(sample_pairs), Lexicon.train(sample_pairs + numbered)
    assert thrice.counts.tokens.tolist() == once.counts.tokens.tolist()
    texts = [
        lexicon.encode([SentencePair(*pair)]) for lexicon, pair in ((once, sample_pairs[5]), (thrice, numbered[5]))
    ]
    original, copy = (
        lexicon.describe(text, np.array([0]))[0][0, 0] for lexicon, text in zip((once, thrice), texts, strict=True)
    )
    words = [np.array([word.isalpha() for word in side]) for side in sample_pairs[5]]
    assert original.any()
    assert copy[1:, :-2][words[0]][:, words[1]] == pytest.approx(original[words[0]][:, words[1]])
