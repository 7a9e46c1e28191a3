import random
from collections import Counter

import numpy as np
import pytest

from itgtorch.aligner.lexicon import Lexicon
from itgtorch.cli.align import SAMPLE
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.metrics import units
from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError
from itgtorch.tools.ensemble import ensemble, majority_vote, vote, voting
from itgtorch.tools.ensemble.members import directional_links, resample


def plain_weighted_vote(pairs, replicates, threshold, quorum):
    """Equation 3 with dictionaries, and then the best units that share no word."""

    def words(pair, unit):
        return tuple(tuple(side[k].lower() for k in sorted({link[n] for link in unit})) for n, side in enumerate(pair))

    members = [member for replicate in replicates for member in replicate]
    scores = [Counter() for _ in pairs]
    for replicate in replicates:
        found = [
            (n, unit, words(pairs[n], unit))
            for member in replicate
            for n, links in enumerate(member)
            for unit in units(links)
        ]
        both, sources, targets = (Counter(each[2][part] for each in found) for part in (slice(2), 0, 1))
        for n, unit, (source, target) in found:
            scores[n][unit] += 2 * both[source, target] / (sources[source] + targets[target]) / len(members)
    for n, candidates in enumerate(scores):
        links = set()
        for unit in sorted(candidates, key=lambda unit: (-round(candidates[unit], 6), sorted(unit))):
            supported = all(sum(link in member[n] for member in members) / len(members) >= quorum for link in unit)
            if (
                candidates[unit] >= threshold
                and supported
                and all(i != k and j != m for i, j in unit for k, m in links)
            ):
                links |= unit
        yield links


@pytest.mark.parametrize(("threshold", "quorum"), [(0, 0), (0.0213, 0), (0.0101, 0.3)])
def test_votes_equal_their_plain_twins(threshold, quorum, monkeypatch):
    monkeypatch.setattr(voting, "_PAIRS_AT_ONCE", 7)
    generator = random.Random(0)
    pairs = [(generator.choices("aAbc", k=4), generator.choices("xyz", k=4)) for _ in range(30)]

    def member():
        return [
            {(generator.randrange(4), generator.randrange(4)) for _ in range(generator.randrange(5))} for _ in pairs
        ]

    replicates = [[member(), member()], [member(), member()], [member()]]
    found = vote(pairs, replicates, "weighted", threshold, quorum)
    assert found == list(plain_weighted_vote(pairs, replicates, threshold, quorum))
    assert any(len(unit) > 1 for links in found for unit in units(links))
    by_pair = zip(*(each for replicate in replicates for each in replicate), strict=True)
    assert vote(pairs, replicates, "majority") == list(map(majority_vote, by_pair))


def test_a_majority_is_more_than_half():
    assert majority_vote([{(0, 0), (1, 1)}, {(0, 0), (1, 1)}, {(0, 0)}, set()]).probabilities == {(0, 0): 0.75}


def test_without_limits_one_vote_for_a_well_attested_unit_beats_two_for_a_stray():
    pairs = [(["a"], ["x", "y", "z"])] * 9
    usual, stray = [{(0, 0), (0, 1)}] * 9, [{(0, 2)}] + [{(0, 0), (0, 1)}] * 8
    assert vote(pairs, [[usual], [stray], [stray]], threshold=0, quorum=0)[0] == {(0, 0), (0, 1)}
    assert vote(pairs, [[usual], [stray], [stray]])[0] == {(0, 2)}


def test_members_without_links_and_faults():
    assert vote([(["a"], ["x"])], [[[set()], [set()]]]) == [set()]
    assert vote([], [[[]]]) == list(ensemble([])) == []
    with pytest.raises(InputError, match="outside"):
        vote([(["a"], ["x"])], [[[{(0, 1)}]]])
    with pytest.raises(InputError, match="one alignment for each"):
        vote([(["a"], ["x"])], [[[]]])


def test_samples():
    folds = 1 - resample(103, 5, "committee")
    assert (folds.sum(0) == 1).all()
    assert set(folds.sum(1)) == {20, 21}
    bags = resample(10_000, 3, seed=1)
    assert (bags.sum(1) == 10_000).all()
    assert (bags > 0).mean(1) == pytest.approx(1 - np.exp(-1), abs=0.02)
    assert (bags == resample(10_000, 3, seed=1)).all()
    assert (bags != resample(10_000, 3, seed=2)).any()
    with pytest.raises(InputError):
        resample(10, 1, "committee")


@pytest.fixture(scope="module")
def pairs():
    return [*list(Corpus(SAMPLE))[:40], SentencePair([], ["leer"])]


def test_directional_links_are_each_words_likeliest_choice(pairs):
    lexicon = Lexicon.train(pairs)
    expected = [set(), set()]
    for n, (forward, reverse) in enumerate(lexicon.posteriors(pairs[:-1])):
        expected[0] |= {(n, each.argmax(), j) for j, each in enumerate(forward.T) if each.max() > 1 - each.sum()}
        expected[1] |= {(n, i, each.argmax()) for i, each in enumerate(reverse) if each.max() > 1 - each.sum()}
    assert [set(map(tuple, links.tolist())) for links in directional_links(lexicon, pairs)] == expected


@pytest.mark.parametrize("members", ["hmm", "both"])
def test_the_result_does_not_depend_on_the_number_of_jobs(members, pairs):
    one, two = (list(ensemble(pairs, replicates=2, members=members, jobs=jobs)) for jobs in (1, 2))
    assert one == two
    assert [each.pair for each in one] == pairs
    assert all(one[:-1])
    assert not one[-1]
