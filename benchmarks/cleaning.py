"""What `clean` rejects, in per cent, where a fifth of the pairs have had their target spoiled, equally in seven ways.

dev    `tico`, the free gold, and 100,000 later Hansards pairs
test   Hansards, `kftt`, and the 1,300 pairs of each of two XL-WA languages

A pair in a wrong language is taken whole from a corpus of the source with a third language, where there is one.
The spoiling here is written apart from the judge's own, and takes fixed halves.
"""

import random
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from benchmarks.tico import tico_text
from itgtorch import Aligner, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.pairs import chunks
from itgtorch.tools.cleaning.judge import Judge
from itgtorch.tools.cleaning.text import judged_pair

KINDS = ("unrelated", "cut short", "extra text", "shuffled", "wrong language", "copy", "partial copy")
Text = list[SentencePair]


def with_noise(text: Text, foreign: Text) -> tuple[Text, np.ndarray]:
    """Also gives each pair's kind of noise, or -1."""
    rng, noisy, kinds = random.Random(0), list(text), np.full(len(text), -1)
    for turn, place in enumerate(rng.sample(range(len(text)), len(text) // 5)):
        (source, target), other, third = text[place], rng.choice(text).target, rng.choice(foreign)
        kinds[place] = turn % len(KINDS)
        noisy[place] = [
            SentencePair(source, other),
            SentencePair(source, target[: max(len(target) // 2, 1)]),
            SentencePair(source, [*target, *other]),
            SentencePair(source, rng.sample(list(target), len(target))),
            SentencePair(third.source or source, third.target),
            SentencePair(source, source),
            SentencePair(source, [*target[: len(target) // 2], *source[len(source) // 2 :]]),
        ][kinds[place]]
    return noisy, kinds


def corpora(data: Path, split: str) -> Iterator[tuple[str, Text, Text]]:
    def free(name: str) -> Text:
        return datasets.pairs_of(read_gold(data / f"free-gold/{name}.tsv"))

    def xl_wa(language: str) -> Text:
        return datasets.load(data, language).corpus()

    if split == "dev":
        for language, third in (("id", "tl"), ("zh", "hi")):
            yield f"tico {language}", tico_text(data, language), tico_text(data, third)
        yield "Danish-Italian", free("cdt-da-it"), free("cdt-da-es")
        yield "later Hansards", datasets.hansards_text(data, 300_000)[200_000:], tico_text(data, "id")
        return
    for language, third in (("es", "it"), ("hu", "et")):
        yield f"XL-WA {language}", xl_wa(language)[:1300], xl_wa(third)
    yield "kftt", datasets.kftt(data), [SentencePair([], pair.target) for pair in xl_wa("nl")]
    yield "Hansards", datasets.hansards_text(data), xl_wa("es") + xl_wa("it")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("split", choices=("dev", "test"))
    parser.add_argument("--model", default="default", help="or mbert")
    args = parser.parse_args()

    def row(name: str, text: Text, foreign: Text) -> list[object]:
        noisy, kinds = with_noise([pair for pair in text if all(pair)], foreign)
        noisy = [judged_pair(*pair) for pair in noisy]
        judge = Judge(Aligner.load(args.model), noisy)
        rejected = 100.0 * np.array([bool(each.reasons) for some in chunks(noisy, 20_000) for each in judge(some)])
        groups = kinds < 0, kinds >= 0, *(kinds == kind for kind in range(len(KINDS)))
        return [name, *(rejected[group].mean() for group in groups)]

    print_table(["", "good pairs", "all noise", *KINDS], (row(*each) for each in corpora(args.data, args.split)))


if __name__ == "__main__":
    main()
