"""The public data sets, split as the data folder's README lays down. Gold is a list of alignments with their pairs."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.pairs import Corpus

XL_WA = ("es", "it", "nl", "ru", "et", "hu")
GOLD = ("zhen", "enfr", "jaen")
HELD_OUT = {"cdt-da-en": 100, "cdt-da-it": 100, "helfi-grc-fi": 100}  # pairs of the free gold's large sets


class Dataset(NamedTuple):
    """Gold to train on, to tune on and to test on, and `text`, further pairs that have no gold."""

    train: list[Alignment]
    tune: list[Alignment]
    test: list[Alignment]
    text: list[SentencePair]

    def corpus(self) -> list[SentencePair]:
        """Every pair, for an aligner that needs no gold: text, train, tune, and the test pairs last."""
        tune = [] if self.tune is self.train else self.tune
        return [*self.text, *pairs_of(self.train), *pairs_of(tune), *pairs_of(self.test)]


def pairs_of(gold: list[Alignment]) -> list[SentencePair]:
    return [alignment.pair for alignment in gold]


def xl_wa(data: Path, language: str) -> Dataset:
    """English with one of `XL_WA`. `train` and `tune` are both the dev split."""
    folder = data / "xl-wa" / language
    dev = read_gold(folder / "dev.tsv")
    return Dataset(dev, dev, read_gold(folder / "test.tsv"), list(Corpus(folder / "train.tsv")))


def gold_set(data: Path, name: str) -> Dataset:
    """One of `GOLD`: the first 200 pairs train, the last 150 test, and the rest tune."""
    gold = read_gold(data / "gold" / f"{name}.gold", base=1)
    return Dataset(gold[:200], gold[200:-150], gold[-150:], [])


def without_vague_links(gold: list[Alignment]) -> Iterator[Alignment]:
    """A whole phrase that is linked as possible says little about any one link. A pair with many such is left out."""
    for links in gold:
        fertility = [Counter(link[side] for link in links.possible) for side in (0, 1)]
        possible = {(i, j) for i, j in links.possible if fertility[0][i] * fertility[1][j] <= 4}
        if max(len(possible), len(links.possible - possible)) <= len(links) / 2:
            yield Alignment(set(links), possible=possible, pair=links.pair)


def free_gold(data: Path, name: str) -> list[Alignment]:
    return list(without_vague_links(read_gold(data / "free-gold" / f"{name}.tsv")))


def held_out_free_gold(data: Path, name: str) -> list[Alignment]:
    """The last pairs at odd places. LaBSE's weights have not seen them, nor have the scorers of any other encoder."""
    odd = free_gold(data, name)[1::2]
    return odd[len(odd) - HELD_OUT.get(name, 0) :]


def hansards_text(data: Path, size: int = 100_000) -> list[SentencePair]:
    """The first `size` of the million English-French pairs."""
    files = (data / "hansards" / name for name in ("first-100k.txt.xz", "next-900k.txt.xz"))
    return list(islice(chain.from_iterable(map(Corpus, files)), size))


def hansards(data: Path, size: int = 100_000) -> Dataset:
    """`size` pairs of text, 37 gold pairs to tune on and 447 to test on."""
    dev, test = (read_gold(data / "hansards" / f"{split}.wa.nonullalign") for split in ("dev", "test"))
    return Dataset([], dev, test, hansards_text(data, size))


def kftt(data: Path, split: str = "train") -> list[SentencePair]:
    """Lower-cased Japanese-English text: "train", "tune" or "dev"."""
    files = (data / "kftt" / f"{split}.{language}{'.bz2' * (split == 'train')}" for language in ("ja", "en"))
    return [SentencePair(*([word.lower() for word in words] for words in pair)) for pair in Corpus(*files)]


def hindi(data: Path) -> Dataset:
    """English-Hindi: 3,188 pairs of text and 90 gold pairs to test on."""
    folder = data / "hindi"
    return Dataset(
        [], [], read_gold(folder / "test.eng.hin.wa"), list(Corpus(folder / "corpus.en", folder / "corpus.hi"))
    )


def pud(data: Path) -> Dataset:
    """English-Arabic: 994 pairs to test on. Score them through `annotated_links`."""
    return Dataset([], [], read_gold(data / "pud/en-ar.tsv"), [])


def annotated_links(data: Path, alignments: list[Alignment]) -> list[Alignment]:
    """Of the first pairs of `pud`, the links that join two words which the annotators looked at."""
    lines = (data / "pud/en-ar.annotated").read_text().splitlines()
    annotated = ([set(map(int, side.split())) for side in line.split("\t")] for line in lines)
    return [
        Alignment([(i, j) for i, j in links if i in source and j in target])
        for links, (source, target) in zip(alignments, annotated, strict=False)
    ]


def load(data: Path, name: str) -> Dataset:
    """A data set by name: one of `XL_WA` or `GOLD`, "hansards", "hindi" or "pud"."""
    if name in XL_WA:
        return xl_wa(data, name)
    return gold_set(data, name) if name in GOLD else {"hansards": hansards, "hindi": hindi, "pud": pud}[name](data)
