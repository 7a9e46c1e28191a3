"""A forward and backward step through `Reordering.marginals`, beside plain loops over widths and splits.

The scores are standard normal, by span. The two take turns, and a time is the best of the rounds.
"""

import resource
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.common import argument_parser, print_table
from benchmarks.real_scores import best_times
from itgtorch import Reordering


def plain_marginals(straight: Tensor, inverted: Tensor) -> Tensor:
    """Inside, and then each span's distribution over its places in the output, pushed down from the root."""
    batch, words = len(straight), straight.shape[1] - 1
    inside, shares = {1: straight.new_zeros(batch, words)}, {}
    for width in range(2, words + 1):
        starts = words - width + 1
        splits = [inside[left][:, :starts] + inside[width - left][:, left : left + starts] for left in range(1, width)]
        rules = torch.stack([straight.diagonal(width, 1, 2), inverted.diagonal(width, 1, 2)])
        logs = torch.stack(splits)[:, None] + rules
        inside[width] = logs.logsumexp((0, 1))
        shares[width] = (logs - inside[width]).exp()[..., None]
    places = {width: straight.new_zeros(batch, *[words - width + 1] * 2) for width in range(1, words + 1)}
    places[words] = places[words] + 1
    for width in range(words, 1, -1):
        for left in range(1, width):
            right, (kept, swapped) = width - left, shares[width][left - 1] * places[width]
            places[left] = places[left] + pad(kept, (0, right, 0, right)) + pad(swapped, (right, 0, 0, right))
            places[right] = places[right] + pad(kept, (left, 0, left, 0)) + pad(swapped, (0, left, left, 0))
    return places[1]


def step(marginals: Callable[[Tensor, Tensor], Tensor], sentences: int, words: int) -> None:
    scores = [torch.randn(sentences, words + 1, words + 1, requires_grad=True) for _ in range(2)]
    (marginals(*scores) * torch.randn(words, words)).sum().backward()


def main() -> None:
    argument_parser(__doc__).parse_args()
    ours = partial(step, lambda *scores: Reordering(*scores).marginals, 32)
    seconds = best_times([partial(ours, 40), partial(step, plain_marginals, 32, 40)], 7)
    (long,) = best_times([partial(ours, 100)], 1)
    figures = {
        "32 × 40 words, seconds": seconds[0],
        "the same in plain loops": seconds[1],
        "32 × 100 words, seconds": long,
        "GB at the peak of the process, on Linux": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }
    print_table(["figure", "value"], figures.items(), 2)


if __name__ == "__main__":
    main()
