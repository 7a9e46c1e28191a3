"""What a grammar costs on the `tensor` sweep, beside LGFN, and what the compiled search for other grammars saves.

Four pairs of standard normal scores. The grammars take turns, and a time is the best of the rounds.
"""

from functools import partial

import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.real_scores import best_times
from itgtorch import ITG, Grammar

# LGFN with its runs branching to the right: the same shape, and no code knows it.
RIGHT_HEAVY = Grammar(
    """
    S → A | B | C
    A → [B A] | [B B] | [B C] | [C A] | [C B] | [C C]
    B → <A A> | <A B> | <A C> | <C A> | <C B> | <C C>
    C → D | [e/ε C]
    D → e/f | [ε/f D]
    """,
    sentinels="end",
)
GRAMMARS = {"LGFN": "lgfn", "right-heavy LGFN": RIGHT_HEAVY, "BTG": "btg", "LG": "lg", "HaG": "hag", "LiuG": "liug"}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--words", type=int, default=20, help="a side (%(default)s)")
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    torch.manual_seed(0)
    scores = torch.randn(4, args.words, args.words), *torch.randn(2, 4, args.words)

    def times(result: str, backend: str, rounds: int) -> list[float]:
        def run(grammar: str | Grammar) -> None:
            getattr(ITG(*scores, grammar=grammar, backend=backend), result)

        return [1e3 * each for each in best_times([partial(run, grammar) for grammar in GRAMMARS.values()], rounds)]

    sums, swept, compiled = (
        times("marginals", "tensor", args.rounds),
        times("argmax", "tensor", 2),
        times("argmax", "cpu", 3),
    )
    header = ["grammar", "`marginals`, ms", "× LGFN", "`argmax` on `tensor`, ms", "`argmax` on `cpu`, ms"]
    print_table(header, zip(GRAMMARS, sums, (each / sums[0] for each in sums), swept, compiled, strict=True))


if __name__ == "__main__":
    main()
