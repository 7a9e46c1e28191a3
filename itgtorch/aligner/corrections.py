"""Counting a user's corrected links into a lexicon.

The links that a lexicon found itself are left out when their own pair is scored. Corrected links are not, so they also
mend the pair that they were given for, whether or not the lexicon had seen it.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from itgtorch.aligner.aligner import Aligner, lexicon_for
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.shards import ALONE, Shards
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.counts import pair_of

CORRECTION_WEIGHT = 5  # a corrected pair counts as so many pairs of text


def _fingerprint(links: Alignment) -> int:
    """Of the words and the links together, so that it is never the fingerprint of a pair that is scored."""
    text = repr([*map(list, pair_of(links)), list(links)])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)


def with_corrections(lexicon: Lexicon, corrected: Iterable[Alignment]) -> Lexicon:
    """`lexicon` with the counts of these alignments' sure links. One that it has counted already adds nothing."""
    given = {_fingerprint(links): links for links in corrected}
    prints = np.array(list(given), np.int64)
    prints = prints[~np.isin(prints, lexicon.prints)]
    if not len(prints):
        return lexicon
    gold = [given[each] for each in prints.tolist()]
    # Training passes over the pairs that its base knows, so it is given a base that knows none.
    base = replace(lexicon, prints=lexicon.prints[:0], starts=lexicon.starts[:0])
    trained = Lexicon.train(map(pair_of, gold), gold=gold, weights=[CORRECTION_WEIGHT] * len(gold), base=base)
    starts, prints = np.append(lexicon.starts, np.full(len(prints), -1)), np.append(lexicon.prints, prints)
    order = prints.argsort()
    counts = trained.counts._replace(slots=lexicon.counts.slots, times=lexicon.counts.times)
    return replace(
        lexicon, vocabularies=trained.vocabularies, counts=counts, prints=prints[order], starts=starts[order]
    )


def updated_lexicon(
    aligner: Aligner, pairs: Iterable[SentencePair], corrected: Mapping[int, Alignment], shards: Shards = ALONE
) -> Lexicon:
    """The aligner's lexicon with `pairs` added. `corrected` has the links of some of them, by their index."""
    if aligner.lexicon is not None:
        pairs = (pair for index, pair in enumerate(pairs) if index not in corrected)
    return with_corrections(lexicon_for(aligner, pairs, base=aligner.lexicon, shards=shards), corrected.values())
