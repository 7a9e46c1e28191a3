"""Sentence alignment, by strict F1.

dev     `textberg` dev, whole and with the halves of its target swapped, `magazine`, and both with sentences merged
test    the seven `textberg` articles together, likewise, and `academic`
short   excerpts of 20 to 100 groups from `academic` and `textberg` test, each alone, as they are and swapped
shapes  the dev sets with sentences merged, with the shapes of groups learned and with the first guess at them kept
films   the subtitles, from the raw files
pdf     how many of the pairs from a chapter of the Debian Reference in HTML also come from its PDF
tune    fit `aligner/weights/statistical/sentences.json` on the dev sets; with `--model labse`, its weights for vectors
large   time and memory on two documents of Hansards sentences, beside `align` on the same pairs
"""

import io
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import cycle, product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pypdfium2
from scipy.optimize import minimize

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from itgtorch import Aligner, align_documents
from itgtorch.aligner.sentence_vectors import has_sentence_vectors
from itgtorch.corpus.groups import Group, read_groups, score_groups
from itgtorch.corpus.text import TextFile
from itgtorch.tools.documents import aligning
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.lattice import MOST
from itgtorch.tools.documents.reading import SplitText, read_document
from itgtorch.tools.documents.statistics import GroupStatistics
from itgtorch.tools.documents.weights import FORMAT_VERSION, PATH, shipped_weights

Document = tuple[list[str], list[str], list[Group]]
Searched = tuple[aligning.DocumentPair, GroupStatistics, list[Group]]


def read(data: Path, name: str, languages: tuple[str, str]) -> Document:
    source, target, gold = (TextFile(data / f"documents/{name}.{suffix}") for suffix in (*languages, "gold"))
    return list(source), list(target), read_groups(gold)[""]


def swapped(document: Document) -> Document:
    """The target's halves change places, at the start of the gold group that is nearest to the middle."""
    source, target, gold = document
    cut = min((min(group.target) for group in gold if group.target), key=lambda j: abs(2 * j - len(target)))
    moved = [Group(group.source, [(j - cut) % len(target) for j in group.target]) for group in gold]
    return source, target[cut:] + target[:cut], moved


def excerpts(document: Document, sizes: tuple[int, ...] = (20, 35, 60, 100)) -> list[Document]:
    """The document cut into short ones, of so many gold groups in turn."""
    found, rest = [], document[2]
    for size in cycle(sizes):
        if len(rest) < size:
            break
        groups, rest = rest[:size], rest[size:]
        kept = [sorted({k for group in groups for k in group[side]}) for side in (0, 1)]
        gold = [Group(*([kept[side].index(k) for k in group[side]] for side in (0, 1))) for group in groups]
        found.append(([document[0][k] for k in kept[0]], [document[1][k] for k in kept[1]], gold))
    return found


def merged(document: Document, rates: tuple[float, float] = (0.3, 0.3)) -> Document:
    """Like a free translation: these shares of each side's sentences are joined to the next, and some are left out."""
    rng, sides, numbers = random.Random(0), ([], []), ({}, {})
    lost = [rng.choices((None, 0, 1), (0.95, 0.025, 0.025))[0] for _ in document[2]]
    for side in (0, 1):
        gone = {k for group, which in zip(document[2], lost, strict=True) if which is not None for k in group[side]}
        gone |= {k for group in document[2] if not group[1 - side] for k in group[side]}
        dropped = {k for group, which in zip(document[2], lost, strict=True) if which == side for k in group[side]}
        for k, sentence in enumerate(document[side]):
            if k not in dropped:
                joins = k and not {k - 1, k} & gone and rng.random() < rates[side]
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
    return found | (
        {"magazine, merged": [merged(in_chinese)], "textberg, merged": [merged(articles[0], (0.0, 0.5))]}
        if split == "dev"
        else {}
    )


def f1(documents: list[Document], aligner: Aligner) -> float:
    found = align_documents([document[:2] for document in documents], aligner=aligner)
    return score_groups(zip([document[2] for document in documents], found, strict=True)).f1


def letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.lower()))


def paired_texts(source: SplitText, target: SplitText, aligner: Aligner) -> Counter[tuple[str, str]]:
    document = aligning.DocumentPair(source.side(), target.side())
    aligning.search_documents([document], aligner)
    groups = [group for group in document.groups() if group.source and group.target]
    return Counter((source.joined(group.source), target.joined(group.target)) for group in groups)


def subtitles_f1(data: Path, split: str, aligner: Aligner, timed: bool = True) -> float:
    """Of the pairs, by their letters and digits."""
    sides = [read_document(TextFile(data / f"subtitles/{split}.{code}.srt"), True, code) for code in ("en", "de")]
    pairs = paired_texts(*(side if timed else side._replace(times=None) for side in sides), aligner)
    lines = [letters(line) for line in TextFile(data / f"subtitles/{split}.gold.txt") if line.strip()]
    gold = Counter(zip(lines[::2], lines[1::2], strict=True))
    found = Counter((letters(source), letters(target)) for source, target in pairs.elements())
    return 200 * (gold & found).total() / (gold.total() + found.total())


def short_documents(data: Path, aligner: Aligner) -> Iterator[list[object]]:
    for name, languages in (("academic", ("en", "zh")), ("textberg/test1", ("de", "fr"))):
        row: list[object] = [name]
        for documents in (own := excerpts(read(data, name, languages)), list(map(swapped, own))):
            found = [(gold, align_documents([sides], aligner=aligner)[0]) for *sides, gold in documents]
            confident = score_groups((gold, [g for g in groups if g.confidence > 0.8]) for gold, groups in found)
            row += [score_groups(found).f1, confident.precision]
        yield row


def learned_shapes(data: Path, aligner: Aligner) -> Iterator[list[object]]:
    learned = GroupStatistics.learned

    def all_but_shapes(statistics: GroupStatistics, documents: list) -> GroupStatistics:
        return learned(statistics, documents)._replace(shapes=statistics.shapes)

    for name, documents in sets(data, "dev").items():
        if name.endswith("merged"):
            with patch.object(GroupStatistics, "learned", all_but_shapes):
                fixed = f1(documents, aligner)
            sizes = [max(map(len, group[:2])) for group in documents[0][2] if group.source and group.target]
            yield [name, *(100 * np.mean(np.array(sizes) > most) for most in (1, MOST)), fixed, f1(documents, aligner)]


def chapter_as_pdf(book: Path, chapter: int) -> TextFile:
    whole, part = pypdfium2.PdfDocument(book), pypdfium2.PdfDocument.new()
    starts = [mark.get_dest().get_index() for mark in whole.get_toc() if mark.level == 0]
    part.import_pages(whole, list(range(starts[chapter - 1], starts[chapter])))
    part.save(stream := io.BytesIO())
    return TextFile.of_bytes([stream.getvalue()], book.name)


def pdf_against_html(folder: Path, chapter: int, language: str, aligner: Aligner) -> list[object]:
    """A pair of running text has at least five English words and a final stop. Only letters and digits are compared."""

    def pairs(file: Callable[[str], TextFile]) -> Counter[tuple[str, str]]:
        return paired_texts(*(read_document(file(code), True, code) for code in ("en", language)), aligner)

    html = pairs(lambda code: TextFile(folder / f"ch{chapter:02}.{code}.html"))
    pdf = pairs(lambda code: chapter_as_pdf(folder / f"debian-reference.{code}.pdf", chapter))
    found = {tuple(map(letters, pair)) for pair in pdf}
    running = [pair for pair in html if len(pair[0].split()) >= 5 and pair[0].rstrip(')"”')[-1:] in (".", "?", "!")]
    markup = sum(bool(re.search(r"</?[a-z][^<>]*>|&#?\w+;", " ".join(pair))) for pair in html)
    return [
        f"{chapter}, {language}",
        len(html),
        markup,
        len(running),
        100 * np.mean([tuple(map(letters, p)) in found for p in running]),
    ]


def gold_probabilities(document: aligning.DocumentPair, gold: list[Group]) -> np.ndarray:
    def key(i: np.ndarray, j: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ((i * (a > 0) * 100_000 + j * (b > 0)) * 100 + a) * 100 + b

    i, j, a, b, probability = document.likely
    firsts = np.append(document.source.numbers, 0)[i], np.append(document.target.numbers[document.order], 0)[j]
    wanted = key(*np.array([(min(s, default=0), min(t, default=0), len(s), len(t)) for s, t, _ in gold]).T)
    keys, places = np.unique(np.concatenate([key(*firsts, a, b), wanted]), return_inverse=True)
    return np.bincount(places[: len(i)], probability, len(keys))[places[len(i) :]]


def fitted(searched: list[Searched], start: dict[str, float]) -> dict[str, float]:
    """Maximise the probabilities of the gold groups, each with a floor, since the search cannot reach them all.

    The weight of the subtitles' times stays as it is, since these sets have none.
    """
    free = sorted({*start} - {"times"})
    first = np.array([start[name] for name in free])
    units = np.abs(first).clip(0.3)

    def weights(steps: np.ndarray) -> dict[str, float]:
        return start | dict(zip(free, (first + steps * units).tolist(), strict=True))

    def loss(steps: np.ndarray) -> float:
        total = 0.0
        for document, statistics, gold in searched:
            document.search(statistics, defaultdict(float, weights(steps)))
            total -= np.log(gold_probabilities(document, gold) + 0.03).mean()
        return total / len(searched) + 0.001 * (steps**2).sum()

    best = minimize(loss, 0 * first, method="L-BFGS-B", options={"eps": 0.005, "maxiter": 8})
    return {name: round(weight, 2) for name, weight in weights(best.x).items()}


def tune(data: Path, aligner: Aligner) -> None:
    weights, searched = shipped_weights(), []
    with_vectors = has_sentence_vectors(aligner.model.settings.encoder)
    for name, [(source, target, gold)] in sets(data, "dev").items():
        if name in ("textberg", "magazine") or not (with_vectors or name == "swapped"):
            document = aligning.DocumentPair(DocumentSide(source), DocumentSide(target))
            searched.append((document, aligning.search_documents([document], aligner)[1], gold))
    for stage in ("vectors",) if with_vectors else ("lexicon", "links"):
        weights[stage] = fitted(searched, weights[stage])
    PATH.write_text(json.dumps({"format_version": FORMAT_VERSION, "weights": weights}, indent=2) + "\n")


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
    parser.add_argument("run", choices=("dev", "test", "short", "shapes", "films", "pdf", "tune", "large"))
    parser.add_argument("--model", default="default", help="or labse or mbert")
    parser.add_argument("--debian", type=Path, default=Path("/usr/share/debian-reference"), help="(%(default)s)")
    parser.add_argument("--chapters", type=int, nargs="+", default=range(1, 13), help="of the Debian Reference (all)")
    args = parser.parse_args()
    if args.run == "large":
        large(args.data)
        return
    aligner = Aligner.load(args.model)
    if args.run == "tune":
        tune(args.data, aligner)
    elif args.run == "short":
        header = ["", "strict F1", "right if over 0.8", "swapped: strict F1", "right if over 0.8"]
        print_table(header, short_documents(args.data, aligner))
    elif args.run == "shapes":
        header = ["", "% not one to one", "% over four", "strict F1, fixed shapes", "learned"]
        print_table(header, learned_shapes(args.data, aligner))
    elif args.run == "films":
        rows = (
            [split, *(subtitles_f1(args.data, split, aligner, t) for t in (True, False))] for split in ("dev", "test")
        )
        print_table(["", "F1", "without the times"], rows)
    elif args.run == "pdf":
        header = ["", "pairs from HTML", "with markup", "of running text", "% also from the PDF"]
        print_table(
            header, (pdf_against_html(args.debian, *each, aligner) for each in product(args.chapters, ("de", "ja")))
        )
    else:
        print_table(["", "strict F1"], ([name, f1(own, aligner)] for name, own in sets(args.data, args.run).items()))


if __name__ == "__main__":
    main()
