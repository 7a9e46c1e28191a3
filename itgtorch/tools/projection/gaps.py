"""Choosing the gap between two target words for each placeholder or empty tag, and the spaces around a placeholder.

The model is a log-linear chain over a sentence's placeholders. It reads the links of their neighbours, the marks beside
them, and the holes that they have left in the target, such as empty quotation marks. No feature knows a language.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from unicodedata import category, east_asian_width, normalize

import numpy as np

from itgtorch.tools.projection.sentence import Sentence
from itgtorch.tools.projection.weights import WEIGHTS

QUOTES, OPENING, CLOSING = "\"'`„“”‘’‚«»‹›「」『』", "([{<（【", ")]}>）】,.:;!?…，。：；！？、"
EDGE = ""


class Hole(NamedTuple):
    """Where a placeholder stands in the source: after so many words, and between which pieces of text."""

    boundary: int
    before: str
    after: str


@lru_cache(maxsize=4096)
def _kind(letter: str) -> str:
    """ "a" for a letter or a digit, '"' for any quotation mark, and otherwise the mark itself."""
    letter = normalize("NFKC", letter)[:1].replace("。", ".").replace("、", ",")
    return '"' if letter and letter in QUOTES else "a" if letter and category(letter)[0] in "LMN" else letter


class WordPairs:
    """Which words follow which in the targets. A placeholder likelier stood between two that seldom meet."""

    def __init__(self, sentences: Iterable[tuple[Sequence[str], bool]]) -> None:
        """Each target's words, and whether it lacks a placeholder."""
        self.pairs, self.words = [Counter[tuple[str, str]]() for _ in range(2)], [Counter[str]() for _ in range(2)]
        for words, has_hole in sentences:
            self.pairs[has_hole].update(pairwise([EDGE, *words, EDGE]))
            self.words[has_hole].update([EDGE, *words])
        self.share = (self.words[1].total() + 1) / (self.words[0].total() + self.words[1].total() + 2)

    def features(self, words: Sequence[str]) -> dict[str, list[float]]:
        def lift(whole: int, holed: int) -> float:
            return np.log((max(holed - 1, 0) + 2 * self.share) / (whole + max(holed - 1, 0) + 2) / self.share)

        both = list(pairwise([EDGE, *words, EDGE]))
        seen, total = [self.pairs[0][each] for each in both], self.words[0].total() + 1
        chance = [self.words[0][left] * self.words[0][right] / total for left, right in both]
        lifts = [lift(self.words[0][word], self.words[1][word]) for word in (EDGE, *words, EDGE)]
        return {
            "neighbours_have_met": [min(count, 1) for count in seen],
            "neighbours_often_meet": [np.log1p(count) for count in seen],
            "neighbours_would_meet": [np.log1p(count) for count in chance],
            "pair_goes_with_holes": [lift(self.pairs[0][each], self.pairs[1][each]) for each in both],
            "left_goes_with_holes": lifts[:-1],
            "right_goes_with_holes": lifts[1:],
        }


def gap_features(links: np.ndarray, hole: Hole, target: Sentence, usage: WordPairs) -> dict[str, np.ndarray]:
    """A value of each for each of the target's gaps, from before its first word to after its last."""
    (n, m), k, text = links.shape, hole.boundary, str(target.text)
    near = np.pad(links, 2)

    def linked(source: int, step: int) -> np.ndarray:
        """From the source's word so far from the hole, to the target's word so far from each gap."""
        return near[k + 2 + source - (source > 0), 2 + step - (step > 0) :][: m + 1]

    gaps = np.arange(m + 1)
    offsets = np.arange(n) - k + 0.5
    pull = np.concatenate([[0], ((-np.sign(offsets) * 0.7 ** np.abs(offsets)) @ links).cumsum()])
    crossings = np.concatenate([[0], (-np.sign(offsets) @ links).cumsum()])
    covered = np.pad(links.max(0, initial=0), 1, constant_values=1)
    lefts, rights = [EDGE, *target.words], [*target.words, EDGE]
    spaces = np.array(
        [len(text[end:start]) for end, start in zip([0, *target.ends], [*target.starts, len(text)], strict=True)]
    )
    left, right = np.array([_kind(word[-1:]) for word in lefts]), np.array([_kind(word[:1]) for word in rights])
    before, after = _kind(hole.before.rstrip()[-1:]), _kind(hole.after.lstrip()[:1])
    glued_before, glued_after = bool(hole.before[-1:].strip()), bool(hole.after[:1].strip())
    same_left, same_right = (left == before) & (before not in "a"), (right == after) & (after not in "a")
    first, last, closes = gaps == 0, gaps == m, np.isin(right, [*CLOSING])
    empty_marks = (spaces == 0) & ((left == '"') & (right == '"') | np.isin(left, [*OPENING]) & closes)
    between_words, is_quoted = (left == "a") & (right == "a"), before == after == '"'
    is_small = np.array([word[:1].islower() for word in rights])
    is_capital = np.array([word[:1].isupper() for word in rights])
    short_left, short_right = (np.array([len(w) < 4 and w.islower() for w in words]) for words in (lefts, rights))
    features = {
        "pull": pull - pull.max(),
        "crossings": -np.log1p(crossings.max() - crossings),
        "distance": np.abs(gaps / max(m, 1) - k / max(n, 1)),
        **{f"link {source:+} {step:+}": linked(source, step) for source in (-1, 1) for step in (-2, -1, 1, 2)},
        **{f"link {source:+} {step:+}": linked(source, step) for source in (-2, 2) for step in (-1, 1)},
        "both_neighbours": linked(-1, -1) * linked(1, 1),
        "last_left": linked(-1, -1) * (1 - linked(-1, 1)) * (after != "a"),
        "left_is_a_short_word": linked(-1, -1) * (len(hole.before.split()[-1]) < 4 if before == "a" else 0),
        "within_a_translation": np.minimum(near[:, 1:-2], near[:, 2:-1]).max(0),
        "left_unlinked": 1 - covered[:-1],
        "right_unlinked": 1 - covered[1:],
        "first": first,
        "last": last,
        "first_too": first * (not before),
        "last_too": last * (not after),
        "last_after_a_mark": last * (not after) * (before not in "a") * (left != "a"),
        "same_left": same_left,
        "same_right": same_right,
        "same_both": same_left & same_right,
        "same_left_glued": same_left * glued_before,
        "same_right_glued": same_right * glued_after,
        "glued_as_in_the_source": (spaces == 0) * (glued_before and glued_after),
        "glued_left_to_a_word": (left == "a") * (glued_before and before != "a"),
        "glued_right_to_a_word": (right == "a") * (glued_after and after != "a"),
        "empty_marks": empty_marks,
        "empty_marks_too": empty_marks * is_quoted,
        "wide_space": (spaces > 1) | (first | last) & (spaces > 0),
        "space_before_a_mark": (spaces > 0) & closes,
        "space_after_a_bracket": (spaces > 0) & np.isin(left, [*OPENING, "=", "/"]),
        "space_before_a_hyphen": (spaces > 0) & (right == "-"),
        "mark_first": first & (right != "a") & (right != '"'),
        "mark_last": last & np.isin(left, [*":=#(,/"]),
        "after_a_stop": np.isin(left, [*".!?"]),
        "after_a_quote": (left == '"') & ~empty_marks,
        "before_a_quote": (right == '"') & ~empty_marks,
        "between_words": between_words,
        "within_a_word": between_words & (spaces == 0),
        "between_marks": (left != "a") & (right != "a") & ~first & ~last,
        "before_a_closing_mark": closes & (left == "a"),
        "before_a_small_letter": is_small,
        "before_a_capital": is_capital & ~first,
        "before_a_capital_at_the_start": is_capital & first,
        "after_a_capital": np.append(False, is_capital[:-1]) & (gaps > 1),
        "after_the_first_word": gaps == 1,
        "before_the_last_word": gaps == m - 1,
        "after_a_short_word": short_left,
        "before_a_short_word": short_right,
        "between_short_words": short_left & short_right,
    }
    return {name: np.asarray(values, np.float64) for name, values in (features | usage.features(target.words)).items()}


def step_features(one: Hole, other: Hole, gaps: int) -> dict[str, np.ndarray]:
    """[gap of one placeholder, gap of the next]"""
    steps = np.arange(gaps) - np.arange(gaps)[:, None]
    were_together = one.boundary == other.boundary
    return {
        "back": steps < 0,
        "together_again": (steps == 0) * were_together,
        "together_now": (steps == 0) * (not were_together),
        "as_far_apart": np.log1p(np.abs(steps - (other.boundary - one.boundary))),
    }


def choose_gaps(
    links: np.ndarray,
    holes: Sequence[Hole],
    allowed: np.ndarray,
    in_turn: Sequence[bool],
    target: Sentence,
    usage: WordPairs,
) -> list[int]:
    """The best gap for each hole, of those `allowed` [hole, gap]. The holes that are `in_turn` keep their order."""
    totals, pointers, gaps = np.zeros(allowed.shape[1]), [], allowed.shape[1]
    for place, hole in enumerate(holes):
        if place:
            steps = step_features(holes[place - 1], hole, gaps)
            moves = totals[:, None] + sum(weight * steps[name] for name, weight in WEIGHTS["gap_steps"].items())
            if any(in_turn[:place]) and any(in_turn[place:]):
                moves[steps["back"]] = -np.inf
            totals = moves.max(0)
            pointers.append(moves.argmax(0))
        features = gap_features(links, hole, target, usage)
        totals = (
            totals + sum(weight * features[name] for name, weight in WEIGHTS["gaps"].items()) - 1e6 * ~allowed[place]
        )
    chosen = [int(totals.argmax())]
    for best in reversed(pointers):
        chosen.append(int(best[chosen[-1]]))
    return chosen[::-1]


def wants_spaces(first: Hole, last: Hole, left: str, gap: str, right: str) -> tuple[bool, bool]:
    """Whether placeholders need a space before and after them, in a `gap` between the target's `left` and `right`."""
    before, after = first.before[-1:], last.after[:1]
    kinds = _kind(left[-1:]), _kind(right[:1])
    if not gap and any(letter and east_asian_width(letter) in "WF" for letter in (left[-1:], right[:1])):
        return False, False
    is_opening = left[-1:] in OPENING or (kinds[0] == '"' and (left[-2:-1] in ("", " ") or not gap) and bool(right))
    is_closing = right[:1] in CLOSING or (kinds[1] == '"' and (not right[1:2].strip() or not gap) and bool(left))
    stays_glued = [
        bool(own.strip()) and _kind(own) == kind and not (gap and kind == "a" and _kind(other) == "a")
        for own, other, kind in ((before, after, kinds[0]), (after, before, kinds[1]))
    ]
    is_a_prefix = (right[:1] == "-" and right[1:2].isalpha() and after != " ") or (
        right[:1] == "-" and right[1:2].isupper()
    )
    space_before = bool(left) and not (stays_glued[0] or is_opening)
    space_after = bool(right) and not (stays_glued[1] or is_closing or is_a_prefix)
    if after.isspace() and right and _kind(last.after.lstrip()[:1]) == kinds[1]:
        space_after = True  # the source has a space before that mark too
    return space_before, space_after
