"""`LatentITG` against a plain loop of `einsum`, and its time against the rank of factored rules.

Each time is that of log Z and its backward for one pair, in milliseconds of CPU time on one thread, at the best of
several turns.
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.common import argument_parser, print_table
from itgtorch import LatentITG


def plain_loop(link: Tensor, straight: Tensor, inverted: Tensor) -> Tensor:
    """log Z as a user would write it: LGFN without nulls, over probabilities, with no scaling and no checks."""
    n, m, _ = link.shape
    leaf = torch.diag_embed(link.exp().mT, 1).permute(0, 2, 3, 1)  # [source start, u, v, category]
    spans, not_straight, not_inverted = {1: leaf}, {1: leaf}, {1: leaf}
    straight, inverted = straight.exp(), inverted.exp()
    for width in range(2, n + 1):
        left = torch.stack([spans[k][: n - width + 1] for k in range(1, width)])
        rights = [torch.stack([rows[width - k][k:] for k in range(1, width)]) for rows in (not_straight, not_inverted)]
        a = torch.einsum("suvbc,abc->suva", torch.einsum("ksuxb,ksxvc->suvbc", left, rights[0]), straight)
        b = torch.einsum("suvbc,abc->suva", torch.einsum("ksxvb,ksuxc->suvbc", left, rights[1]), inverted)
        spans[width], not_straight[width], not_inverted[width] = a + b, b, a
    return spans[n][0, 0, m].sum().log()


def random_scores(*shape: int) -> Tensor:
    return torch.randn(shape).requires_grad_()


def milliseconds(functions: list[Callable[[], Tensor]], turns: int) -> list[float]:
    """The functions take turns, so that a busy machine slows them alike."""
    best = [torch.inf] * len(functions)
    for _ in range(turns):
        for number, function in enumerate(functions):
            start = time.process_time()
            function().sum().backward()
            best[number] = min(best[number], 1000 * (time.process_time() - start))
    return best


def log_partition(link: Tensor, *rules: Tensor | tuple[Tensor, ...], **nulls: float) -> Tensor:
    return LatentITG(link[None], *rules, **nulls).log_partition


def against_the_loop(words: int, k: int, turns: int) -> list[object]:
    rules = (torch.randn(k, k * k).log_softmax(1).view(k, k, k).requires_grad_() for _ in range(2))
    scores = [random_scores(words, words, k), *rules]
    torch.testing.assert_close(log_partition(*scores, source_null=-torch.inf)[0], plain_loop(*scores))
    wide = [each.detach().double().requires_grad_() for each in scores]
    functions = [partial(log_partition, *scores), partial(plain_loop, *scores), partial(plain_loop, *wide)]
    ours, single, double = milliseconds(functions, turns)
    return [k, round(ours), round(single), round(double), single / ours]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--words", type=int, default=20, help="on each side (%(default)s)")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    header = ["K", "`LatentITG`", "Loop in float32", "Loop in float64", "Float32 loop over `LatentITG`"]
    print_table(header, (against_the_loop(arguments.words, k, arguments.turns) for k in (1, 4, 14)), digits=2)

    link, ranks = random_scores(arguments.words, arguments.words, 14), (4, 8, 16, 32, 64)
    rules = [[tuple(random_scores(14, rank) for _ in range(3)) for _ in range(2)] for rank in ranks]
    times = milliseconds([partial(log_partition, link, *own) for own in rules], arguments.turns)
    print_table(["Rank, at K = 14", *map(str, ranks)], [["Time", *map(round, times)]])


if __name__ == "__main__":
    main()
