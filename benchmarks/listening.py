"""How the aligner takes what its user gives it, on XL-WA.

fit       test AER after `statistical.yaml` on 30 and 100 gold pairs, beside the shipped weights on the same text
update    AER on the dev split (old text) and the test split (new text), after `update` and after learning from both
glossary  the share of a glossary's terms that get linked. It holds the gold's word pairs that the aligner misses.
feature   the time of `align` with one feature of the user's own, over that without, on 20,000 Hansards pairs

With --dev, `fit` trains on up to 70 dev pairs and is scored on the others.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import XL_WA, Dataset, hansards_text, load, pairs_of
from benchmarks.fitting import aer, fit
from benchmarks.real_scores import best_times
from itgtorch import Aligner
from itgtorch.aligner.features import Feature
from itgtorch.aligner.model import Model


def fitted(dataset: Dataset, dev: bool) -> Iterator[float]:
    text, test = dataset.corpus(), dataset.train[70:] if dev else dataset.test
    yield aer(Aligner.load().learn(text), test)
    for size in (30, 70 if dev else 100):
        yield aer(fit("statistical", dataset.train[:size], text), test)


def updated(dataset: Dataset, _: bool) -> Iterator[float]:
    half = len(dataset.text) // 2
    old, new = dataset.text[:half] + pairs_of(dataset.train), dataset.text[half:] + pairs_of(dataset.test)
    aligner = Aligner.load().learn(old)
    yield aer(aligner, dataset.train)
    yield from (aer(aligner.update(new), dataset.train), aer(aligner, dataset.test))
    yield aer(Aligner.load().learn(old + new), dataset.test)


def with_glossary(dataset: Dataset, _: bool) -> Iterator[float]:
    aligner, gold = Aligner.load().learn(dataset.corpus()), dataset.test
    missed = [
        (line, i, j)
        for line, (truth, found) in enumerate(zip(gold, aligner.align(pairs_of(gold)), strict=True))
        for i, j in set(truth) - set(found)
        if min(len(truth.pair.source[i]), len(truth.pair.target[j])) > 3
    ]
    entries = [(gold[line].pair.source[i].upper(), gold[line].pair.target[j]) for line, i, j in missed]
    found = aligner.align(pairs_of(gold), glossary=entries)
    yield from (len(missed), 100 * sum((i, j) in found[line] for line, i, j in missed) / len(missed))


class SameLength(Feature):
    names = ("same_length",)

    def __call__(self, batch):
        sides = zip(*batch.pairs, strict=True)
        sizes = batch.mask.shape[1:]
        source, target = (
            torch.tensor([[*map(len, words), *[0] * (size - len(words))] for words in side])
            for side, size in zip(sides, sizes, strict=True)
        )
        return [(source[:, :, None] == target[:, None]).float()]


def own_feature(data: Path) -> None:
    text = hansards_text(data, 20_000)
    plain = Aligner.load().learn(text)
    settings = plain.model.settings
    model = Model(replace(settings, features=(*settings.features, f"{__name__}.SameLength")))
    model.take_from(plain.model)
    times = best_times([partial(each.align, text) for each in (plain, Aligner(model.eval(), plain.lexicon))], 2)
    print_table(["seconds", "with the feature", "ratio"], [[*times, times[1] / times[0]]], 2)


TABLES = {
    "fit": (fitted, ["shipped", "30 pairs", "100 pairs"]),
    "update": (updated, ["old text, before", "after", "new text, updated", "learned from both"]),
    "glossary": (with_glossary, ["missed links", "linked, %"]),
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("table", choices=[*TABLES, "feature"])
    parser.add_argument("--dev", action="store_true")
    args = parser.parse_args()
    if args.table == "feature":
        own_feature(args.data)
    else:
        row, header = TABLES[args.table]
        print_table(["", *header], ([name, *row(load(args.data, name), args.dev)] for name in XL_WA), 2)


if __name__ == "__main__":
    main()
