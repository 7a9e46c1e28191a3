"""Made-up faults in real translations, to which the weights of `clean` are fitted beside people's verdicts."""

import random
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks import datasets
from benchmarks.tico import tico_text
from itgtorch import SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.tools.cleaning.reasons import FAULTS
from itgtorch.tools.cleaning.text import judged_pair

Text = list[SentencePair]

# Each with the corpus that its pairs in a wrong language come from.
CORPORA = {"id": "tl", "zh": "hi", "hi": "bn", "ar": "fa", "cdt-da-it": "cdt-da-es", "cdt-da-en": "cdt-da-de"}
SIZES, SPOILED_SHARE = (1000, 300, 80, 25), 0.25


def _part(words: Sequence[str], rng: random.Random) -> int:
    return max(round(len(words) * rng.uniform(0.35, 0.65)), 1)


def _spoiled(kind: str, pair: SentencePair, other: SentencePair, rng: random.Random) -> SentencePair:
    """The fault is in the target. `other` is another pair of the corpus."""
    source, target = list(pair.source), list(pair.target)
    if kind == "unrelated":
        target = list(other.target)
    elif kind == "cut short":
        kept = _part(target, rng)
        target = target[:kept] if rng.random() < 0.8 else target[-kept:]
    elif kind == "extra text":
        target = [*target, *other.target] if rng.random() < 0.75 else [*other.target, *target]
    elif kind == "shuffled":
        rng.shuffle(target)
    elif kind == "partial copy":
        share = rng.uniform(0.35, 0.65)
        i, j = round(len(source) * share), round(len(target) * share)
        target = [*target[:j], *source[i:]] if rng.random() < 0.5 else [*source[:i], *target[j:]]
    elif kind == "different numbers":
        if shared := [j for j, word in enumerate(target) if re.fullmatch(r"[1-9]\d*", word) and word in source]:
            j = rng.choice(shared)
            target[j] = str(int(target[j]) * rng.choice((1, 10)) + rng.randint(1, 9))
    elif kind == "swapped":
        source, target = target, source
    return SentencePair(source, target)


def spoil(text: Text, foreign: Text, share: float, rng: random.Random) -> tuple[Text, list[str | None]]:
    """The text with a `share` of its pairs spoiled, and each pair's kind of fault.

    `foreign` has the same source language and another target language. An unrelated sentence is often a neighbour.
    """
    noisy, kinds = list(text), list[str | None]([None] * len(text))
    waiting = rng.sample(range(len(text)), len(text))
    for turn in range(round(share * len(text))):
        kind = FAULTS[turn % len(FAULTS)]
        for place in waiting[:100]:  # most pairs have no number to change
            other = text[place - 1] if rng.random() < 0.4 else rng.choice(text)
            if kind == "wrong language":
                pair = rng.choice(foreign)
            elif rng.random() < 0.5:
                pair = _spoiled(kind, text[place], other, rng)
            else:
                pair = _spoiled(kind, text[place].transposed(), other.transposed(), rng).transposed()
            if [*map(list, pair)] != [*map(list, text[place])]:
                noisy[place], kinds[place] = pair, kind
                waiting.remove(place)
                break
    return noisy, kinds


def spoiled_corpora(data: Path) -> Iterator[tuple[Text, list[str | None]]]:
    """Freely licensed text in several languages, in corpora of several sizes, since small ones have weak lexicons."""

    def read(name: str) -> Text:
        if name.startswith("cdt"):
            return [judged_pair(*pair) for pair in datasets.pairs_of(read_gold(data / f"free-gold/{name}.tsv"))]
        return [pair for pair in tico_text(data, name) if all(pair)]

    for name, third in CORPORA.items():
        rng, text, foreign = random.Random(name), read(name), read(third)
        for size in SIZES:
            start = rng.randrange(len(text) - size)
            yield spoil(text[start : start + size], foreign, SPOILED_SHARE, rng)
