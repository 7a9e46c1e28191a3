"""Links to train on where there is no gold: a model's own, as far as it is sure of them.

A link that it doubts is marked as possible. The loss sums over such links through the chart, so the grammar and the
sure links around them decide.
"""

import random
from collections.abc import Iterable

from itgtorch.aligner.aligner import Aligner
from itgtorch.aligner.words import alignable
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.errors import InputError

SURE, POSSIBLE = 0.7, 0.35  # a link is marked so over these shares of the teacher's threshold
LONGEST = 60  # words a side


def self_labelled(teacher: Aligner, text: Iterable[SentencePair], count: int) -> list[Alignment]:
    """Up to `count` distinct pairs of `text`, the same ones in every run, with the teacher's links."""
    usable = (pair for pair in text if alignable(pair) and max(map(len, pair)) <= LONGEST)
    rng, seen, chosen = random.Random(0), set(), list[SentencePair]()
    for pair in usable:  # a reservoir sample
        if (key := hash((*pair.source, None, *pair.target))) not in seen:
            seen.add(key)
            if len(chosen) < count:
                chosen.append(pair)
            elif (place := rng.randrange(len(seen))) < count:
                chosen[place] = pair
    if not chosen:
        raise InputError(f"--data.text has no pair of at most {LONGEST} words a side to train on")
    labelled, threshold = [], teacher.model.settings.threshold
    for links in teacher.learn(text).align(chosen, decode="posterior", threshold=POSSIBLE * threshold):
        sure = [link for link, probability in (links.probabilities or {}).items() if probability > SURE * threshold]
        labelled.append(Alignment(sure, possible=links, pair=links.pair))
    return labelled
