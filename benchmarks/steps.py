"""A forward and backward step on each result, as a multiple of LGFN's step on log Z, on the `cpu` back end.

The scores are standard normal. The steps take turns, and a time is the best of the rounds.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from benchmarks.common import argument_parser, print_table
from benchmarks.real_scores import best_times
from itgtorch import ITG, Grammar

# LGFN with its runs branching to the right and its nulls after their terminals. No code knows it.
MIRRORED = Grammar(
    """
    S → A | B | C
    A → [B A] | [B B] | [B C] | [C A] | [C B] | [C C]
    B → <A A> | <A B> | <A C> | <C A> | <C B> | <C C>
    C → D | [C e/ε]
    D → e/f | [D ε/f]
    """,
    sentinels="both",
)


def steps(pairs: int, words: int) -> dict[str, Callable[[], None]]:
    def scores(*shape: int) -> Tensor:
        return torch.randn(pairs, *shape, requires_grad=True)

    def rules(dimensions: int) -> dict[str, Tensor]:
        return {name: scores(*[words + 1] * dimensions) for name in ("straight", "inverted")}

    def step(loss: Callable[[ITG], Tensor], **options: object) -> None:
        inputs = [link, *nulls, *(value for value in options.values() if isinstance(value, Tensor))]
        torch.autograd.grad(loss(ITG(link, *nulls, backend="cpu", **options)).sum(), inputs)

    link, nulls, other = scores(words, words), (scores(words), scores(words)), scores(words, words).detach()
    log_partition, risk = (lambda dist: dist.log_partition), (lambda dist: dist.marginals * other)
    return {
        "log Z": partial(step, log_partition),
        "through `marginals`": partial(step, risk),
        "`entropy`": partial(step, lambda dist: dist.entropy),
        "KL divergence": partial(step, lambda dist: kl_divergence(dist, ITG(other))),
        "log Z, scores by source span": partial(step, log_partition, **rules(2)),
        "log Z, scores by both spans": partial(step, log_partition, **rules(4)),
        "through `marginals`, scores by source span": partial(step, risk, **rules(2)),
        "log Z, LGFN mirrored": partial(step, log_partition, grammar=MIRRORED),
    }


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 30], help="words a side")
    parser.add_argument("--pairs", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    torch.manual_seed(0)
    columns = []
    for words in options.sizes:
        works = steps(options.pairs, words)
        times = best_times(list(works.values()), options.rounds)
        columns.append([f"{time / times[0]:.2f} ({time * 1e3:.0f} ms)" for time in times])
    print_table(["step", *(f"{words} words" for words in options.sizes)], zip(works, *columns, strict=True))


if __name__ == "__main__":
    main()
