"""Sentence alignment, by strict F1.

dev     `textberg` dev, whole and with the halves of its target swapped, and `magazine`, as it is and roughened
test    the seven `textberg` articles together, likewise, and `academic`
tune    fit the weights of `tools/documents/aligning.py` on the dev sets, and print them
large   time and memory on two documents of Hansards sentences, beside `align` on the same pairs
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from itgtorch import Aligner, align_documents
from itgtorch.corpus.groups import Group, read_groups, score_groups
from itgtorch.corpus.text import TextFile
from itgtorch.tools.documents import aligning
from itgtorch.tools.documents.document import DocumentSide

Document = tuple[list[str], list[str], list[Group]]


def read(data: Path, name: str, languages: tuple[str, str]) -> Document:
    source, target, gold = (TextFile(data / f"documents/{name}.{suffix}") for suffix in (*languages, "gold"))
    return list(source), list(target), read_groups(gold)[""]


def swapped(document: Document) -> Document:
    """The target's halves change places, at the start of the gold group that is nearest to the middle."""
    source, target, gold = document
    cut = min((min(group.target) for group in gold if group.target), key=lambda j: abs(2 * j - len(target)))
    moved = [Group(group.source, [(j - cut) % len(target) for j in group.target]) for group in gold]
    return source, target[cut:] + target[:cut], moved


def roughened(document: Document) -> Document:
    """Like a free translation: a third of each side's sentences are joined to the next, and some are left out."""
    rng, sides, numbers = random.Random(0), ([], []), ({}, {})
    lost = [rng.choices((None, 0, 1), (0.95, 0.025, 0.025))[0] for _ in document[2]]
    for side in (0, 1):
        gone = {k for group, which in zip(document[2], lost, strict=True) if which is not None for k in group[side]}
        dropped = {k for group, which in zip(document[2], lost, strict=True) if which == side for k in group[side]}
        for k, sentence in enumerate(document[side]):
            if k not in dropped:
                joins = k and not {k - 1, k} & gone and rng.random() < 0.3
                sides[side][len(sides[side]) - bool(joins) :] = [f"{sides[side][-1]} {sentence}" if joins else sentence]
                numbers[side][k] = len(sides[side]) - 1
    gold: list[Group] = []
    for group in document[2]:
        source, target = ({numbers[side][k] for k in group[side] if k in numbers[side]} for side in (0, 1))
        if not (source and target):
            gold += [Group([i], []) for i in source] + [Group([], [j]) for j in target]
            continue
        if gold and (source & set(gold[-1].source) or target & set(gold[-1].target)):
            last = gold.pop()
            source, target = source | set(last.source), target | set(last.target)
        gold.append(Group(sorted(source), sorted(target)))
    return *sides, gold


def sets(data: Path, split: str) -> dict[str, list[Document]]:
    names, chinese = ([f"test{k}" for k in range(7)], "academic") if split == "test" else (["dev"], "magazine")
    articles = [read(data, f"textberg/{name}", ("de", "fr")) for name in names]
    in_chinese = read(data, chinese, ("en", "zh"))
    found = {"textberg": articles, "swapped": list(map(swapped, articles)), chinese: [in_chinese]}
    return found | ({"roughened": [roughened(in_chinese)]} if split == "dev" else {})


def f1(documents: list[Document], aligner: Aligner) -> float:
    found = align_documents([document[:2] for document in documents], aligner=aligner)
    return score_groups(zip([document[2] for document in documents], found, strict=True)).f1


def tune(data: Path, aligner: Aligner) -> None:
    """Maximise the probabilities of the gold groups, each with a floor, since the search cannot reach them all."""
    searched = []
    for name, [(source, target, gold)] in sets(data, "dev").items():
        if name != "swapped":
            document = aligning.DocumentPair(DocumentSide(source), DocumentSide(target))
            searched.append((document, aligning.search_documents([document], aligner)[1], gold))

    def loss(values: np.ndarray, start: dict[str, float]) -> float:
        weights, total = dict.fromkeys(aligning.BY_LINKS, 0.0) | dict(zip(start, values, strict=True)), 0.0
        for document, statistics, gold in searched:
            document.search(statistics, weights)
            i, j, a, b, probability = document.likely
            firsts = (
                np.append(document.source.numbers, -1)[i],
                np.append(document.target.numbers[document.order], -1)[j],
            )
            found: dict[tuple, float] = {}
            for *key, share in zip(
                np.where(a, firsts[0], -1), np.where(b, firsts[1], -1), a, b, probability, strict=True
            ):
                found[tuple(key)] = found.get(tuple(key), 0) + share
            keys = [(min(s, default=-1), min(t, default=-1), len(s), len(t)) for s, t, _ in gold]
            total -= np.log([found.get(key, 0) + 0.03 for key in keys]).mean()
        return total + 0.002 * ((values - [aligning.BY_LENGTH.get(name, 0) for name in start]) ** 2).sum()

    for name in ("BY_LEXICON", "BY_LINKS"):
        start = getattr(aligning, name)
        best = minimize(loss, list(start.values()), (start,), "L-BFGS-B", options={"eps": 0.01, "maxiter": 20})
        print(name, "=", dict(zip(start, best.x.round(2).tolist(), strict=True)))


def large(data: Path) -> None:
    def run(*arguments: object) -> tuple[float, float]:
        start, command = time.perf_counter(), [sys.executable, "-m", "itgtorch", *map(str, arguments)]
        _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
        assert status == 0
        return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9

    with tempfile.TemporaryDirectory() as folder:
        source, target, output = (Path(folder) / name for name in ("en", "fr", "out"))
        for path, side in zip((source, target), zip(*hansards_text(data), strict=True), strict=True):
            path.write_text("".join(" ".join(words) + "\n" for words in side), "utf-8")
        words, sentences = (
            run("align", source, target, "-o", output),
            run("sentences", source, target, "--format", "groups", "-o", output),
        )
        groups = read_groups(TextFile(output))[""]
    print_table(["", "seconds", "GB on Linux"], [["`align`", *words], ["`sentences`", *sentences]], 2)
    print(f"{sum(group.source == group.target for group in groups) / len(groups):.1%} of the groups have equal numbers")


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=("dev", "test", "tune", "large"))
    parser.add_argument("--model", default="default", help="or mbert")
    args = parser.parse_args()
    if args.run == "large":
        large(args.data)
    elif args.run == "tune":
        tune(args.data, Aligner.load(args.model))
    else:
        aligner = Aligner.load(args.model)
        print_table(["", "strict F1"], ([name, f1(own, aligner)] for name, own in sets(args.data, args.run).items()))


if __name__ == "__main__":
    main()
