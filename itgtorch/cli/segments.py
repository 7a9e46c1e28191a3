"""What the commands on translations share: files of one segment a line, and the limit on invWER's search."""

import argparse
from collections.abc import Sequence

from itgtorch.cli.options import bounded
from itgtorch.corpus.streams import display_name
from itgtorch.corpus.text import check_one_standard_input, in_step, read_lines
from itgtorch.edit.search import EFFORT
from itgtorch.errors import InputError

MAX_WORDS = 10_000  # in a segment; the search holds tables of its words against the other's


def add_effort_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--effort",
        type=bounded(float, 0),
        default=EFFORT,
        metavar="MILLIONS",
        help="vector operations for a pass over a segment, past which its result is an upper bound (%(default)g)",
    )


def read_parallel(paths: Sequence[str], encoding: str | None) -> list[list[str]]:
    """The lines of each file. They are read whole, so that a fault in any of them comes before the long work."""
    check_one_standard_input(paths)
    rows = list(in_step(*((display_name(path), read_lines(path, encoding)) for path in paths)))
    for number, row in enumerate(rows, 1):
        for path, line in zip(paths, row, strict=True):
            if (count := len(line.split())) > MAX_WORDS:
                raise InputError(f"{display_name(path)}, line {number}: {count} words, and the limit is {MAX_WORDS}")
    return [[row[index] for row in rows] for index in range(len(paths))]
