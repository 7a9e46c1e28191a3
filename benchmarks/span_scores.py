"""Whether scores by span would pay in the aligner: `statistical.yaml` from scratch, with and without them.

They rule out the beam and the fused kernels, so only short pairs are used. AER is on the tuning split.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

from torch.nn.functional import pad

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import load, pairs_of
from benchmarks.fitting import aer, fit
from itgtorch.aligner.layers import WordLayer
from itgtorch.aligner.scorer import Inputs, Potentials, Scorer
from itgtorch.aligner.settings import Settings

LONGEST = 24  # words a side
PLACES = ("before", "first", "last", "after")


class SpanScorer(Scorer):
    """A rule also scores the source words on both sides of its span's two ends."""

    def __init__(self, settings: Settings, names: list[str], width: int, network: None = None) -> None:
        super().__init__(settings, names, width, network)
        self.ends = WordLayer(settings, [f"{rule}_{at}" for rule in ("straight", "inverted") for at in PLACES], width)

    def forward(self, inputs: Inputs) -> Potentials:
        plain, source = super().forward(inputs), inputs.batch.source
        words = self.ends(source, inputs.words[0], inputs.vectors[0]) * source.mask[..., None]
        before, first, last, after = words.unflatten(2, (2, len(PLACES))).permute(3, 2, 0, 1)
        starts, ends = (pad(left, (1, 0)) + pad(right, (0, 1)) for left, right in ((before, first), (last, after)))
        straight, inverted = starts[..., None] + ends[..., None, :]
        return plain._replace(
            straight=plain.straight[:, None, None] + straight, inverted=plain.inverted[:, None, None] + inverted
        )


def rows(data: Path, name: str) -> Iterator[list[object]]:
    dataset = load(data, name)
    train, tune = ([gold for gold in split if max(map(len, gold.pair)) <= LONGEST] for split in dataset[:2])
    for label, scorer in (("one score a rule", Scorer), ("scores by span", SpanScorer)):
        with patch("itgtorch.aligner.model.Scorer", scorer):
            aligner = fit("statistical", train, pairs_of(dataset.tune), init=None, learning_rate=1e-2, beam=None)
        scores = aer(aligner, tune), aer(aligner, tune, "viterbi")
        start = time.perf_counter()
        aligner.align(pairs_of(tune))
        yield [name, len(train), label, *scores, 1000 * (time.perf_counter() - start) / len(tune)]


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    header = ["set", "training pairs", "", "AER", "Viterbi", "ms a pair"]
    print_table(header, (row for name in ("jaen", "zhen") for row in rows(data, name)))


if __name__ == "__main__":
    main()
