"""Real distant languages for the shipped weights: the text of TICO-19, with model-labelled links."""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from anyascii import anyascii

from benchmarks.distant import Example, Language
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.output import open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.training.self_labelling import self_labelled

# How many pairs are labelled. mBERT knows too little of the other languages, or they are much like one of these.
PAIRS = {"zh": 1600, "ar": 1000, "hi": 900, "fa": 700, "bn": 600, "ta": 600, "id": 600, "tl": 600, "ru": 600}
LONGEST = 45  # words a side
HEAD_FINAL = ("hi", "bn", "ta", "fa")
IN_MORPHEMES = Language(split=0.45, script="ideographs")


def tico_text(data: Path, language: str) -> list[SentencePair]:
    records = Corpus(data / f"tico/en-{language}.tsv.xz", columns=(1, 2)).records()
    pairs = ([tokenize(record[side], by_dictionary=True)[0] for side in ("source", "target")] for record in records)
    return [SentencePair(*pair) for pair in pairs]


def label_tico(
    data: Path, teacher: Callable[[str], Aligner], work: Path, longest: int = LONGEST
) -> dict[str, list[Alignment]]:
    """`teacher` gives the model that labels a language. The links are kept in `work`."""
    work.mkdir(parents=True, exist_ok=True)
    for language, count in PAIRS.items():
        if not (path := work / f"tico-{language}.jsonl").exists():
            text = [pair for pair in tico_text(data, language) if max(map(len, pair)) <= longest]
            labelled = self_labelled(teacher(language), text, count)
            with open_output(path) as output:
                output.writelines(f"{format_json(each)}\n" for each in labelled)
    return {language: read_gold(work / f"tico-{language}.jsonl", base=0) for language in PAIRS}


def _respelt(links: Alignment, pieces: list[list[str]]) -> Alignment:
    """With each target word replaced by some pieces, which share its links."""
    owners = [j for j, own in enumerate(pieces) for _ in own]
    sure, possible = (
        [(i, k) for i, j in some for k, owner in enumerate(owners) if owner == j] for some in (links, links.possible)
    )
    return Alignment(sure, possible=possible, pair=SentencePair(links.pair.source, [p for own in pieces for p in own]))


def tico_views(labelled: dict[str, list[Alignment]], rng: random.Random) -> Iterator[list[Example]]:
    """Each language as it is, Chinese also by characters, and the head-final ones also cut into made-up morphemes."""
    for language, gold in labelled.items():
        for _ in range(2 if language in ("zh", "ar") else 1):
            yield [Example(each, each.pair) for each in gold]
        if language == "zh":
            split = [_respelt(each, [tokenize(word)[0] for word in each.pair.target]) for each in gold]
            yield [Example(each, each.pair) for each in split]
        if language in HEAD_FINAL:
            latin = [_respelt(each, [[anyascii(word) or word] for word in each.pair.target]) for each in gold]
            yield replace(IN_MORPHEMES, seed=rng.randrange(10**6)).translate(latin)
