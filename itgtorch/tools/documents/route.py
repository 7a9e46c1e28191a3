"""Which parts of two documents belong together, and in which order.

An *anchor* is a pair of sentences that share rare words, by their spelling or by the lexicon. Anchors that go on in
step form *runs*. The target's parts are then put in the order of their runs, so that the rest of the search is
monotone. Each rare word is in only a few sentences, so all this takes linear time.
"""

import math
from bisect import bisect_left, insort
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from anyascii import anyascii
from scipy.sparse import csr_array

from itgtorch._numba.jit import kernel
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.links import CERTAIN
from itgtorch.aligner.lexicon.table import entries
from itgtorch.aligner.words import STEM, spell
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.lattice import MOST

RARE = 20  # the most sentences of a document that a word of an anchor is in
LEAST_LINKS, LEAST_DICE = 2.2, 0.3  # of two stems that count as translations. One pair's links cannot reach that.
ANCHOR_LETTERS, COGNATE_LETTERS = 6, 4  # that two spellings must share, in a long document and in a short one
CARRIED_OVER = 0.5  # the chance that a clue of a sentence is also in its translation, if both sides have it as often
LOOK_BACK = 80  # anchors
DRIFT, JUMP, LEAST_RUN = 1.0, 14.0, 16.0  # in nats: for each sentence out of step, for any jump, and a run's least gain


class Route(NamedTuple):
    """`order` lists target sentences in the source's order. Those between two runs may stand beside both."""

    order: np.ndarray
    sources: np.ndarray  # of the anchors, rising
    places: np.ndarray  # of their targets in `order`, rising
    gains: np.ndarray


def translations(lexicon: Lexicon) -> dict[str, list[str]]:
    """For each source stem, the target stems with which it is often linked."""
    keys, weights = entries(lexicon.counts.tables[STEM])
    ids, linked = (keys >> 32, keys & 0xFFFFFFFF), lexicon.counts.linked[:, STEM]
    kept = (weights >= LEAST_LINKS * CERTAIN) & (2 * weights >= LEAST_DICE * (linked[0, ids[0]] + linked[1, ids[1]]))
    sources, targets = (["", *vocabulary.levels[STEM]] for vocabulary in lexicon.vocabularies)
    found: dict[str, list[str]] = {}
    for source, target in zip(ids[0][kept].tolist(), ids[1][kept].tolist(), strict=True):
        found.setdefault(sources[source], []).append(targets[target])
    return found


def _clues(source: DocumentSide, target: DocumentSide, known: dict[str, list[str]], letters: int) -> list[csr_array]:
    """By side, whether each sentence has each clue: a word's first `letters`, or a stem of the target's language."""
    numbers: dict[str, int] = {}
    cells = []
    for side in (source, target):
        by_word = {}
        for word in dict.fromkeys(word for words in side.words for word in words):
            whole, stem, _ = spell(word).forms
            spelling = anyascii(whole) if any(map(str.isdigit, whole)) or len(stem) > 3 else whole
            clues = {spelling if spelling.isdigit() else spelling[:letters]}
            clues |= set(known.get(stem, ())) if side is source else {stem}
            by_word[word] = [numbers.setdefault(clue, len(numbers)) for clue in sorted(clues)]
        rows = [sorted({clue for word in words for clue in by_word[word]}) for words in side.words]
        cells.append((np.fromiter((clue for row in rows for clue in row), np.int32), np.cumsum([0, *map(len, rows)])))
    return [csr_array((np.ones(len(c), np.float32), c, ends), (len(ends) - 1, len(numbers))) for c, ends in cells]


def clue_evidence(source: DocumentSide, target: DocumentSide, known: dict[str, list[str]]) -> np.ndarray:
    """[side, i, j, sentences - 1]: half the log-odds of a sentence's clues, given so many of the other side."""
    sparse = _clues(source, target, known, COGNATE_LETTERS)
    shared = np.flatnonzero(sparse[0].sum(0) * sparse[1].sum(0))
    clues = [side[:, shared].toarray() for side in sparse]
    evidence = np.zeros((2, len(source) + 1, len(target) + 1, MOST), np.float32)
    for side, (own, other) in enumerate((clues, clues[::-1])):
        carried, present = CARRIED_OVER * np.minimum(other.sum(0) / own.sum(0), 1), other.copy()
        for more in range(MOST):
            present[: max(len(other) - more, 0)] = np.maximum(present[: max(len(other) - more, 0)], other[more:])
            by_chance = 1 - (1 - other.mean(0)) ** (more + 1)
            odds = own @ np.log(1 - carried + carried * present / by_chance).T
            evidence[side, :-1, :-1, more] = (odds.T if side else odds) / 2
    return evidence


def _anchors(source: DocumentSide, target: DocumentSide, known: dict[str, list[str]]) -> tuple[np.ndarray, ...]:
    """Their source and target sentences, in order, and by how many nats each speaks for a path through it."""
    ours, theirs = _clues(source, target, known, ANCHOR_LETTERS)
    counts = np.stack([ours.sum(0), theirs.sum(0)])
    fewer, more, size = counts.min(0), np.maximum(counts.max(0), 1), max(len(source), len(target))
    weights = np.log(size / more) * np.sqrt(fewer / more) * (more <= RARE)
    useful = np.flatnonzero(weights > 0)
    shared = (ours[:, useful].multiply(weights[useful]).tocsr() @ theirs[:, useful].T).tocoo()
    odds = np.exp(np.minimum(shared.data.astype(np.float64), 60) / 2)
    rows, columns = shared.row.astype(np.int64), shared.col.astype(np.int64)
    # A sentence that is like many others is no anchor for any of them.
    rivals = np.maximum(np.bincount(rows, odds)[rows], np.bincount(columns, odds)[columns]) + np.sqrt(size)
    gains = np.log1p(odds / rivals * min(size, 400) / 8)
    kept = np.flatnonzero(odds / rivals > 0.1)
    kept = kept[np.lexsort((columns[kept], rows[kept]))]
    return rows[kept], columns[kept], gains[kept]


@kernel()
def _chain(sources: np.ndarray, targets: np.ndarray, gains: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """For each anchor: the one before it in the best chain, or -1, and whether a jump leads from there."""
    totals, before, jumps = gains.copy(), np.full(len(gains) + 1, -1), np.ones(len(gains), np.bool_)
    best, settled = -1, 0
    for anchor in range(len(gains)):
        while sources[settled] < sources[anchor]:
            best, settled = settled if best < 0 or totals[settled] > totals[best] else best, settled + 1
        if best >= 0 and totals[best] > JUMP:
            totals[anchor], before[anchor] = gains[anchor] + totals[best] - JUMP, best
        for other in range(max(settled - LOOK_BACK, 0), settled):
            down, across = sources[anchor] - sources[other], targets[anchor] - targets[other]
            cost = DRIFT * abs(across - slope * down) / math.sqrt(down)
            if across >= 0 and totals[other] + gains[anchor] - cost > totals[anchor]:
                totals[anchor], before[anchor], jumps[anchor] = totals[other] + gains[anchor] - cost, other, False
    before[-1] = totals.argmax()
    return before, jumps


def _runs(sources: np.ndarray, targets: np.ndarray, gains: np.ndarray, slope: float) -> list[np.ndarray]:
    """The anchors of runs that share no target sentence, in the source's order. The stronger run has its way."""
    if not len(gains):
        return []
    before, jumps = _chain(sources, targets, gains, slope)
    chain = [before[-1]]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    anchors = np.array(chain[::-1])
    runs = sorted(np.split(anchors, np.flatnonzero(jumps[anchors])[1:]), key=lambda run: -gains[run].sum())
    kept, edges = [], list[float]()  # the two ends of each kept run's targets
    for run in runs:
        gaps = np.array([bisect_left(edges, target) for target in targets[run].tolist()])
        for gap in np.unique(gaps[gaps % 2 == 0]):
            if gains[part := run[gaps == gap]].sum() >= LEAST_RUN:
                kept.append(part)
                insort(edges, targets[part[0]] - 0.25)
                insort(edges, targets[part[-1]] + 0.25)
    return sorted(kept, key=lambda run: run[0])


def find_route(source: DocumentSide, target: DocumentSide, known: dict[str, list[str]]) -> Route:
    sources, targets, gains = _anchors(source, target, known)
    runs = _runs(sources, targets, gains, 1.0)
    if steps := [(np.ptp(sources[run]), np.ptp(targets[run])) for run in runs]:  # again, at the pace that those show
        runs = _runs(sources, targets, gains, float(np.divide(*np.sum(steps, 0)[::-1] + 1.0)))
    if not runs:
        return Route(np.arange(len(target)), sources[:0], targets[:0], gains[:0])
    by_target = sorted(range(len(runs)), key=lambda run: targets[runs[run][0]])
    starts, ends = dict.fromkeys(by_target, 0), dict.fromkeys(by_target, len(target))
    for earlier, later in pairwise(by_target):
        ends[earlier] = targets[runs[later][0]]
        starts[later] = ends[earlier] if later == earlier + 1 else targets[runs[earlier][-1]] + 1
    parts = [np.arange(starts[run], ends[run]) for run in range(len(runs))]
    offsets = np.cumsum([0, *map(len, parts)])
    places = np.concatenate([targets[run] - starts[k] + offsets[k] for k, run in enumerate(runs)])
    return Route(np.concatenate(parts), sources[np.concatenate(runs)], places, gains[np.concatenate(runs)])
