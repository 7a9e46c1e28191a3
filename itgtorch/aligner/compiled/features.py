"""The built-in features of one pair. `aligner/features.py` says what they are."""

from typing import NamedTuple

import numpy as np

from itgtorch._numba.arithmetic import larger, smaller
from itgtorch._numba.compilation import helper
from itgtorch._numba.simd import LANES, count_bits, splat
from itgtorch.aligner.compiled.planes import new_planes, put, soft_log, vector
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

WHOLE = 1 << MAX_LETTERS.bit_length()  # a share of a word's letters is either 1 or under 1 - 1 / WHOLE

# What is known of each cell:  | LINK_PLANES | 4 of spelling | shared sounds | 3 class lifts |
LINKS, LIFT, HMM, MODEL1, DICE = map(
    LINK_PLANES.index, ("word_links", "lift_forward", "hmm_forward", "model1_forward", "dice")
)
SPELLING = len(LINK_PLANES)
SHARED_SOUNDS, CLASS_LIFTS, CELL_FACTS = SPELLING + 4, SPELLING + 5, SPELLING + 8

# What is known of each word:  | WORD_NAMES | 2 features that the refiner adds | what only link features need |
WORD_NAMES = word_feature_names(_EVERY_GROUP)
KNOWN, FREQUENCY, LINKED, TRAITS, COMPANY = map(
    WORD_NAMES.index, ("word_known", "word_frequency", "word_linked", "length", "after_punctuation")
)
PICKS, PICKED, POSITION, RATIO, DISORDER, BIAS = map(
    WORD_NAMES.index, ("hmm_picks", "hmm_picked", "position", "length_ratio", "disorder", "bias")
)
FERTILITY, BEST, WORD_FEATURES = range(len(WORD_NAMES), len(WORD_NAMES) + 3)
MODEL1_TOTAL, SOUNDS, IDEOGRAPHIC, IS_CONTENT, RARITY = range(WORD_FEATURES, WORD_FEATURES + 5)
WORD_FACTS = RARITY + 3  # one for each level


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


class Evidence(NamedTuple):
    """`batch.Batch` as arrays."""

    sides: tuple[WordArrays, WordArrays]
    statistics: np.ndarray
    spelling: np.ndarray
    class_lifts: np.ndarray


@helper(allocates=False)
def describe_words(words: WordArrays, b: int, other_size: int, out: np.ndarray) -> None:
    """Fill in the facts that need no link. The others start at zero."""
    size = words.lengths[b]
    ratio = min(max(np.log(size / other_size), -1.0), 1.0)
    for row in range(WORD_FACTS):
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


@helper()
def _describe_cells(evidence: Evidence, b: int, n: int, m: int) -> np.ndarray:
    (source, target), cells, lifts = evidence.sides, new_planes(CELL_FACTS, n * m), evidence.class_lifts
    for first, planes in ((0, evidence.statistics), (SPELLING, evidence.spelling)):
        for plane in range(len(planes)):
            for i in range(n):
                for j in range(m):
                    cells[first + plane, np.uint64(i * m + j)] = planes[plane, b, i, j]
    for i in range(n):
        ending, previous, sounds = source.classes[0, b, i], source.classes[1, b, i], source.sounds[b, i]
        for j in range(m):
            cell, other = i * m + j, target.classes[0, b, j]
            cells[SHARED_SOUNDS, cell] = count_bits(sounds & target.sounds[b, j])
            cells[CLASS_LIFTS, cell], cells[CLASS_LIFTS + 1, cell] = lifts[ending, other], lifts[previous, other]
            cells[CLASS_LIFTS + 2, cell] = lifts[ending, target.classes[1, b, j]]
    return cells


@helper(allocates=False)
def _sum_by_word(cells: np.ndarray, side: int, size: int, other_size: int, words: np.ndarray) -> tuple[float, float]:
    """Fill in the facts that sum over a word's cells, and return this side's sums for the `overall` features."""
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


@helper()
def link_features(
    evidence: Evidence, b: int, n: int, m: int, source: np.ndarray, target: np.ndarray, out: np.ndarray
) -> None:
    """Fill the first planes of `out`, and the rest of the facts of the `source` and the `target` words."""
    cells, agreement, lift = _describe_cells(evidence, b, n, m), 0.0, 0.0
    for side in range(2):
        sums = _sum_by_word(cells, side, m if side else n, n if side else m, target if side else source)
        agreement, lift = agreement + sums[0] / (n + m), lift + sums[1] / (n + m)
    belief = new_planes(n + 2, m + 2)  # with a margin of zeros
    for i in range(n):
        for j in range(m):
            belief[i + 1, j + 1] = (cells[HMM, i * m + j] + cells[HMM + 1, i * m + j]) / 2

    for i in range(n):
        for j in range(0, m, LANES):
            at = i * m + j
            for way in range(2):
                model1, hmm = vector(cells, MODEL1 + way, at), vector(cells, HMM + way, at)
                total = splat(out, source[MODEL1_TOTAL, i]) if way else larger(vector(target, MODEL1_TOTAL, j), 0.01)
                put(out, OF_MODEL1 + way, at, soft_log(model1, 0.005))
                put(out, OF_MODEL1 + 2 + way, at, model1 / total)
                put(out, OF_HMM + way, at, hmm)
                put(out, OF_HMM + 2 + way, at, soft_log(hmm, 1e-4))
                put(out, OF_HMM + 4 + way, at, soft_log(vector(cells, LIFT + way, at), 0.1))
            put(out, OF_DICE, at, vector(cells, DICE, at))
            for k in range(3):
                links = vector(cells, LINKS + k, at)
                put(out, OF_STEMS + k, at, links / (links + 1))
                put(out, OF_STEMS + 3 + k, at, links * source[RARITY + k, i] * vector(target, RARITY + k, j))
                put(out, OF_SPELLING + 5 + k, at, source[TRAITS + 1 + k, i] * vector(target, TRAITS + 1 + k, j))
                put(out, OF_HABITS + k, at, vector(cells, CLASS_LIFTS + k, at))
            distance = source[POSITION, i] - vector(target, POSITION, j)
            put(out, OF_DISTANCE, at, larger(distance, 0 - distance))
            for k in range(4):
                put(out, OF_SPELLING + k, at, vector(cells, SPELLING + k, at))
            put(out, OF_SPELLING + 4, at, larger(vector(cells, SPELLING + 1, at) * WHOLE - (WHOLE - 1), 0))
            shared = vector(cells, SHARED_SOUNDS, at)
            dice = 2 * shared / larger(source[SOUNDS, i] + vector(target, SOUNDS, j), 1)
            put(out, OF_SOUNDS, at, dice)
            put(out, OF_SOUNDS + 1, at, dice * smaller(shared, 6) / 6)
            ideographs = larger(source[IDEOGRAPHIC, i], vector(target, IDEOGRAPHIC, j))
            unlike = source[IS_CONTENT, i] - vector(target, IS_CONTENT, j)
            put(out, OF_HABITS + 3, at, ideographs)
            put(out, OF_HABITS + 4, at, unlike * unlike)
            put(out, OF_HABITS + 5, at, ideographs * unlike * unlike)
            for k in range(len(AROUND)):
                put(out, OF_NEIGHBOURS + k, at, vector(belief, i + 1 + AROUND[k][0], j + 1 + AROUND[k][1]))
            put(out, OF_OVERALL, at, splat(out, agreement))
            put(out, OF_OVERALL + 1, at, splat(out, lift))
