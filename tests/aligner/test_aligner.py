import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch

from itgtorch import Aligner, Alignment, InputError, SentencePair
from itgtorch.aligner import placement
from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.words import MAX_WORDS
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import Corpus


@pytest.fixture(scope="module")
def aligner(sample_pairs):
    return Aligner.load().learn(sample_pairs)


def test_it_finds_a_verb_that_moves(sample_pairs):
    alignments = Aligner.load().align(sample_pairs)
    assert len(alignments) == len(sample_pairs)
    assert sample_pairs[11][0] == "I have seen the house .".split()
    assert list(alignments[11]) == [(0, 0), (1, 1), (2, 4), (3, 2), (4, 3), (5, 5)]


def test_default_weights_suit_an_unseen_language(toy_gold):
    assert score_alignments(toy_gold, Aligner.load().align(gold.pair for gold in toy_gold)).aer < 12


def test_the_error_rate_on_real_gold(shared_data):
    gold = read_gold(shared_data / "xl-wa/es/dev.tsv")
    pairs = [each.pair for each in gold]
    aligner = Aligner.load().learn([*Corpus(shared_data / "xl-wa/es/train.tsv"), *pairs])
    assert score_alignments(gold, aligner.align(pairs)).aer < 14


def test_a_pair_is_aligned_the_same_alone_and_among_others(aligner, sample_pairs):
    together = aligner.probabilities(sample_pairs)
    for index in range(0, len(sample_pairs), 9):
        assert aligner.probabilities([sample_pairs[index]])[0] == pytest.approx(together[index], abs=1e-4)


def test_threads_change_nothing_and_stay_as_they_were(aligner, sample_pairs, monkeypatch):
    monkeypatch.setitem(placement.CELLS, "cpu", 1000)  # several batches
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(aligner.align(sample_pairs))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1]


def test_decoders_agree_with_each_other(aligner, sample_pairs):
    pairs = [(source[:8], target[:8]) for source, target in sample_pairs[78:84]]  # too short to be cut
    best, lists = aligner.align(pairs, decode="viterbi", trees=True), aligner.kbest(pairs, 5)
    for alignment, ranked, matrix in zip(best, lists, aligner.probabilities(pairs, refined=False), strict=True):
        assert alignment == ranked[0] and alignment.exact
        assert len(set(ranked)) == 5
        scores = [each.score for each in ranked]
        assert scores == sorted(scores, reverse=True) and sum(map(math.exp, scores)) <= 1
        assert alignment.probabilities == pytest.approx({link: matrix[link] for link in alignment})
        assert type(alignment.tree).from_links(list(alignment), *matrix.shape) == alignment.tree
    for alignment, matrix in zip(aligner.align(pairs, threshold=0.2), aligner.probabilities(pairs), strict=True):
        assert list(alignment) == list(map(tuple, np.argwhere(matrix > 0.2).tolist()))


def test_an_ambiguous_grammar_repeats_parses_but_keeps_their_probabilities(aligner, sample_pairs):
    other = Aligner(Aligner.load().model, aligner.lexicon)
    other.model.settings = replace(other.model.settings, grammar="lg")
    (ours,), (theirs,) = (each.kbest(sample_pairs[12:13], 10) for each in (aligner, other))
    assert len(set(theirs)) < len(theirs)
    assert theirs[0] == ours[0] and theirs[0].score == pytest.approx(ours[0].score, abs=1e-4)


def test_a_translation_outscores_a_mismatch(aligner, sample_pairs):
    right, wrong = aligner.align([sample_pairs[26], (sample_pairs[26][0], sample_pairs[65][1])])
    assert 1 >= right.score > wrong.score + 0.2


def test_empty_and_overlong_pairs_keep_their_places(aligner, caplog):
    pairs = [([], ["a"]), (["a"] * (MAX_WORDS + 1), ["a"]), (["Berlin"], ["Berlin"]), ([], [])]
    assert aligner.align(pairs) == [set(), set(), {(0, 0)}, set()]
    assert "pair 1 is left unaligned: it has 1001 and 1 words" in caplog.text
    assert Aligner.load().align([]) == []
    assert Aligner.load().align([([], [])]) == [Alignment()]
    assert [matrix.shape for matrix in aligner.probabilities(pairs[:1])] == [(0, 1)]


@pytest.mark.parametrize(
    "call",
    [
        lambda aligner, pairs: aligner.align(pairs, trees=True, glossary=[("a", "a")]),
        lambda aligner, pairs: aligner.probabilities(pairs),
        lambda aligner, pairs: aligner.probabilities(pairs, refined=False),
        lambda aligner, pairs: aligner.kbest(pairs, 2),
        lambda aligner, pairs: Aligner(aligner.model, aligner.lexicon).update(pairs),
        lambda aligner, pairs: Aligner(aligner.model).learn(pairs).lexicon.posteriors(pairs),
    ],
)
def test_a_skipped_pair_takes_no_memory_for_its_cells(call, aligner):
    short, long = (["a", "b"], ["a", "c"]), (["a"] * 50_000, ["a"] * 50_000)
    call(aligner, [short])  # loads the kernels
    tracemalloc.start()
    try:
        call(aligner, [long, short, long])
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_long_pair_is_aligned_to_its_end(aligner, sample_pairs):
    source, target = ([word for pair in sample_pairs[:30] for word in pair[side]] for side in (0, 1))
    (alignment,) = aligner.align([(source, target)])
    assert (len(source) - 1, len(target) - 1) in alignment and not alignment.exact
    parts, offsets = (
        aligner.align(sample_pairs[:30]),
        np.cumsum([(0, 0), *(list(map(len, p)) for p in sample_pairs)], 0),
    )
    joined = {(i + a, j + b) for part, (a, b) in zip(parts, offsets.tolist(), strict=False) for i, j in part}
    assert score_alignments([joined], [alignment]).aer < 12


def test_odd_words_are_words(aligner):
    words = ["", "\u200b", "\ud800", "a" * 5000, "😀", " "]
    (matrix,) = aligner.probabilities([(words, words)])
    assert matrix.shape == (6, 6) and np.isfinite(matrix).all()


def test_batches_keep_to_their_budget(aligner, sample_pairs):
    batcher = Batcher([SentencePair(*pair) for pair in sample_pairs], aligner.lexicon, aligner.model.settings)
    groups = list(batcher.by_length(300))
    assert sorted(np.concatenate(groups)) == list(range(len(sample_pairs)))
    assert max(len(group) * batcher.lengths[group].max(0).prod() for group in groups) <= 300


def test_the_dictionary_feature_marks_words_and_stems(aligner):
    from itgtorch.aligner.features import Dictionary

    settings = replace(aligner.model.settings, dictionary=(("garden", "Garten"),))
    pairs = [SentencePair(["Garden", "gardens", "x"], ["y", "garten"])]
    words, stems = Dictionary(settings)(Batcher(pairs, aligner.lexicon, settings).batch(np.array([0])))
    assert words[0].tolist() == [[0, 1], [0, 0], [0, 0]] and stems[0].tolist() == [[0, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a.align([("a b", "c d")]), TypeError, "not a string"),
        (lambda a: a.align(["a b ||| c d"]), TypeError, "expected .source_words"),
        (lambda a: a.align([], decode="best"), InputError, "decode is one of"),
        (lambda a: a.kbest([], 0), InputError, "at least 1"),
        (lambda a: Aligner.load(device="cuda:99"), InputError, "cannot use cuda:99"),
        (lambda a: Aligner.load(device="gpu"), InputError, "not a device"),
        (lambda a: Aligner.load("no/such/model"), InputError, "no such folder"),
    ],
)
def test_bad_calls_say_what_is_wrong(aligner, call, error, message):
    with pytest.raises(error, match=message):
        call(aligner)


@pytest.mark.cuda
@pytest.mark.parametrize("backend", ["auto", "triton"])
def test_cuda_gives_the_cpus_probabilities(backend, aligner, sample_pairs):
    model = Aligner.load(backend=backend).model.cuda()
    found = Aligner(model, aligner.lexicon).probabilities(sample_pairs)
    for ours, theirs in zip(found, aligner.probabilities(sample_pairs), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-2)


def test_a_repeated_pair_is_aligned_once_and_gets_a_result_of_its_own(aligner, sample_pairs, monkeypatch):
    sizes, batch = [], Batcher.batch
    monkeypatch.setattr(Batcher, "batch", lambda self, chosen: sizes.append(len(chosen)) or batch(self, chosen))
    first, other, again = aligner.probabilities([sample_pairs[0], sample_pairs[1], sample_pairs[0]])
    assert sum(sizes) == 2 and np.array_equal(first, again) and not np.shares_memory(first, again)
    assert other.shape == tuple(map(len, sample_pairs[1]))
