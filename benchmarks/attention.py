"""AER of `ITG.from_attention` with its defaults, against the usual methods, each tuned on each set's dev pairs.

The matrices are mBERT's cosines for XL-WA and zhen, and t5-small's cross-attention for enfr.
"""

from pathlib import Path

import numpy as np
import torch

from benchmarks import datasets
from benchmarks.attention_baselines import METHODS, every_setting
from benchmarks.attention_matrices import T5_CHOICES, Matrix, cosines, cross_attention
from benchmarks.common import argument_parser, print_table
from itgtorch import ITG


def matrices(data: Path, cache: Path, name: str, split: str) -> list[Matrix]:
    path = cache / f"{name}.{split}.pt"
    gold = getattr(datasets.load(data, name), split)
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        torch.save([tuple(each[:3]) for each in (cross_attention if name == "enfr" else cosines)(gold)], path)
    return [Matrix(*tensors, alignment) for tensors, alignment in zip(torch.load(path), gold, strict=True)]


def statistics(matrix: Matrix, links: np.ndarray) -> np.ndarray:
    """The numerator and denominator of 1 - AER, for each of the `links` [setting, source word, target word]."""
    credit = np.zeros(links.shape[1:], np.float32)
    for i, j in (*matrix.gold, *matrix.gold.all_links):
        credit[i, j] += 1
    links = links.reshape(len(links), -1).astype(np.float32)
    return np.stack([links @ credit.ravel(), links.sum(1) + len(matrix.gold)])


def ours(matrix: Matrix, kind: str) -> np.ndarray:
    words = {"source_words": matrix.source_words, "target_words": matrix.target_words}
    dist = ITG.from_attention(matrix.scores, **words, kind=kind)
    return torch.stack([dist.marginals > 0.5, dist.argmax > 0]).numpy()


def error_rates(found: list[np.ndarray]) -> np.ndarray:
    right, total = np.sum(found, 0)
    return 100 * (1 - right / total)


def baselines(own: list[Matrix], kind: str) -> list[np.ndarray]:
    """For each method, the AER of each setting."""
    found = [[statistics(matrix, links) for _, links in every_setting(matrix, kind)] for matrix in own]
    return [error_rates(list(method)) for method in zip(*found, strict=True)]


def compared(tune: list[Matrix], test: list[Matrix], kind: str) -> list[float]:
    both = zip(baselines(tune, kind), baselines(test, kind), strict=True)
    rates = [on_test[on_tune.argmin()] for on_tune, on_test in both]
    return list(map(float, [*rates, min(rates), *error_rates([statistics(each, ours(each, kind)) for each in test])]))


def print_with_mean(title: str, rows: dict[str, list[float]]) -> None:
    rows["Mean"] = np.mean(list(rows.values()), 0).tolist()
    header = [title, *METHODS, "Best of those", "`marginals > 0.5`", "`argmax`"]
    print_table(header, ([name, *rates] for name, rates in rows.items()))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--cache", type=Path, default=Path("build/attention"), help="for the matrices (%(default)s)")
    arguments = parser.parse_args()

    def splits(name: str) -> list[list[Matrix]]:
        return [matrices(arguments.data, arguments.cache, name, split) for split in ("tune", "test")]

    rows = {}
    for choice, (layer, step) in enumerate(T5_CHOICES):
        tune, test = ([each._replace(scores=each.scores[choice]) for each in split] for split in splits("enfr"))
        rows[f"Layer {layer}, as it {step}"] = compared(tune, test, "probabilities")
    print_with_mean("t5-small on enfr", rows)
    print_with_mean("mBERT", {name: compared(*splits(name), "cosines") for name in (*datasets.XL_WA, "zhen")})


if __name__ == "__main__":
    main()
