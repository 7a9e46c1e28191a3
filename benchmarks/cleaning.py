"""How well `clean` tells translations from other pairs. Figures are in per cent.

paracrawl   against people's verdicts. Each set is cleaned whole.
labse       the same with LaBSE's sentence vectors and without, on a random --pairs good and bad pairs of each set
noise       where a fifth of the pairs have had their target spoiled, equally in seven ways
            dev: `tico`, the free gold, and later Hansards pairs; test: Hansards, `kftt`, and two XL-WA languages
speed       the CPU time of the commands `clean` and `align --tokenize` on the 2,000 pairs of one set

A pair in a wrong language is taken whole from a corpus of the source with a third language, where there is one.
The spoiling here is written apart from the one that the weights are fitted to, and takes fixed halves.
"""

import argparse
import os
import random
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from benchmarks.paracrawl import evaluations
from benchmarks.tico import tico_text
from itgtorch import Aligner, SentencePair
from itgtorch.aligner.sentence_vectors import sentence_vectors
from itgtorch.corpus.gold import read_gold
from itgtorch.tools.cleaning.classifier import Classifier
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


def corpora(data: Path, split: str, size: int) -> Iterator[tuple[str, Text, Text]]:
    def free(name: str) -> Text:
        return datasets.pairs_of(read_gold(data / f"free-gold/{name}.tsv"))

    def xl_wa(language: str) -> Text:
        return datasets.load(data, language).corpus()

    if split == "dev":
        for language, third in (("id", "tl"), ("zh", "hi")):
            yield f"tico {language}", tico_text(data, language), tico_text(data, third)
        yield "Danish-Italian", free("cdt-da-it"), free("cdt-da-es")
        yield "later Hansards", datasets.hansards_text(data, 200_000 + size)[200_000:], tico_text(data, "id")
        return
    for language, third in (("es", "it"), ("hu", "et")):
        yield f"XL-WA {language}", xl_wa(language)[:1300], xl_wa(third)
    yield "kftt", datasets.kftt(data)[:size], [SentencePair([], pair.target) for pair in xl_wa("nl")]
    yield "Hansards", datasets.hansards_text(data, size), xl_wa("es") + xl_wa("it")


def scores_of(judge: Judge, pairs: Text) -> np.ndarray:
    return np.array([verdict.score for verdict in judge(pairs, Classifier.load())])


def auc(good: np.ndarray, bad: np.ndarray) -> float:
    return 100 * mannwhitneyu(good, bad, method="asymptotic").statistic / (len(good) * len(bad))


def rejected(scores: np.ndarray) -> float:
    return 100 * np.mean(scores < 0.5)


def with_mean(rows: Iterator[list]) -> Iterator[list]:
    figures = []
    for row in rows:
        figures.append(row[1:])
        yield row
    yield ["mean", *np.mean(figures, 0)]


def paracrawl(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list]:
        for each in evaluations(args.data, args.split):
            scores, (good, bad) = scores_of(Judge(Aligner.load(args.model), each.pairs), each.pairs), each.scored()
            aucs = (auc(own[good], own[bad]) for own in (each.bicleaner, scores))
            yield [each.name, *aucs, rejected(scores[good]), rejected(scores[bad])]

    print_table(["", "Bicleaner's AUC", "AUC", "good rejected", "bad rejected"], with_mean(rows()))


def labse(args: argparse.Namespace) -> None:
    def rows() -> Iterator[list]:
        for each in evaluations(args.data, args.split):
            judge, (good, bad) = Judge(Aligner.load(args.model), each.pairs), each.scored(args.pairs or 100)
            places, row = np.sort([*good, *bad]), [each.name]
            for judge.vectors in (None, sentence_vectors):
                scores = np.zeros(len(each.pairs))
                scores[places] = scores_of(judge, [each.pairs[place] for place in places])
                row += [auc(scores[good], scores[bad]), rejected(scores[good]), rejected(scores[bad])]
            yield row

    header = ["AUC", "good rejected", "bad rejected"]
    print_table(["", *header, *(f"LaBSE: {name}" for name in header)], with_mean(rows()))


def noise(args: argparse.Namespace) -> None:
    def row(name: str, text: Text, foreign: Text) -> list[object]:
        noisy, kinds = with_noise([pair for pair in text if all(pair)], foreign)
        noisy = [judged_pair(*pair) for pair in noisy]
        scores = scores_of(Judge(Aligner.load(args.model), noisy), noisy)
        groups = kinds < 0, kinds >= 0, *(kinds == kind for kind in range(len(KINDS)))
        return [name, *(rejected(scores[group]) for group in groups)]

    rows = (row(*each) for each in corpora(args.data, args.split, args.pairs or 5000))
    print_table(["", "good pairs", "all noise", *KINDS], with_mean(rows))


def speed(args: argparse.Namespace) -> None:
    def seconds(*command: str) -> float:
        path, before = min(args.data.glob(f"paracrawl/{args.split}.v3.*")), sum(os.times()[2:4])
        options = "--columns", "1", "2", "--model", args.model, "-o", os.devnull
        subprocess.run([sys.executable, "-m", "itgtorch", *command, path, *options], check=True)
        return sum(os.times()[2:4]) - before

    align, clean = seconds("align", "--tokenize"), seconds("clean")
    print_table(["align, s", "clean, s", "ratio"], [[align, clean, clean / align]], digits=2)


def main() -> None:
    parser, tables = argument_parser(__doc__), {each.__name__: each for each in (paracrawl, labse, noise, speed)}
    parser.add_argument("table", choices=tables)
    parser.add_argument("split", choices=("dev", "test"))
    parser.add_argument("--model", default="default", help="or mbert")
    parser.add_argument("--pairs", type=int, help="for labse (100), and of Hansards and kftt for noise (5000)")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
