"""Training a lexicon, and computing its statistics for sentence pairs."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from itgtorch.aligner.lexicon import inference
from itgtorch.aligner.lexicon.earlier import Earlier, with_earlier_words
from itgtorch.aligner.lexicon.habits import MOST_PAIRS, WordHabits, learn_habits
from itgtorch.aligner.lexicon.inference import LINK_PLANES, WORD_PLANES, LexiconCounts
from itgtorch.aligner.lexicon.links import fingerprints
from itgtorch.aligner.lexicon.repeats import slots_of_copies
from itgtorch.aligner.lexicon.steps import (
    ONCE,
    as_posteriors,
    first_counts,
    hmm_iterations,
    hmm_round,
    recount,
    slots_of,
    without_repeats,
)
from itgtorch.aligner.shards import ALONE, Shards
from itgtorch.aligner.words import Side, Vocabulary, as_pairs, encode
from itgtorch.corpus.alignment import Alignment, SentencePair

GLOSSARY_WEIGHT = 10  # an entry counts as so many pairs of text


class Text(NamedTuple):
    """Sentence pairs, encoded with a lexicon's vocabularies."""

    source: Side
    target: Side
    types: tuple[list[str], list[str]]  # the words that tokens stand for
    owns: np.ndarray  # where a pair's slots start, or -1 if the lexicon was not trained on it


def _sentences(side: Side, types: list[str]) -> list[list[str]]:
    return [[types[token] for token in tokens.tolist()] for tokens in np.split(side.tokens, side.offsets[1:-1])]


def _appended(old: LexiconCounts, new: LexiconCounts) -> LexiconCounts:
    """`new`, with the slots of the old text before its own."""
    is_weighted = len(old.times) + len(new.times) > 0
    times = [each.times if len(each.times) else np.ones(is_weighted * len(each.slots), np.int32) for each in (old, new)]
    return new._replace(slots=np.concatenate([old.slots, new.slots]), times=np.concatenate(times))


class Teacher(NamedTuple):
    """Realigns a corpus of at most `most` pairs, for a second counting pass."""

    probabilities: Callable[["Lexicon", list[SentencePair]], Sequence[np.ndarray]]
    most: int


@dataclass(frozen=True, eq=False)
class Lexicon:
    """Word translation statistics of one language pair."""

    vocabularies: tuple[Vocabulary, Vocabulary]
    counts: LexiconCounts
    prints: np.ndarray  # the training pairs' fingerprints, in order of value
    starts: np.ndarray  # where each of those pairs' slots start
    habits: WordHabits

    def __len__(self) -> int:
        """The number of distinct pairs that it was trained on."""
        return len(self.prints)

    @classmethod
    def train(
        cls,
        pairs: Iterable[SentencePair | Sequence[Sequence[str]]],
        *,
        gold: Sequence[Alignment] = (),
        weights: Sequence[int] | np.ndarray | None = None,
        teacher: Teacher | None = None,
        agree: bool = True,
        glossary: Sequence[SentencePair] = (),
        base: "Lexicon | None" = None,
        shards: Shards = ALONE,
        progress: bool = False,
    ) -> "Lexicon":
        """Learn from one pass over `pairs`. The result does not depend on the number of threads or processes.

        Empty pairs, duplicates and near-duplicates add nothing to it. `gold` holds the known links of the first pairs.
        `weights` says how often each pair counts; when a pair is scored, all of its weight is left out.
        Without `agree`, only the forward HMM is trained. The pairs of terms in `glossary` count as sure translations.
        The result also holds all the counts of `base`, whose own pairs add nothing a second time.
        """
        vocabularies = (Vocabulary(), Vocabulary()) if base is None else deepcopy(base.vocabularies)
        # Where one side of an entry is a single word, its links are known, and so it goes first with the gold.
        short, long = ([pair for pair in glossary if (min(map(len, pair)) > 1) == is_long] for is_long in (False, True))
        gold = [*(Alignment(np.ndindex(*map(len, pair))) for pair in short), *gold]
        source, target, types = encode(chain(short, as_pairs(pairs), long), vocabularies, grow=True)
        if glossary:
            own = np.ones(len(source.offsets) - 1 - len(glossary)) if weights is None else weights
            weights = np.pad(own, (len(short), len(long)), constant_values=GLOSSARY_WEIGHT)
        kept, near, original = without_repeats(source, target, weights, ONCE if base is None else base.prints)
        if base is not None and not len(kept):
            return base
        copies, text = (source.chosen(near), target.chosen(near)), (source.chosen(kept), target.chosen(kept))
        del source, target
        times = None if weights is None else np.asarray(weights, np.int32)[kept]
        sizes = len(vocabularies[0]), len(vocabularies[1])
        counts = first_counts(*text, times, sizes, shards)
        earlier = Earlier.of(None if base is None else base.counts, counts)
        counts, nearby = counts if base is None else with_earlier_words(counts, base.counts), earlier.within(*text)
        known = slots_of(as_posteriors((gold[index] for index in kept[kept < len(gold)]), *text), text[1])
        rounds = range(hmm_iterations(len(kept)))
        for number in tqdm(rounds, desc="lexicon", unit="round", disable=not progress):
            counts = hmm_round(counts, *text, known, nearby, number == 0, agree, shards)

        def finished(counts: LexiconCounts) -> "Lexicon":
            """A near-duplicate reuses its original's links and weight for leave-one-out."""
            prints = np.concatenate([fingerprints(*text), fingerprints(*copies)])
            starts = np.concatenate([text[1].offsets[:-1], len(counts.slots) + copies[1].offsets[:-1]])
            slots = np.concatenate([counts.slots, slots_of_copies(copies, text, original, counts.slots)])
            times_of_copies = ONCE if times is None else times[original].repeat(np.diff(copies[1].offsets))
            has_habits = base is not None and len(base) >= min(len(kept), MOST_PAIRS)  # from the larger text
            habits = base.habits if base is not None and has_habits else learn_habits(*text, counts.slots, sizes)
            counts = counts._replace(slots=slots, times=np.append(counts.times, times_of_copies))
            if base is not None:
                prints, starts = np.append(base.prints, prints), np.append(base.starts, len(base.counts.slots) + starts)
                counts = _appended(base.counts, counts)
            order = prints.argsort()
            return cls(vocabularies, counts, prints[order], starts[order], habits)

        if teacher is not None and len(kept) > 1 and len(kept) + len(base or ()) <= teacher.most:
            words = list(map(SentencePair, *map(_sentences, text, types)))
            slots = slots_of(teacher.probabilities(finished(counts), words), text[1])
            slots[: len(known)] = known
            counts = recount(counts, *text, slots, earlier)
        elif base is not None:
            counts = recount(counts, *text, counts.slots, earlier)
        return finished(counts)

    def encode(self, pairs: Iterable[SentencePair]) -> Text:
        source, target, types = encode(pairs, self.vocabularies)
        prints = fingerprints(source, target)
        places = np.searchsorted(self.prints, prints)
        seen = places < len(self.prints)
        seen[seen] = self.prints[places[seen]] == prints[seen]
        owns = np.full(len(prints), -1)
        owns[seen] = self.starts[places[seen]]
        return Text(source, target, types, owns)

    def describe(self, text: Text, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """LINK_PLANES [plane, pair, source, target] and each side's WORD_PLANES of some pairs, padded with zeros."""
        rows, columns = text.source.longest(pairs), text.target.longest(pairs)
        out = (
            np.zeros((len(LINK_PLANES), len(pairs), rows, columns), np.float32),
            np.zeros((len(WORD_PLANES), len(pairs), rows), np.float32),
            np.zeros((len(WORD_PLANES), len(pairs), columns), np.float32),
        )
        inference.describe(self.counts, text.source, text.target, pairs, text.owns, out)
        return out

    def posteriors(self, pairs: Iterable[SentencePair | Sequence[Sequence[str]]]) -> list[np.ndarray]:
        """For each pair, the HMMs' link posteriors [2, source, target].

        In the first, the forward model, a target word has at most one source word; in the second the reverse.
        A pair that cannot be aligned gets an array with no cells.
        """
        text = self.encode(as_pairs(pairs))
        first = LINK_PLANES.index("hmm_forward")
        return [self.describe(text, np.array([pair]))[0][first : first + 2, 0].copy() for pair in range(len(text.owns))]
