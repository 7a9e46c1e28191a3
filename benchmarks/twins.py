"""How often the compiled networks and their torch twins differ, on Hansards pairs at the shipped beam.

The two round differently, as a GPU would, so this shows whether the cuts of the pruned chart hang on rounding.
"""

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from itgtorch import Aligner


def main() -> None:
    text = hansards_text(argument_parser(__doc__).parse_args().data)
    compiled, pairs = Aligner.load().learn(text), text[::50]
    plain = Aligner(compiled.model, compiled.lexicon, compiled=False)
    matrices = zip(compiled.probabilities(pairs), plain.probabilities(pairs), strict=True)
    differing = sum(bool((abs(ours - theirs) > 0.01).any()) for ours, theirs in matrices)
    relinked = sum(ours != theirs for ours, theirs in zip(compiled.align(pairs), plain.align(pairs), strict=True))
    print_table(
        ["pairs", "with a probability that differs by over 0.01", "with other links"],
        [[len(pairs), differing, relinked]],
    )


if __name__ == "__main__":
    main()
