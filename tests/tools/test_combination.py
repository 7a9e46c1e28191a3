import ast
import html
import math
import random
from collections import defaultdict
from itertools import product

import numpy as np
import pytest
from sacrebleu.metrics import BLEU
from sacrebleu.metrics.lib_ter import translation_edit_rate

from itgtorch import InputError, invwer
from itgtorch.corpus.text import read_lines
from itgtorch.tools.combination import (
    Weights,
    bleu_oracle,
    combine,
    invwer_oracle,
    probability_within,
    sign_test,
    tune,
)
from itgtorch.tools.combination.aligners import ALIGNERS
from itgtorch.tools.combination.tuning import Objective


def network_of(*hypotheses, **options):
    return combine([[text] for text in hypotheses], **options)[0]


def sentence(rng, longest=5):
    return " ".join(rng.choices("abcdef", k=rng.randint(0, longest)))


def random_networks(count, seed):
    rng = random.Random(seed)
    for _ in range(count):
        weights = Weights([rng.uniform(0.1, 1) for _ in range(3)], rng.uniform(-1, 1), rng.uniform(-1, 1))
        yield network_of(*(sentence(rng) for _ in range(3)), weights=weights), sentence(rng, 7)


def all_paths(network):
    """(words, probability, number of NULL arcs)"""
    for arcs in product(*network.slots):
        words = tuple(word for arc in arcs for word in arc.words)
        yield words, math.prod(arc.probability for arc in arcs), sum(not arc.words for arc in arcs)


def test_slots_hold_votes_nulls_and_inserted_phrases():
    network = network_of("we ate fish today", "today we ate", "we ate very fresh fish today", skeleton=0)
    assert [[(" ".join(arc.words), arc.systems) for arc in slot] for slot in network.slots] == [
        [("we", (0, 1, 2))],
        [("ate", (0, 1, 2))],
        [("", (0, 1)), ("very fresh", (2,))],
        [("fish", (0, 2)), ("", (1,))],
        [("today", (0, 1, 2))],
    ]
    assert [arc.probability for arc in network.slots[2]] == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("aligner", ALIGNERS)
def test_the_consensus_can_be_new(aligner):
    assert network_of("A cat sat.", "The cat sits.", "The dog sat.", aligner=aligner).consensus == "The cat sat."


def test_the_skeleton_has_least_risk_unless_it_is_named():
    texts = "c d a b", "a b c d", "a b c e"
    assert network_of(*texts).skeleton == 1
    assert network_of(*texts, weights=Weights([9, 1, 1])).skeleton == 0
    assert network_of(*texts, skeleton=0).consensus == "c d a b"


def test_the_skeleton_wins_ties_and_a_weightless_system_has_no_arc():
    assert [network_of("a x", "a y", skeleton=k).consensus for k in (0, 1)] == ["a x", "a y"]
    assert [path.text for path in network_of("a x", "a y", skeleton=0, weights=Weights([0, 1])).nbest(5)] == ["a y"]


@pytest.mark.parametrize("aligner", ALIGNERS)
def test_empty_translations(aligner):
    assert network_of("", " ", aligner=aligner).nbest(3) == [("", (), 0)]
    assert network_of("", "Yes.", "Yes.", aligner=aligner).consensus == "Yes."
    assert network_of("", "Yes.", "Yes.", aligner=aligner, skeleton=0).consensus == "Yes."


def test_aligners_place_every_word_once_and_count_as_their_metrics_do():
    rng = random.Random(0)
    for _ in range(150):
        hypothesis, skeleton = sentence(rng, 10).split(), sentence(rng, 10).split()
        expected = {"itg": invwer(hypothesis, skeleton).edits, "ter": translation_edit_rate(hypothesis, skeleton)[0]}
        for name, align in ALIGNERS.items():
            edits, columns = align(hypothesis, skeleton, 30)
            ours = [i for i, _ in columns if i is not None]
            assert sorted(ours) == list(range(len(hypothesis)))
            assert [j for _, j in columns if j is not None] == list(range(len(skeleton)))
            moves = edits - sum(None in (i, j) or hypothesis[i] != skeleton[j] for i, j in columns)
            assert edits == expected[name]
            assert moves >= 0 and (moves > 0) == (ours != sorted(ours))


@pytest.mark.parametrize(
    "text",
    [
        'He said: "It’s 3.5% (not 1,000) in the U.S.!" The THE the...',
        "eBay - a well-known site; see http://x.org/a?b=1&c=2",
        "pre-tokenised text , with spaces .",
        "我昨天买了3本书。",
        "लड़के ने किताब पढ़ी। 👩‍👩‍👧 \u0301x \u200b İz",
    ],
)
def test_agreeing_systems_come_back_as_written(text):
    assert network_of(text, text).consensus == text


def test_real_text_comes_back_as_written(shared_data):
    lines = list(read_lines(shared_data / "wmt22-zh-en" / "hyp.Online-B.en"))[:400]
    assert [network.consensus for network in combine([lines])] == [" ".join(line.split()) for line in lines]


def test_case_and_spacing_are_restored_in_new_contexts():
    assert network_of("in new york .", "In New York.", "In New York.", weights=Weights([9, 1, 1])).consensus == (
        "In New York."
    )
    network = network_of("Yesterday, we (all) left Paris.", "Then we left.")
    assert network.restore(["we", "left", "(", "paris", ")", ",", "all", "."]) == "We left (Paris), all."


def test_nbest_equals_enumeration():
    for network, _ in random_networks(60, 1):
        best = defaultdict(lambda: -math.inf)
        for words, probability, nulls in all_paths(network):
            penalty = len(words) * network.weights.word_penalty + nulls * network.weights.null_penalty
            best[words] = max(best[words], math.log(probability) - penalty)
        paths = network.nbest(10**6)
        assert [path.score for path in paths] == pytest.approx(sorted(best.values(), reverse=True))
        assert {path.words: path.score for path in paths} == pytest.approx(dict(best))


def test_plf_and_fst_hold_the_networks_paths():
    def walk(arcs, node, last):
        if node == last:
            yield (), 1.0
        for head, word, probability in arcs[node]:
            for words, rest in walk(arcs, head, last):
                yield (words if word == "<eps>" else (word, *words)), probability * rest

    for network in [network_of("it's a \\ b", "it is", ""), network_of(""), *(n for n, _ in random_networks(40, 2))]:
        plf, fst = defaultdict(list), defaultdict(list)
        nodes = ast.literal_eval(network.to_plf())
        for node, arcs in enumerate(nodes):
            plf[node] = [(node + distance, html.unescape(word), probability) for word, probability, distance in arcs]
        *lines, final = network.to_fst().splitlines()
        for tail, head, word, _, weight in map(str.split, lines):
            fst[int(tail)].append((int(head), word, math.exp(-float(weight))))
        every = sorted(path[:2] for path in all_paths(network))
        with_words = [path for path in every if path[0]] or [(("\u200b",), 1)]
        for found, expected in (
            (sorted(walk(plf, 0, len(nodes))), with_words),
            (sorted(walk(fst, 0, int(final))), every),
        ):
            assert [words for words, _ in found] == [words for words, _ in expected]
            assert [mass for _, mass in found] == pytest.approx([mass for _, mass in expected], rel=1e-4)


def test_invwer_oracle_equals_enumeration():
    for network, reference in random_networks(120, 3):
        edits = {words: invwer(words, reference).edits for words, _, _ in all_paths(network)}
        oracle = invwer_oracle(network, reference)
        assert oracle.exact
        assert oracle.edits == edits[oracle.words] == min(edits.values())


def test_oracles_take_the_best_of_several_references():
    network = network_of("A cat sat.", "The dog ran.")
    assert invwer_oracle(network, "Something else", "The cat ran.")[::2] == ("The cat ran.", 0)
    assert bleu_oracle(network, "Something else", "The cat ran.")[::2] == ("The cat ran.", pytest.approx(100))


def test_bleu_oracle_reports_sacrebleus_score_and_finds_the_best_of_small_networks():
    metric = BLEU(tokenize="none", smooth_method="add-k", effective_order=True)
    for network, reference in random_networks(60, 4):
        scores = {words: metric.sentence_score(" ".join(words), [reference]).score for words, *_ in all_paths(network)}
        oracle = bleu_oracle(network, reference)
        assert oracle.bleu == pytest.approx(scores[oracle.words])
        assert oracle.bleu == pytest.approx(max(scores.values()))


def test_probability_within_equals_enumeration():
    for network, reference in random_networks(60, 5):
        distances = [(invwer(words, reference, effort=0).edits, mass) for words, mass, _ in all_paths(network)]
        expected = [sum(mass for distance, mass in distances if distance <= x) for x in range(5)]
        assert probability_within(network, reference, 4) == pytest.approx(expected)


def test_sign_test():
    assert sign_test([0] * 8 + [2, 1], [1] * 10) == (8, 1, 1, pytest.approx(2 * 10 / 512))
    assert sign_test([1], [1]) == (0, 0, 1, 1.0)


def noisy_systems():
    """One good system, and two that make the same many mistakes."""
    rng = random.Random(6)
    reference = [[f"w{rng.randrange(200)}" for _ in range(12)] for _ in range(30)]
    good, bad = (
        [" ".join(w if rng.random() > rate else "x" for w in line) for line in reference] for rate in (0.03, 0.4)
    )
    return [bad, good, bad], [" ".join(line) for line in reference]


def test_tuning_finds_the_good_system_and_repeats_itself():
    systems, reference = noisy_systems()
    weights = tune(systems, [reference])
    assert weights == tune(systems, [reference])
    assert [network.consensus for network in combine(systems, weights=weights)] == systems[1]


def test_the_tuning_objective_is_the_bleu_of_the_consensus():
    rng = random.Random(7)
    *systems, reference = [[sentence(rng, 14) for _ in range(40)] for _ in range(5)]
    objective = Objective(combine(systems, skeleton=0), [reference], "13a")
    for point in np.random.default_rng(0).normal(size=(4, 6)):
        networks = combine(systems, skeleton=0, weights=Weights(np.exp(point[:4]).tolist(), *point[4:]))
        expected = BLEU().corpus_score([network.consensus for network in networks], [reference]).score
        assert objective(point) == pytest.approx(expected)


def test_weights_survive_their_file(tmp_path):
    weights = Weights([0.25, 0.75], 0.5, -1.0, ["a", "b"])
    weights.save(tmp_path / "w.json")
    assert Weights.load(tmp_path / "w.json") == weights


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: combine(["a b", "a c"]), "one list of lines for each system"),
        (lambda: combine([["a"], []]), "1 lines but system 1 has 0"),
        (lambda: combine([["a"]], skeleton=1), "skeleton"),
        (lambda: combine([["a"]], aligner="wer"), "unknown aligner"),
        (lambda: combine([["a"]], weights=Weights([1, 1])), "1 systems but 2"),
        (lambda: Weights([0, 0]), "not all 0"),
        (lambda: Weights([1, math.nan]), "finite"),
        (lambda: tune([["a"]], [["a", "b"]]), "a line for each"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
