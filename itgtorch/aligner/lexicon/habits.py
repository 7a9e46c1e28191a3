"""What a word's ending and its neighbours say about its part of speech, which helps where the word itself is rare.

A *function word* is one of the commonest words of its side; any other word, punctuation apart, is a *content word*.
An article never stands before a comma, and a noun often follows a function word: such rates are a word's *company*.
Content words also fall into *classes*, once by their ending and once by the function word before them. Some classes
are linked more often than by chance, as "-ly" is with "-mente", or a word after "of" with a genitive ending.
"""

from typing import NamedTuple

import numpy as np

from itgtorch.aligner.lexicon.links import CERTAIN, WEIGHT_BITS
from itgtorch.aligner.words import TRAITS, WORD, Side

COMPANY = ("after_punctuation", "before_punctuation", "after_function_word", "before_function_word")
MOST_PAIRS = 10_000  # that are counted, since these few parameters need no more
FUNCTION_WORDS, MOST_ENDINGS = 47, 255
LEAST_COUNT = 5  # of a function word, or of an ending that has a class
CONTENT, PUNCTUATION = 0, FUNCTION_WORDS + 1  # roles; a function word's is its rank. A sentence's edge is punctuation.
# Classes:  | 0: no evidence | the role of the word before, from 1 | endings |
FIRST_ENDING = PUNCTUATION + 2


class SideHabits(NamedTuple):
    roles: np.ndarray  # [word of the vocabulary]
    endings: np.ndarray  # the codes of those that have a class, in rising order, and then one that is larger than any
    company: np.ndarray  # [class, and then word of the vocabulary, COMPANY]: the logarithm of its rate over the usual

    def of_types(self, side: Side) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each type's role, its ending's class and its company. An unknown word has the company of its ending."""
        words = side.ids[:, WORD]
        words = words * (words < len(self.roles))
        roles, endings = _roles(self.roles[words], side), _ending_classes(self.endings, side)
        return roles, endings, self.company[np.where(words > 0, len(self.company) - len(self.roles) + words, endings)]


class WordHabits(NamedTuple):
    source: SideHabits
    target: SideHabits
    lifts: np.ndarray  # [source class, target class]: the logarithm of their links over those that chance would give


_NO_ENDINGS = np.array([np.iinfo(np.int64).max])
_UNKNOWN_SIDE = SideHabits(np.zeros(1, np.int64), _NO_ENDINGS, np.zeros((2, len(COMPANY)), np.float32))
NO_HABITS = WordHabits(_UNKNOWN_SIDE, _UNKNOWN_SIDE, np.zeros((FIRST_ENDING, FIRST_ENDING), np.float32))


def _roles(ranks: np.ndarray, side: Side) -> np.ndarray:
    return np.where(side.traits[:, TRAITS.index("punctuation")] > 0, PUNCTUATION, ranks)


def _ending_classes(endings: np.ndarray, side: Side) -> np.ndarray:
    places = endings.searchsorted(side.endings)
    return (FIRST_ENDING + places) * (endings[places] == side.endings)


def _beside(roles: np.ndarray, offsets: np.ndarray, step: int) -> np.ndarray:
    """The role of the token before each (`step` -1) or after it (+1)."""
    padded = np.empty(len(roles) + 2, roles.dtype)
    padded[1:-1] = roles
    padded[offsets + (step > 0)] = PUNCTUATION
    return padded[1 + step :][: len(roles)]


def token_classes(roles: np.ndarray, endings: np.ndarray, side: Side) -> np.ndarray:
    """[2, token]: by its ending, and by the word before it. The arguments are by type."""
    roles = roles[side.tokens]
    return np.array([endings[side.tokens], 1 + _beside(roles, side.offsets, -1)]) * (roles == CONTENT)


def _commonest(values: np.ndarray, most: int) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:most]
    return distinct[order[counts[order] >= LEAST_COUNT]]


def _smoothed_rates(groups: np.ndarray, events: np.ndarray, prior: np.ndarray, strength: float) -> np.ndarray:
    """[group, event], as if each group had `strength` more tokens with the rates of its row of `prior`."""
    sums = np.stack([np.bincount(groups, event, len(prior)) for event in events], 1)
    return (sums + strength * prior) / (np.bincount(groups, minlength=len(prior))[:, None] + strength)


def _learn_side(side: Side, vocabulary_size: int) -> SideHabits:
    words, ranks = side.ids[:, WORD][side.tokens], np.zeros(vocabulary_size, np.int64)
    is_word = side.traits[side.tokens, TRAITS.index("punctuation")] == 0
    function_words = _commonest(words[is_word], FUNCTION_WORDS)
    ranks[function_words] = 1 + np.arange(len(function_words))
    roles = _roles(ranks[side.ids[:, WORD]], side)[side.tokens]
    is_content = roles == CONTENT
    endings = np.append(np.sort(_commonest(side.endings[side.tokens[is_content]], MOST_ENDINGS)), _NO_ENDINGS)
    classes = _ending_classes(endings, side)

    beside = np.stack([_beside(roles, side.offsets, step) for step in (-1, 1)])
    events = np.concatenate([beside == PUNCTUATION, (beside != PUNCTUATION) & (beside != CONTENT)])
    usual = (events.sum(1) + 1) / (len(roles) + 6)
    prior = np.tile(usual, (FIRST_ENDING + len(endings), 1))
    by_class = _smoothed_rates(classes[side.tokens[is_content]], events[:, is_content], prior, 10)
    class_of_word = np.zeros(vocabulary_size, np.int64)
    class_of_word[side.ids[:, WORD]] = classes
    rates = np.concatenate([by_class, _smoothed_rates(words, events, by_class[class_of_word], 5)])
    return SideHabits(ranks, endings, np.log((rates / usual + 0.1) / 1.1).astype(np.float32))


def _log_lifts(links: np.ndarray) -> np.ndarray:
    """One link is taken off each count, and off what chance would give, so that no link confirms itself."""
    chance = links.sum(1, keepdims=True) * links.sum(0) / max(links.sum(), 1)
    return np.log((np.maximum(links - 1, 0) + 1.5) / (chance - 1 + np.exp(-chance) + 1.5))


def learn_habits(source: Side, target: Side, slots: np.ndarray, vocabulary_sizes: tuple[int, int]) -> WordHabits:
    """From pairs spread evenly over the text, whose links are in `slots`."""
    pairs = len(source.offsets) - 1
    sample = np.linspace(0, pairs - 1, min(pairs, MOST_PAIRS)).astype(np.int64)
    slots = target._replace(tokens=slots).chosen(sample).tokens.astype(np.int64)
    source, target = sides = source.chosen(sample), target.chosen(sample)
    habits = [_learn_side(side, size) for side, size in zip(sides, vocabulary_sizes, strict=True)]
    rows, columns = (token_classes(*own.of_types(side)[:2], side) for own, side in zip(habits, sides, strict=True))
    linked = source.offsets[:-1].repeat(np.diff(target.offsets))[:, None] + (slots >> WEIGHT_BITS)

    links = np.zeros([FIRST_ENDING + len(own.endings) - 1 for own in habits])
    np.add.at(links, (rows[:, None, linked], columns[None, :, :, None]), (slots & CERTAIN) / CERTAIN)
    lifts, kinds = np.zeros(links.shape, np.float32), (slice(1, FIRST_ENDING), slice(FIRST_ENDING, None))
    for block in ((kinds[1], kinds[1]), (kinds[0], kinds[1]), (kinds[1], kinds[0])):
        lifts[block] = _log_lifts(links[block])
    return WordHabits(habits[0], habits[1], lifts)
