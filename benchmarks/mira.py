"""Figure 7 of Huang et al. (2011) on zhen: test AER after each pass of MIRA, by grammar and length of the k-best list.

Every run is `paper.yaml`. Model 1 learns from the text of the first 300 pairs.
"""

from copy import copy
from dataclasses import replace
from statistics import mean

from pytorch_lightning import Callback, Trainer

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import load, pairs_of
from benchmarks.fitting import aer, fit
from itgtorch import Aligner, Alignment
from itgtorch.training.module import AlignerModule

RUNS = {
    "LGFN 1-best": {"kbest": 1},
    "LGFN 20-best": {},
    "HaG 20-best": {"grammar": "hag"},
    "LGFN 20-best with blocks": {"blocks": True},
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


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--passes", type=int, nargs="+", default=[1, 2, 5, 10, 20], help="after which to score")
    parser.add_argument("--longest", type=int, default=30, help="train on pairs of at most this many words a side")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    args = parser.parse_args()
    dataset = load(args.data, "zhen")
    train = [gold for gold in dataset.train if max(map(len, gold.pair)) <= args.longest]
    text = pairs_of([gold for gold in dataset.train if max(map(len, gold.pair)) > args.longest] + dataset.tune)
    print(f"training on {len(train)} of {len(dataset.train)} pairs\n")

    def row(name: str) -> list[object]:
        curve = Curve(dataset.test, args.passes)
        options = {"epochs": max(args.passes), "data": {"val_fraction": 0}, "callbacks": [curve]}
        aligner = fit("paper", train, text, **options, **RUNS[name])
        lists = aligner.kbest(pairs_of(train), RUNS[name].get("kbest", 20))
        return [name, *curve.scores, mean(len(set(ranked)) for ranked in lists) * 1.0]

    print_table(["", *(f"pass {count}" for count in args.passes), "distinct alignments a list"], map(row, args.runs))


if __name__ == "__main__":
    main()
