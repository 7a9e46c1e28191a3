"""AER on the test splits.

default       `itgtorch align` on each set's whole text, with the shipped weights; and AccAlign's method
repeats       the same, with the text given three times over, as it is and with another number in each copy
unsupervised  `unsupervised.yaml` on each set's text, beside the shipped weights; on the dev splits, to choose a teacher
fitted        a shipped config fitted on each set's training gold; `neural:labse` names an encoder for it
ablation      the same features with and without the grammar and its blocks, trained from scratch
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import mean

import yaml

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import GOLD, XL_WA, Dataset, annotated_links, kftt, load, pairs_of
from benchmarks.fitting import aer, fit
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments


def _row(label: str, names: Sequence[str], scores: list[float]) -> list[object]:
    xl_wa = [score for name, score in zip(names, scores, strict=True) if name in XL_WA]
    return [label, *scores, mean(xl_wa) if len(xl_wa) == len(XL_WA) else ""]


def _without_gold(aligner: Aligner, dataset: Dataset) -> float:
    return aer(aligner.learn(dataset.corpus()), dataset.test)


def _test_aer(align: Callable[[list[SentencePair]], list[Alignment]], data: Path, name: str, encoder: bool) -> float:
    """Of `pud` only the content words are annotated, and an encoder is tested on its first 150 pairs."""
    gold = load(data, name).test[: 150 if encoder and name == "pud" else None]
    found = align(pairs_of(gold))
    return score_alignments(gold, annotated_links(data, found) if name == "pud" else found).aer


def default(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for variant in variants or ("default", "labse", "mbert", "xlmr", "accalign"):
        if variant == "accalign":
            from benchmarks.accalign import AccAlign  # it needs transformers

            peer = AccAlign()
            scores = [_test_aer(peer.align, data, name, encoder=True) for name in names]
        else:
            model = Aligner.load(variant).model
            aligners = (
                Aligner(model) if name == "pud" else Aligner(model).learn(load(data, name).corpus()) for name in names
            )
            scores = [
                _test_aer(aligner.align, data, name, encoder=model.encoder is not None)
                for aligner, name in zip(aligners, names, strict=True)
            ]
        yield _row(variant, names, scores)


def repeats(data: Path, names: Sequence[str], _variants: Sequence[str]) -> Iterator[list[object]]:
    def numbered(pairs: list[SentencePair], first: int) -> list[SentencePair]:
        return [SentencePair(*([*words, str(first + k)] for words in pair)) for k, pair in enumerate(pairs)]

    corpora = {
        "once": lambda pairs: pairs,
        "three times": lambda pairs: pairs * 3,
        "twice more, each with a number": lambda pairs: pairs + numbered(pairs, 10_000) + numbered(pairs, 20_000),
    }
    for label, repeated in corpora.items():
        sets = (load(data, name) for name in names)
        yield _row(label, names, [aer(Aligner.load().learn(repeated(each.corpus())), each.test) for each in sets])


def unsupervised(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    sets = [load(data, name)._replace(text=kftt(data)) if name == "jaen" else load(data, name) for name in names]
    sets = [each._replace(test=each.train if each.tune is each.train else each.train + each.tune) for each in sets]
    yield _row("the shipped weights", names, [_without_gold(Aligner.load(), each) for each in sets])
    for teacher in variants or ("labse", "mbert", "null"):
        models = (fit("unsupervised", [], each.corpus(), teacher=yaml.safe_load(teacher)) for each in sets)
        scores = [aer(model, each.test) for model, each in zip(models, sets, strict=True)]
        yield _row(f"--model.teacher {teacher}", names, scores)


def fitted(data: Path, names: Sequence[str], variants: Sequence[str]) -> Iterator[list[object]]:
    for variant in variants or ("statistical", "neural", "neural:labse", "finetune"):
        config, _, encoder = variant.partition(":")
        sets, changes = (load(data, name) for name in names), {"encoder": encoder} if encoder else {}
        # Only the statistical config is given more text; the others get `--data.train` alone.
        scores = [
            aer(fit(config, each.train, each.text if config == "statistical" else (), **changes), each.test)
            for each in sets
        ]
        yield _row(f"{config}.yaml {encoder}".strip(), names, scores)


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
    "default": (default, (*XL_WA, *GOLD, "pud", "hansards")),
    "repeats": (repeats, ("es", "hu", "zhen")),
    "unsupervised": (unsupervised, ("et", "hu", "jaen")),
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
