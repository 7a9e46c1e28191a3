"""Test AER by loss, as the mean over seeds, with a lexicon that has seen a large text: Hansards or `kftt`.

figure   Figure 7 of Huang et al. (2011): `paper.yaml` after each number of passes, by grammar and length of the list
losses   MIRA, the hinge and the likelihood, on the paper's features and on the default model's
"""

import argparse
from copy import copy
from dataclasses import replace
from functools import cache
from statistics import mean

import numpy as np
from pytorch_lightning import Callback, Trainer

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from benchmarks.fitting import InMemory, aer, fit
from itgtorch import Aligner, Alignment
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.training.module import AlignerModule

FIGURE = {
    "LGFN 1-best": {"kbest": 1},
    "LGFN 20-best": {},
    "HaG 20-best": {"grammar": "hag"},
    "LGFN 20-best with blocks": {"blocks": True},
}
LOSSES = {
    f"{config}.yaml, {loss}": {"config": config, "loss": loss} | ({"learning_rate": 0.05} if config == "paper" else {})
    for config in ("paper", "statistical")
    for loss in ("mira", "hinge", "likelihood")
}


class Curve(Callback):
    def __init__(self, test: list[Alignment], passes: list[int]) -> None:
        self.test, self.passes, self.scores = test, passes, []

    def on_train_epoch_end(self, trainer: Trainer, module: AlignerModule) -> None:
        if trainer.current_epoch + 1 in self.passes:
            self.scores.append(aer(under_lgfn(module.aligner), self.test))


def under_lgfn(aligner: Aligner) -> Aligner:
    """The grammars have the same best alignment, and LGFN finds it soonest."""
    model = copy(aligner.model)
    model.settings = replace(model.settings, grammar="lgfn")
    return Aligner(model, aligner.lexicon)


def table(args: argparse.Namespace, name: str) -> None:
    dataset = datasets.load(args.data, name)
    train = [gold for gold in dataset.train if max(map(len, gold.pair)) <= args.longest]
    test, text = getattr(dataset, args.split), (datasets.kftt if name == "jaen" else datasets.hansards_text)(args.data)
    print(f"{name}: training on {len(train)} of {len(dataset.train)} pairs\n")

    class SharedLexicon(InMemory):
        @staticmethod
        @cache
        def _lexicon() -> Lexicon:
            return Lexicon.train([*datasets.pairs_of(train), *text], gold=train)

        def lexicon(self, _model: object = None) -> Lexicon:
            return self._lexicon()

    runs = FIGURE if args.table == "figure" else LOSSES

    def row(label: str) -> list[object]:
        changes, curves = {"config": "paper"} | runs[label], []
        for seed in range(args.seeds):
            curves.append(Curve(test, args.passes))
            options = {"epochs": max(args.passes), "data": {"val_fraction": 0}, "callbacks": curves[-1:], "seed": seed}
            aligner = fit(gold=train, holder=SharedLexicon, **options, **changes)
        scores = np.array([curve.scores for curve in curves])
        cells = [label, *scores.mean(0).tolist(), f"{scores[:, -1].min():.1f} to {scores[:, -1].max():.1f}"]
        if args.table == "figure":
            lists = aligner.kbest(datasets.pairs_of(train), changes.get("kbest", 20))
            cells.append(mean(len(set(ranked)) for ranked in lists) * 1.0)
        return cells

    header = ["", *(f"pass {count}" for count in args.passes), "range", *["distinct a list"] * (runs is FIGURE)]
    print_table(header, map(row, [label for label in runs if not args.runs or label in args.runs]))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("table", choices=("figure", "losses"))
    parser.add_argument("--sets", nargs="+", choices=("enfr", "jaen"), default=("enfr", "jaen"))
    parser.add_argument("--split", choices=("tune", "test"), default="test")
    parser.add_argument("--passes", type=int, nargs="+", default=[1, 2, 5, 10], help="after which to score")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--longest", type=int, default=1000, help="train on pairs of at most this many words a side")
    parser.add_argument("--runs", nargs="+", choices=FIGURE | LOSSES, help="only these rows")
    args = parser.parse_args()
    for name in args.sets:
        table(args, name)


if __name__ == "__main__":
    main()
