"""ParaCrawl's human evaluations: web-mined pairs, each with a person's verdict."""

import lzma
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from itgtorch import SentencePair
from itgtorch.tools.cleaning.text import judged_pair

GOOD, BAD = ("V", "F"), ("A", "L")  # valid and free; misaligned and in a wrong language. Other verdicts are not scored.


class Evaluation(NamedTuple):
    name: str
    pairs: list[SentencePair]
    bicleaner: np.ndarray
    verdicts: np.ndarray

    def scored(self, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The places of the good pairs and of the bad ones, or of a random `most` of each."""
        good, bad = (np.flatnonzero(np.isin(self.verdicts, kinds)).tolist() for kinds in (GOOD, BAD))
        for places in (good, bad):
            random.Random(0).shuffle(places)
        return np.array(good[:most]), np.array(bad[:most])


def evaluations(data: Path, split: str) -> Iterator[Evaluation]:
    """Without release 3 in Maltese, a dev set, where "free" is the verdict on many unrelated pairs."""
    for path in sorted(data.glob(f"paracrawl/{split}.*.tsv.xz")):
        if (name := " ".join(path.name.split(".")[1:3])) != "v3 mt":
            with lzma.open(path, "rt", encoding="utf-8", newline="\n") as lines:
                sources, targets, scores, verdicts = zip(
                    *(line.rstrip("\n").split("\t") for line in lines), strict=True
                )
            yield Evaluation(
                name, list(map(judged_pair, sources, targets)), np.array(scores, float), np.array(verdicts)
            )
