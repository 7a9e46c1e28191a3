"""The best that a network holds for a known reference, and how likely a path is to come close to it."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from itgtorch.edit.lattice import INSERT, LINK, SWAP, lattice_problem
from itgtorch.edit.search import EFFORT, fewest_edits
from itgtorch.errors import InputError
from itgtorch.tools.combination.network import ConfusionNetwork, Edge, Phrase
from itgtorch.tools.combination.surface import words_of

ORDER = 4  # BLEU's longest n-gram

Text = str | Sequence[str]  # a string is split and lower-cased as the systems' text was


class EditOracle(NamedTuple):
    text: str
    words: Phrase
    edits: int
    exact: bool


class BleuOracle(NamedTuple):
    text: str
    words: Phrase
    bleu: float  # of the sentence, in per cent, with 1 added to the counts of 2-, 3- and 4-grams


class SignTest(NamedTuple):
    lower: int  # segments where the first list is lower
    higher: int
    ties: int
    p_value: float


def invwer_oracle(
    network: ConfusionNetwork, reference: Text, *more_references: Text, effort: float = EFFORT
) -> EditOracle:
    """The path of minimum invWER, found by parsing the network against each reference."""
    edges = network.edges()
    between: dict[tuple[int, int], list[Edge]] = defaultdict(list)  # likeliest first
    for edge in edges:
        between[edge.tail, edge.head].append(edge)
    found = []
    for wanted in map(words_of, (reference, *more_references)):
        problem = lattice_problem([edge[:3] for edge in edges], wanted)
        derivation = fewest_edits(problem, effort)
        path = []
        for kind, index, _, _, u in derivation.steps.tolist():
            if kind in (INSERT, SWAP):
                continue
            offered = [edge.word for edge in between[problem.tail[index], problem.head[index]]]
            ideal = wanted[u] if kind == LINK else None
            path.append((index, ideal if ideal in offered else next(filter(None, offered))))
        found.append((derivation, tuple(word for _, word in sorted(path) if word)))
    best, words = min(found, key=lambda each: each[0].edits)
    return EditOracle(network.restore(words), words, best.edits, best.edits == min(each.floor for each, _ in found))


class _Partial(NamedTuple):
    """The start of a path, with its clipped n-gram matches."""

    words: Phrase
    context: Phrase  # its longest ending, of under ORDER words, that a reference holds
    matches: tuple[int, ...]
    used: int  # a bit for each n-gram of the references that it has claimed


def _ngram_bits(references: Sequence[Phrase]) -> dict[Phrase, int]:
    """For each n-gram, as many bits of its own as it has occurrences in any one reference."""
    most: Counter[Phrase] = Counter()
    for words in references:
        most |= Counter(words[i : i + n] for n in range(1, ORDER + 1) for i in range(len(words) - n + 1))
    bits, shift = {}, 0
    for ngram, count in most.items():
        bits[ngram], shift = ((1 << count) - 1) << shift, shift + count
    return bits


def _extended(partial: _Partial, phrase: Phrase, bits: dict[Phrase, int]) -> _Partial:
    context, matches, used = partial.context, list(partial.matches), partial.used
    for word in phrase:
        recent, context = (*context, word), ()
        for n in range(1, len(recent) + 1):
            if recent[-n:] not in bits:
                break
            context = recent[-min(n, ORDER - 1) :]
            if free := bits[recent[-n:]] & ~used:
                used |= free & -free
                matches[n - 1] += 1
    return _Partial(partial.words + phrase, context, tuple(matches), used)


def _promise(partial: _Partial) -> int:
    return math.prod(count + 1 for count in partial.matches)


def _sentence_bleu(partial: _Partial, references: Sequence[Phrase]) -> float:
    length = len(partial.words)
    if not partial.matches[0]:
        return 0.0
    precisions = [(count + (n > 0)) / (max(length - n, 0) + (n > 0)) for n, count in enumerate(partial.matches)]
    closest = min(map(len, references), key=lambda each: (abs(each - length), each))
    return 100 * math.exp(min(1 - closest / length, 0)) * math.prod(precisions) ** (1 / ORDER)


def bleu_oracle(network: ConfusionNetwork, reference: Text, *more_references: Text, beam: int = 4) -> BleuOracle:
    """A path of high sentence BLEU, by dynamic programming over n-gram contexts after Dreyer et al. (2007).

    Clipped counts make the exact problem intractable. For each length, this keeps the best path into each of `beam`
    contexts; a path's BLEU is true, but a better one may exist.
    """
    if beam < 1:
        raise InputError(f"beam must be at least 1, not {beam}")
    references = [words_of(each) for each in (reference, *more_references)]
    bits = _ngram_bits(references)
    partials = [_Partial((), (), (0,) * ORDER, 0)]
    for slot in network.slots:
        # Phrases that match nothing differ only in length, so the likeliest of each length stands for them all.
        phrases = {tuple((word,) in bits and word for word in arc.words): arc.words for arc in reversed(slot)}
        by_length: dict[int, list[_Partial]] = defaultdict(list)
        for partial in partials:
            for phrase in phrases.values():
                by_length[len(partial.words) + len(phrase)].append(
                    _extended(partial, phrase, bits) if phrase else partial
                )
        partials = []
        for rivals in by_length.values():
            kept: dict[Phrase, _Partial] = {}
            for rival in sorted(rivals, key=_promise, reverse=True):
                if len(kept) < beam:
                    kept.setdefault(rival.context, rival)
            partials += kept.values()
    best = max(partials, key=lambda partial: _sentence_bleu(partial, references))
    return BleuOracle(network.restore(best.words), best.words, _sentence_bleu(best, references))


def probability_within(network: ConfusionNetwork, words: Text, edits: int) -> list[float]:
    """For x from 0 to `edits`, the probability that a random path is within x Levenshtein edits of `words`.

    It is exact: the network is composed with the determinised Levenshtein automaton of `words`. In a state, bit j
    of entry x says that what has been read is within x edits of the first j words.
    """
    if edits < 0:
        raise InputError(f"edits must be 0 or more, not {edits}")
    wanted = words_of(words)
    places: dict[str, int] = defaultdict(int)
    for j, word in enumerate(wanted):
        places[word] |= 2 << j
    inside = (2 << len(wanted)) - 1

    def read(state: tuple[int, ...], word: str) -> tuple[int, ...]:
        after = [state[0] << 1 & places[word]]
        for x in range(1, edits + 1):
            after.append((state[x] << 1 & places[word] | state[x - 1] | (state[x - 1] | after[-1]) << 1) & inside)
        return tuple(after)

    masses = {tuple((2 << x) - 1 & inside for x in range(edits + 1)): 1.0}
    for slot in network.slots:
        following: dict[tuple[int, ...], float] = defaultdict(float)
        for start, mass in masses.items():
            for arc in slot:
                if (state := reduce(read, arc.words, start))[-1]:
                    following[state] += mass * arc.probability
        masses = following
    return [math.fsum(mass for state, mass in masses.items() if state[x] >> len(wanted)) for x in range(edits + 1)]


def sign_test(first: Sequence[float], second: Sequence[float]) -> SignTest:
    """Fisher's two-sided sign test on paired segment scores. Ties are left out."""
    from scipy.stats import binomtest

    if len(first) != len(second):
        raise InputError(f"a sign test needs pairs, not {len(first)} scores and {len(second)}")
    lower, higher = (
        sum(bool(a < b) for a, b in zip(*sides, strict=True)) for sides in ((first, second), (second, first))
    )
    p_value = float(binomtest(lower, lower + higher).pvalue) if lower + higher else 1.0
    return SignTest(lower, higher, len(first) - lower - higher, p_value)
