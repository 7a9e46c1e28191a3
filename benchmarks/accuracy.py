"""AER on the test splits.

default    `itgtorch align` on each set's whole text, with the shipped weights
left-out   the shipped weights' recipe, trained again without each XL-WA language, on that language
fitted     a shipped config fitted on each set's training gold
ablation   the same features with and without the grammar and its blocks, trained from scratch
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean

from benchmarks import default_weights
from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import GOLD, XL_WA, Dataset, load
from benchmarks.fitting import aer, fit
from itgtorch import Aligner


def _row(label: str, names: Sequence[str], scores: list[float]) -> list[object]:
    xl_wa = [score for name, score in zip(names, scores, strict=True) if name in XL_WA]
    return [label, *scores, mean(xl_wa) if len(xl_wa) == len(XL_WA) else ""]


def _unsupervised(aligner: Aligner, dataset: Dataset, decode: str | None = None) -> float:
    return aer(aligner.learn(dataset.corpus()), dataset.test, decode)


def default(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for variant in variants or ("default", "mbert", "xlmr"):
        aligner = Aligner.load(variant)
        yield _row(variant, names, [_unsupervised(aligner, load(data, name)) for name in names])


def left_out(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for recipe in variants or ("statistical", "mbert"):
        whole, alone = [], []
        for name in names:
            aligner = default_weights.train(data, recipe, [other for other in XL_WA if other != name])
            dataset = load(data, name)
            alone.append(aer(aligner, dataset.test))
            whole.append(_unsupervised(aligner, dataset))
        yield _row(f"{recipe}, train + dev + test text", names, whole)
        yield _row(f"{recipe}, test text alone", names, alone)


def fitted(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for config in variants or ("statistical", "neural", "finetune"):
        sets = (load(data, name) for name in names)
        # Only the statistical config is given more text; the others get `--data.train` alone.
        scores = [
            aer(fit(config, each.train, each.text if config == "statistical" else ()), each.test) for each in sets
        ]
        yield _row(f"{config}.yaml", names, scores)


ABLATIONS = {
    "no grammar": {"grammar": None},
    "LGFN, no blocks": {"blocks": False},
    "LGFN with blocks": {},
}


def ablation(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for config in variants or ("statistical", "neural"):
        results: dict[str, list[float]] = {}
        for name in names:
            dataset = load(data, name)
            for label, changes in ABLATIONS.items():
                aligner = fit(config, dataset.train, dataset.text, epochs=20, init=None, learning_rate=1e-2, **changes)
                results.setdefault(label, []).append(aer(aligner, dataset.test))
                if "grammar" not in changes:
                    results.setdefault(f"{label}, Viterbi", []).append(aer(aligner, dataset.test, "viterbi"))
        for label, scores in results.items():
            yield _row(f"{config}: {label}", names, scores)


TABLES = {
    "default": (default, (*XL_WA, *GOLD, "hansards")),
    "left-out": (left_out, XL_WA),
    "fitted": (fitted, (*XL_WA, *GOLD)),
    "ablation": (ablation, ("es", "ru", "et")),
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--sets", nargs="+", help="only these data sets")
    parser.add_argument("--rows", nargs="+", default=(), help="only these weights or configs")
    args = parser.parse_args()
    rows, names = TABLES[args.table]
    names = args.sets or names
    print_table(["", *names, "XL-WA mean"], rows(args.data, names, args.rows))


if __name__ == "__main__":
    main()
