"""The built-in features of one pair. `aligner/features.py` says what they are."""

from typing import Any, NamedTuple

import numpy as np

from itgtorch._numba.arithmetic import larger, smaller
from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, count_bits, splat
from itgtorch.aligner.compiled.planes import empty_planes, put, soft_log, vector, zero_planes
from itgtorch.aligner.features import AROUND, BUILT_IN, word_feature_names
from itgtorch.aligner.lexicon.habits import CONTENT
from itgtorch.aligner.lexicon.inference import LINK_PLANES
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.words import MAX_LETTERS

GROUPS = ("model1", "hmm", "dice", "stems", "distance", "spelling", "sounds", "habits", "neighbours", "overall")
_EVERY_GROUP = Settings(features=GROUPS)

# The link features' rows, and the first of each group's.
LINK_NAMES = [name for group in GROUPS for name in BUILT_IN[group](_EVERY_GROUP).names]
OF_MODEL1, OF_HMM, OF_DICE, OF_STEMS, OF_DISTANCE, OF_SPELLING, OF_SOUNDS, OF_HABITS, OF_NEIGHBOURS, OF_OVERALL = (
    LINK_NAMES.index(BUILT_IN[group](_EVERY_GROUP).names[0]) for group in GROUPS
)
LINK_FEATURES = len(LINK_NAMES)

WHOLE = 1 << MAX_LETTERS.bit_length()  # a share of a word's letters is either 1 or under 1 - 1 / WHOLE

# The values of a cell: | LINK_PLANES | 4 of spelling | shared sounds | 3 class lifts |
LINKS, LIFT, HMM, MODEL1, DICE = map(
    LINK_PLANES.index, ("word_links", "lift_forward", "hmm_forward", "model1_forward", "dice")
)
SPELLING = len(LINK_PLANES)
SHARED_SOUNDS, CLASS_LIFTS, CELL_VALUES = SPELLING + 4, SPELLING + 5, SPELLING + 8

# The values of a word: | WORD_NAMES | 2 features that the refiner adds | what only link features need |
WORD_NAMES = word_feature_names(_EVERY_GROUP)
KNOWN, FREQUENCY, LINKED, TRAITS, COMPANY = map(
    WORD_NAMES.index, ("word_known", "word_frequency", "word_linked", "length", "after_punctuation")
)
PICKS, PICKED, POSITION, RATIO, DISORDER, BIAS = map(
    WORD_NAMES.index, ("hmm_picks", "hmm_picked", "position", "length_ratio", "disorder", "bias")
)
FERTILITY, BEST, WORD_FEATURES = range(len(WORD_NAMES), len(WORD_NAMES) + 3)
MODEL1_TOTAL, SOUNDS, IDEOGRAPHIC, IS_CONTENT, RARITY = range(WORD_FEATURES, WORD_FEATURES + 5)
OVERALL = RARITY + 3  # RARITY has a row for each level. The source words hold the pair's two `overall` features.
WORD_VALUES = OVERALL + 2
READ_BY_LINKS = (*range(TRAITS + 1, TRAITS + 4), POSITION, *range(MODEL1_TOTAL, WORD_VALUES))


class WordArrays(NamedTuple):
    """`batch.Words` as arrays."""

    lengths: np.ndarray
    counts: np.ndarray
    traits: np.ndarray
    ideographic: np.ndarray
    sounds: np.ndarray
    company: np.ndarray
    roles: np.ndarray
    classes: np.ndarray
    frequent: np.ndarray
    tokens: int
    disorder: float


class BatchArrays(NamedTuple):
    """`batch.Batch` as arrays."""

    sides: tuple[WordArrays, WordArrays]
    statistics: np.ndarray
    spelling: np.ndarray
    class_lifts: np.ndarray
    extra: np.ndarray  # [plane, batch, source, target]: the features that the kernels lack, which torch has computed


@helper(allocates=False)
def describe_words(words: WordArrays, b: int, other_size: int, out: np.ndarray) -> None:
    """Fill in the values that need no link. The others start at zero."""
    size = words.lengths[b]
    ratio = min(max(np.log(size / other_size), -1.0), 1.0)
    for row in range(WORD_VALUES):
        for word in range(0, size + 1, LANES):
            put(out, row, word, splat(out, 0))
    for word in range(size):
        for level in range(3):
            seen, linked = words.counts[level, b, word], words.counts[3 + level, b, word]
            out[KNOWN + level, word] = seen / (seen + 3)
            out[FREQUENCY + level, word] = seen / (words.tokens + 1000)
            out[LINKED + level, word] = min((linked + 0.5) / (seen + 1), 2.0)
            out[RARITY + level, word] = 1 / np.sqrt(seen + 1)
        for row in range(4):
            out[TRAITS + row, word], out[COMPANY + row, word] = words.traits[row, b, word], words.company[row, b, word]
        out[POSITION, word], out[RATIO, word] = (word + 0.5) / size, ratio
        out[DISORDER, word], out[BIAS, word] = 4 * words.disorder - 1, 1
        out[SOUNDS, word], out[IDEOGRAPHIC, word] = count_bits(words.sounds[b, word]), words.ideographic[b, word]
        out[IS_CONTENT, word] = words.roles[b, word] == CONTENT
    for row in range(FREQUENCY, FREQUENCY + 3):
        for word in range(0, size, LANES):
            put(out, row, word, soft_log(vector(out, row, word), 2e-4))


@helper(allocates=False, inline=True)
def _compare_words(batch: BatchArrays, pair: int, row: int, column: int, cells: np.ndarray, place: int) -> None:
    """Fill in a cell's shared sounds and class lifts."""
    (source, target), lifts = batch.sides, batch.class_lifts
    b, i, j, cell = np.uint64(pair), np.uint64(row), np.uint64(column), np.uint64(place)
    ending, previous = np.uint64(source.classes[0, b, i]), np.uint64(source.classes[1, b, i])
    other_ending, other_previous = np.uint64(target.classes[0, b, j]), np.uint64(target.classes[1, b, j])
    cells[SHARED_SOUNDS, cell] = count_bits(source.sounds[b, i] & target.sounds[b, j])
    cells[CLASS_LIFTS, cell] = lifts[ending, other_ending]
    cells[CLASS_LIFTS + 1, cell] = lifts[previous, other_ending]
    cells[CLASS_LIFTS + 2, cell] = lifts[ending, other_previous]


@helper(allocates=False)
def _describe_cells(batch: BatchArrays, b: int, n: int, m: int, cells: np.ndarray) -> None:
    for first, planes in ((0, batch.statistics), (SPELLING, batch.spelling)):
        for plane in range(len(planes)):
            for i in range(n):
                for j in range(m):
                    cells[first + plane, np.uint64(i * m + j)] = planes[plane, b, i, j]
    for i in range(n):
        for j in range(m):
            _compare_words(batch, b, i, j, cells, i * m + j)


@helper(allocates=False)
def _sum_by_word(cells: np.ndarray, side: int, size: int, other_size: int, words: np.ndarray) -> tuple[float, float]:
    """Fill in the values that sum over a word's cells, and return this side's sums for the `overall` features."""
    step, other_step = (1, size) if side else (other_size, 1)
    total_agreement = total_lift = 0.0
    for word in range(size):
        picks = picked = model1 = agreement = lift = np.float32(0)
        for other in range(other_size):
            cell = np.uint64(word * step + other * other_step)
            own, theirs = cells[HMM + 1 - side, cell], cells[HMM + side, cell]
            picks, picked, model1 = picks + own, picked + theirs, model1 + cells[MODEL1 + 1 - side, cell]
            agreement = max(agreement, own * theirs)
            lift = max(lift, min(cells[LIFT, cell], cells[LIFT + 1, cell]))
        words[PICKS, word], words[PICKED, word] = min(picks, 3.0), min(picked, 3.0)
        words[MODEL1_TOTAL, word] = model1 + 0.01
        total_agreement, total_lift = total_agreement + np.float64(agreement), total_lift + 0.2 * np.log(lift + 1)
    return total_agreement, total_lift


@helper(allocates=False, inline=True)
def _of_source(source: np.ndarray, row: int, i: int, gathered: bool) -> Any:
    return vector(source, row, i) if gathered else splat(source, source[row, i])


@helper(allocates=False)
def _features_of_a_vector(
    cells: np.ndarray, at: int, source: np.ndarray, i: int, target: np.ndarray, j: int, gathered: bool, out: np.ndarray
) -> None:
    """All the link features but the neighbours', of the cells from column `at` on.

    Their target words are those from column j on. They share source word i, unless its planes were `gathered` by cell.
    """
    for way in range(2):
        model1, hmm = vector(cells, MODEL1 + way, at), vector(cells, HMM + way, at)
        total = _of_source(source, MODEL1_TOTAL, i, gathered) if way else larger(vector(target, MODEL1_TOTAL, j), 0.01)
        put(out, OF_MODEL1 + way, at, soft_log(model1, 0.005))
        put(out, OF_MODEL1 + 2 + way, at, model1 / total)
        put(out, OF_HMM + way, at, hmm)
        put(out, OF_HMM + 2 + way, at, soft_log(hmm, 1e-4))
        put(out, OF_HMM + 4 + way, at, soft_log(vector(cells, LIFT + way, at), 0.1))
    put(out, OF_DICE, at, vector(cells, DICE, at))
    for k in range(3):
        links = vector(cells, LINKS + k, at)
        put(out, OF_STEMS + k, at, links / (links + 1))
        put(
            out,
            OF_STEMS + 3 + k,
            at,
            links * _of_source(source, RARITY + k, i, gathered) * vector(target, RARITY + k, j),
        )
        put(
            out,
            OF_SPELLING + 5 + k,
            at,
            _of_source(source, TRAITS + 1 + k, i, gathered) * vector(target, TRAITS + 1 + k, j),
        )
        put(out, OF_HABITS + k, at, vector(cells, CLASS_LIFTS + k, at))
    distance = _of_source(source, POSITION, i, gathered) - vector(target, POSITION, j)
    put(out, OF_DISTANCE, at, larger(distance, 0 - distance))
    for k in range(4):
        put(out, OF_SPELLING + k, at, vector(cells, SPELLING + k, at))
    put(out, OF_SPELLING + 4, at, larger(vector(cells, SPELLING + 1, at) * WHOLE - (WHOLE - 1), 0))
    shared = vector(cells, SHARED_SOUNDS, at)
    dice = 2 * shared / larger(_of_source(source, SOUNDS, i, gathered) + vector(target, SOUNDS, j), 1)
    put(out, OF_SOUNDS, at, dice)
    put(out, OF_SOUNDS + 1, at, dice * smaller(shared, 6) / 6)
    ideographs = larger(_of_source(source, IDEOGRAPHIC, i, gathered), vector(target, IDEOGRAPHIC, j))
    unlike = _of_source(source, IS_CONTENT, i, gathered) - vector(target, IS_CONTENT, j)
    put(out, OF_HABITS + 3, at, ideographs)
    put(out, OF_HABITS + 4, at, unlike * unlike)
    put(out, OF_HABITS + 5, at, ideographs * unlike * unlike)
    for k in range(2):
        put(out, OF_OVERALL + k, at, _of_source(source, OVERALL + k, i, gathered))


@helper()
def features_of_all_cells(
    batch: BatchArrays, b: int, n: int, m: int, source: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """The planes of a pair's link features. Also fills in the rest of the `source` and the `target` words' values."""
    cells, out = empty_planes(CELL_VALUES, n * m), empty_planes(LINK_FEATURES + len(batch.extra), n * m)
    _describe_cells(batch, b, n, m, cells)
    agreement = lift = 0.0
    for side in range(2):
        sums = _sum_by_word(cells, side, m if side else n, n if side else m, target if side else source)
        agreement, lift = agreement + sums[0] / (n + m), lift + sums[1] / (n + m)
    posteriors = zero_planes(n + 2, m + 2)  # the mean of the HMMs', with a margin
    for i in range(n):
        source[OVERALL, i], source[OVERALL + 1, i] = agreement, lift
        for j in range(m):
            cell = np.uint64(i * m + j)
            posteriors[i + 1, j + 1] = (cells[HMM, cell] + cells[HMM + 1, cell]) / 2
    for i in range(n):
        for j in range(0, m, LANES):
            _features_of_a_vector(cells, i * m + j, source, i, target, j, np.bool_(False), out)
            for k in range(len(AROUND)):
                put(out, OF_NEIGHBOURS + k, i * m + j, vector(posteriors, i + 1 + AROUND[k][0], j + 1 + AROUND[k][1]))
        for plane in range(len(batch.extra)):
            for j in range(m):
                out[LINK_FEATURES + plane, i * m + j] = batch.extra[plane, b, i, j]
    return out


@helper(allocates=False)
def _gather_cells(batch: BatchArrays, b: int, chosen: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Fill in the `chosen` cells' values, and those of their features that are only copied."""
    n, m, statistics = batch.sides[0].lengths[b], batch.sides[1].lengths[b], batch.statistics
    for first, planes, to in (
        (0, statistics, cells),
        (SPELLING, batch.spelling, cells),
        (LINK_FEATURES, batch.extra, out),
    ):
        for plane in range(len(planes)):
            for own in range(len(chosen)):
                to[first + plane, own] = planes[plane, b, np.uint64(chosen[own, 0]), np.uint64(chosen[own, 1])]
    for own in range(len(chosen)):
        _compare_words(batch, b, chosen[own, 0], chosen[own, 1], cells, own)
        for k in range(len(AROUND)):
            i, j = chosen[own, 0] + AROUND[k][0], chosen[own, 1] + AROUND[k][1]
            is_inside = 0 <= i < n and 0 <= j < m
            out[OF_NEIGHBOURS + k, own] = (
                (statistics[HMM, b, i, j] + statistics[HMM + 1, b, i, j]) / 2 if is_inside else 0.0
            )


@helper()
def features_of_some_cells(
    batch: BatchArrays, b: int, chosen: np.ndarray, source: np.ndarray, target: np.ndarray, out: np.ndarray
) -> None:
    """Fill the first planes of `out` with the link features of the `chosen` [cell, side].

    Computing these few again takes less time than keeping those of all cells in memory while the chart runs.
    """
    count = len(chosen)
    cells, sources, targets = (
        empty_planes(CELL_VALUES, count),
        empty_planes(WORD_VALUES, count),
        empty_planes(WORD_VALUES, count),
    )
    _gather_cells(batch, b, chosen, cells, out)
    for row in READ_BY_LINKS:
        for own in range(count):
            sources[row, own] = source[row, np.uint64(chosen[own, 0])]
            targets[row, own] = target[row, np.uint64(chosen[own, 1])]
    for at in range(0, count, LANES):
        _features_of_a_vector(cells, at, sources, at, targets, at, np.bool_(True), out)
