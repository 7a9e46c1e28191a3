"""Combine the links of many aligners by majority, or by votes weighted with Dice's coefficient."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, count

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError

VOTINGS = ("weighted", "majority")
DICE_THRESHOLD, QUORUM = 0.01, 0.4
_PAIRS_AT_ONCE = 2000


def check_voting(voting: str) -> None:
    if voting not in VOTINGS:
        raise InputError(f"unknown voting {voting!r}; choose from {', '.join(VOTINGS)}")


def pack(rows: Iterable[Sequence[Collection[Link]]]) -> list[np.ndarray]:
    """From each pair's alignments by several aligners, each aligner's links as rows of (pair, source, target)."""
    flat: dict[int, array[int]] = defaultdict(lambda: array("i"))
    for pair, row in enumerate(rows):
        for member, links in enumerate(row):
            flat[member].extend(chain.from_iterable((pair, i, j) for i, j in links))
    return [np.array(numbers, np.int32).reshape(-1, 3) for numbers in flat.values()]


class _Words:
    """One side of the corpus: a number for each caseless word, and where each sentence starts."""

    def __init__(self, sentences: Iterable[Sequence[str]]) -> None:
        numbers: dict[str, int] = defaultdict(count().__next__)
        ids, starts = array("i"), [0]
        for words in sentences:
            ids.extend([numbers[word.casefold()] for word in words])
            starts.append(len(ids))
        self.ids, self.starts = np.array(ids, np.int64), np.array(starts)

    def positions(self, pairs: np.ndarray, indices: np.ndarray) -> np.ndarray:
        positions = self.starts[pairs] + indices
        if len(strays := np.flatnonzero((indices < 0) | (positions >= self.starts[pairs + 1]))):
            raise InputError(f"pair {pairs[strays[0]] + 1}: index {indices[strays[0]]} is outside its sentence")
        return positions


def _mix(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser. Sums of these stand for sets and sequences."""
    mixed = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def _sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    sums = np.zeros(groups.max(initial=-1) + 1, values.dtype)
    np.add.at(sums, groups, values)
    return sums


def _units(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each link, the number of its unit: the links that it is joined to through shared words."""
    rows, columns = (np.unique(side, return_inverse=True)[1] for side in (source, target))
    graph = coo_matrix((np.ones(len(rows), np.int8), (rows, columns + len(rows))), shape=(2 * len(rows),) * 2)
    return np.unique(connected_components(graph, directed=False)[1][rows], return_inverse=True)[1]


def _phrases(positions: np.ndarray, units: np.ndarray, words: _Words) -> np.ndarray:
    """A hash of the words that each unit has on one side, in order."""
    positions, firsts = np.unique(positions, return_index=True)
    order = np.argsort(units[firsts], kind="stable")
    owners = units[firsts][order]
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return _sums(_mix(words.ids[positions[order]] + (ranks << 32)), owners)


def _frequencies(keys: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse]


def _weighed(replicate: Sequence[np.ndarray], sides: Sequence[_Words]) -> Iterator[tuple[np.ndarray, ...]]:
    """Each member's links, with a hash of each link's unit and that unit's weight by equation 3."""
    units, identities, phrases = [], [], []
    for links in replicate:
        positions = [words.positions(links[:, 0], links[:, side]) for side, words in enumerate(sides, 1)]
        units.append(_units(*positions))
        identities.append(_sums(_mix((positions[0] << 32) + positions[1]), units[-1]))
        phrases.append([_phrases(places, units[-1], words) for places, words in zip(positions, sides, strict=True)])
    source, target = np.concatenate(phrases, axis=1)
    dice = 2 * _frequencies(_mix(source) + target) / (_frequencies(source) + _frequencies(target))
    weights = np.split(dice.astype(np.float32), np.cumsum([len(each) for each in identities])[:-1])
    for links, unit, identity, weight in zip(replicate, units, identities, weights, strict=True):
        yield links, identity[unit], weight[unit]


def _weighted_winners(
    ballots: Sequence[tuple[np.ndarray, ...]], threshold: float, supported: Collection[tuple[int, ...]]
) -> Iterator[tuple[int, ...]]:
    """Units of supported links in order of their mean weight, each taken unless a better one has one of its words."""
    links, identities, weights = (np.concatenate(column) for column in zip(*ballots, strict=True))
    keys = identities + _mix((links[:, 1].astype(np.int64) << 32) + links[:, 2])
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    scores = np.bincount(inverse, weights) / len(ballots)
    units: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    order = np.lexsort((*links[firsts].T[::-1], -scores.round(6)))
    order = firsts[order[scores[order] >= threshold]]
    for identity, link in zip(identities[order].tolist(), links[order].tolist(), strict=True):
        units[identity].append(tuple(link))
    sources, targets = set(), set()
    for unit in units.values():
        if all(
            (pair, i, j) in supported and (pair, i) not in sources and (pair, j) not in targets for pair, i, j in unit
        ):
            for pair, i, j in unit:
                sources.add((pair, i))
                targets.add((pair, j))
            yield from unit


def _parts(
    ballots: Sequence[tuple[np.ndarray, ...]], size: int
) -> Iterator[tuple[range, list[tuple[np.ndarray, ...]]]]:
    starts = np.arange(0, size + _PAIRS_AT_ONCE, _PAIRS_AT_ONCE)
    cuts = [np.searchsorted(links[:, 0], starts) for links, *_ in ballots]
    for k, start in enumerate(starts[:-1].tolist()):
        part = [tuple(each[cut[k] : cut[k + 1]] for each in ballot) for ballot, cut in zip(ballots, cuts, strict=True)]
        yield range(start, min(start + _PAIRS_AT_ONCE, size)), part


def majority_vote(alignments: Sequence[Collection[Link]]) -> Alignment:
    """The links of one pair that more than half of the aligners give, with their shares of the vote."""
    votes = Counter(chain.from_iterable(getattr(each, "all_links", each) for each in alignments))
    shares = {link: number / len(alignments) for link, number in votes.items() if 2 * number > len(alignments)}
    return Alignment(shares, pair=getattr(alignments[0], "pair", None), probabilities=shares)


def vote_packed(
    pairs: Corpus | Sequence[SentencePair],
    replicates: Sequence[Sequence[np.ndarray]],
    voting: str = "weighted",
    threshold: float = DICE_THRESHOLD,
    quorum: float = QUORUM,
) -> Iterator[Alignment]:
    """`vote`, for members given as `pack` gives them."""
    check_voting(voting)
    ballots: list[tuple[np.ndarray, ...]] = [(links,) for replicate in replicates for links in replicate]
    if not ballots:
        return
    if voting == "weighted":
        sides = [_Words(pair.source for pair in pairs), _Words(pair.target for pair in pairs)]
        ballots = [ballot for replicate in replicates for ballot in _weighed(replicate, sides)]
    stream = iter(pairs)
    for span, part in _parts(ballots, len(pairs)):
        links = np.concatenate([links for links, *_ in part]).astype(np.int64)
        _, firsts, votes = np.unique(links @ [1 << 40, 1 << 20, 1], return_index=True, return_counts=True)
        shares = dict(zip(map(tuple, links[firsts].tolist()), (votes / len(part)).tolist(), strict=True))
        winners: Iterable[tuple[int, ...]] = (link for link, share in shares.items() if share > 0.5)
        if voting == "weighted":
            winners = _weighted_winners(part, threshold, {link for link, share in shares.items() if share >= quorum})
        found: dict[int, dict[Link, float]] = defaultdict(dict)
        for pair, i, j in winners:
            found[pair][i, j] = shares[pair, i, j]
        for number, words in zip(span, stream, strict=False):
            yield Alignment(found[number], pair=words, probabilities=found[number])


def vote(
    pairs: Iterable[SentencePair | Sequence[Sequence[str]]],
    replicates: Sequence[Sequence[Sequence[Collection[Link]]]],
    voting: str = "weighted",
    threshold: float = DICE_THRESHOLD,
    quorum: float = QUORUM,
) -> list[Alignment]:
    """Combine `replicates[r][m][n]`, the links of pair n by aligner m of replicate r, into one alignment a pair.

    The aligners of a replicate, such as its two directions, share one table of Dice weights. Weighted voting drops a
    unit whose mean weight is under `threshold`, or with a link that less than the share `quorum` of the aligners give;
    the paper has neither limit. A link's probability is that share.
    """
    corpus = [pair if isinstance(pair, SentencePair) else SentencePair(pair[0], pair[1]) for pair in pairs]
    if {len(member) for replicate in replicates for member in replicate} != {len(corpus)}:
        raise InputError(f"every aligner must give one alignment for each of the {len(corpus)} pairs")
    packed = [pack(zip(*replicate, strict=True)) for replicate in replicates]
    return list(vote_packed(corpus, packed, voting, threshold, quorum))
