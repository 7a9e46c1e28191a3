"""The kernel that forces a glossary's links, against a plain twin that uses SciPy's assignment."""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment

from itgtorch import SentencePair
from itgtorch.aligner.glossary import Glossary
from itgtorch.aligner.term_links import _assignment


def occurrences(term, words):
    spans = itertools.combinations(range(len(words) + 1), 2)
    return [slice(*span) for span in spans if "".join(words[slice(*span)]).lower() == term]


def evidence(probabilities, rows, columns):
    def nearness(words, size):
        distance = np.maximum(words.start - np.arange(size), np.arange(size) - words.stop + 1)
        return np.where(distance > 0, 0.6 ** distance.clip(0), 0)

    n, m = probabilities.shape
    around = nearness(rows, n) @ probabilities @ nearness(columns, m)
    return probabilities[rows, columns].max() + around - 0.1 * abs(rows.start / n - columns.start / m)


def is_taken(forced, rows, columns):
    return (forced[rows].any() or forced[:, columns].any()) and not forced[rows, columns].any()


def link_box(probabilities, forced, rows, columns, threshold):
    box = probabilities[rows, columns]
    links, (n, m) = box > threshold, box.shape
    odds = box - 1e-3 * np.abs((np.arange(n)[:, None] + 0.5) / n - (np.arange(m) + 0.5) / m)
    lonely_rows, lonely_columns = np.flatnonzero(~links.any(1)), np.flatnonzero(~links.any(0))
    links[lonely_rows, odds[lonely_rows].argmax(1)] = True
    links[odds[:, lonely_columns].argmax(0), lonely_columns] |= ~links[:, lonely_columns].any(0)
    forced[rows, columns] |= links
    probabilities[rows.start + lonely_rows] = probabilities[:, columns.start + lonely_columns] = 0
    probabilities[forced] = 1


def plain_link(entries, pair, probabilities, threshold):
    forced = np.zeros(probabilities.shape, bool)
    keys = {(source.replace(" ", ""), target.replace(" ", "")) for source, target in entries}
    for source, target in sorted(keys, key=lambda entry: (-len("".join(entry)), entry)):
        sources, targets = occurrences(source, pair.source), occurrences(target, pair.target)
        if sources and targets:
            taken = np.array([[is_taken(forced, rows, columns) for columns in targets] for rows in sources])
            gains = np.array([[evidence(probabilities, rows, columns) for columns in targets] for rows in sources])
            gains -= 100 * taken
            chosen = sorted(zip(*linear_sum_assignment(-gains), strict=True), key=lambda place: -gains[place])
            for rank, (row, column) in enumerate(chosen):
                if rank == 0 or not taken[row, column]:
                    link_box(probabilities, forced, sources[row], targets[column], threshold)
    return forced


def test_the_kernel_equals_its_twin_on_repeated_and_overlapping_terms():
    rng, linked = np.random.default_rng(0), 0
    for _ in range(150):
        words = [["a", "b", "ab", "C", "d", "e"], ["x", "y", "z", "yz", "V", "w"]]
        pair = SentencePair(*(rng.choice(own, rng.integers(1, 14)).tolist() for own in words))
        entries = [tuple(" ".join(rng.choice(own, rng.integers(1, 3))).lower() for own in words) for _ in range(6)]
        ours = (rng.random(list(map(len, pair))) ** 3).astype(np.float32)
        theirs = ours.copy()
        forced = Glossary(tuple(entries)).link(pair, ours, 0.5)
        assert np.array_equal(forced, plain_link(entries, pair, theirs, 0.5)) and np.array_equal(ours, theirs)
        linked += forced.sum()
    assert linked > 200


def test_the_assignment_is_the_cheapest_of_all():
    rng = np.random.default_rng(0)
    for n, m in itertools.product(range(1, 6), repeat=2):
        costs = rng.integers(-3, 4, (n, m)).astype(float)
        matched = [(row, column) for row, column in enumerate(_assignment(costs)) if column >= 0]
        wide = costs if n <= m else costs.T
        best = min(wide[range(len(wide)), each].sum() for each in itertools.permutations(range(max(n, m)), len(wide)))
        assert len({column for _, column in matched}) == len(matched) == min(n, m)
        assert sum(costs[place] for place in matched) == best
