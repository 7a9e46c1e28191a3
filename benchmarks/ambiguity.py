"""Table 1 and Figure 6 of Huang, Vogel and Chen (2011): derivations of one alignment, and the time to parse it.

    python -m benchmarks.ambiguity [table] [figure] [--plot FILE]

Alignments are uniform over the ITG permutations of 20 words, with a share of their links removed at random.
"""

import time
from collections.abc import Callable, Iterator
from math import inf
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import argument_parser, print_table
from itgtorch import ITG

WORDS = 20
PERCENTAGES = (0, 5, 10, 15, 20, 25)
LIMIT = 10_000  # the paper's parser kept this many derivations
NAMES = {"btg": "BTG", "lg": "LG", "hag": "HaG", "liug": "LiuG", "lgfn": "LGFN"}
PAPER = {
    "lg": ("1", "42.2", "1,920.8", "9,914.1+", "10,000+", "10,000+"),
    "hag": ("1", "3.5", "10.9", "34.1", "89.2", "219.9"),
    "liug": ("1",) * 6,
    "lgfn": ("1",) * 6,
}


def alignments(count: int, seed: int) -> dict[int, Tensor]:
    torch.manual_seed(seed)
    full = ITG(torch.zeros(1, WORDS, WORDS), *[torch.full((1, WORDS), -inf)] * 2).sample((count,))[:, 0]
    return {
        percentage: full * (torch.rand(count, WORDS).argsort(1) >= WORDS * percentage // 100)[:, :, None]
        for percentage in PERCENTAGES
    }


def parser_of(links: Tensor, grammar: str) -> ITG:
    """A distribution that allows only the given alignments, on the one back end that takes every grammar."""
    nulls = (1 - links.sum(2)).log(), (1 - links.sum(1)).log()
    return ITG(links.log(), *nulls, grammar=grammar, backend="tensor")


def table(sets: dict[int, Tensor]) -> Iterator[list[object]]:
    def mean(counts: Tensor) -> str:
        return f"{counts.mean():,.1f}" if counts.mean() < 1e7 else f"{counts.mean():.1e}"

    for grammar, name in NAMES.items():
        counts = [parser_of(links, grammar).count for links in sets.values()]
        yield [name, *("exactly 1" if (own == 1).all() else mean(own) for own in counts)]
        if grammar == "lg":
            yield [f"{name}, at most {LIMIT:,} each", *(mean(own.clamp(max=LIMIT)) for own in counts)]
        if grammar in PAPER:
            yield [f"{name}, paper", *PAPER[grammar]]


def milliseconds(work: Callable[[ITG, int], object], links: Tensor, grammar: str, most: int) -> float:
    """The mean processor time of `work`, given an alignment's parser and how many derivations to list."""
    counts = parser_of(links, grammar).count.clamp(max=most).int().tolist()
    parser_of(links[:1], grammar).topk(1)  # compiles
    start = time.process_time()
    for alignment, count in zip(links, counts, strict=True):
        work(parser_of(alignment[None], grammar), count)
    return (time.process_time() - start) / len(links) * 1e3


def plot(times: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, values in times.items():
        axes.plot(PERCENTAGES, values, marker="o", label=name)
    axes.set(xlabel="unaligned words (%)", ylabel="ms to list an alignment's derivations", yscale="log")
    axes.legend()
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", help="table, figure (both)")
    parser.add_argument("--alignments", type=int, default=1000, help="for the table (%(default)s)")
    parser.add_argument("--timed", type=int, default=50, help="how many of them the figure times (%(default)s)")
    parser.add_argument("--listed", type=int, default=100, help="the most derivations that it lists (%(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="also draw the figure to this file")
    options = parser.parse_args(arguments)
    parts = set(options.parts or ("table", "figure"))
    if not parts <= {"table", "figure"}:
        parser.error("the parts are table and figure")
    sets, header = alignments(options.alignments, options.seed), ["unaligned", *(f"{p}%" for p in PERCENTAGES)]
    if "table" in parts:
        print(f"Table 1: mean derivations of {options.alignments:,} alignments\n")
        print_table(header, table(sets))
    if "figure" in parts:
        torch.set_num_threads(1)
        for title, work in (
            ("fill the chart", lambda dist, _: dist.count),
            (
                f"fill the chart and list the derivations, up to {options.listed:,}",
                lambda dist, count: dist.topk(count),
            ),
        ):
            times = {
                NAMES[grammar]: [
                    milliseconds(work, links[: options.timed], grammar, options.listed) for links in sets.values()
                ]
                for grammar in PAPER
            }
            print(f"Figure 6: milliseconds an alignment to {title}\n")
            print_table(header, ([name, *values] for name, values in times.items()), digits=2)
        if options.plot:
            plot(times, options.plot)


if __name__ == "__main__":
    main()
