"""Merge the alignments of two directions, as Moses does.

Pharaoh files have the source index first in both directions, as fast_align and eflomal write them. GIZA++'s A3 files
are turned round as needed: the source is the side that has the braces in FORWARD.

examples:
  itgtorch symmetrize forward.links reverse.links --method grow-diag-final-and
  itgtorch symmetrize -i forward.links -j reverse.links -c intersect
"""

import argparse

from itgtorch.cli import options
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import open_output
from itgtorch.corpus.parallel import read_side_by_side
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import check_one_standard_input
from itgtorch.errors import InputError
from itgtorch.tools.symmetrize import METHODS, symmetrize


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="FORWARD REVERSE", help="FORWARD links each target word once")
    parser.add_argument("-i", metavar="FORWARD", help="as in atools")
    parser.add_argument("-j", metavar="REVERSE", help="as in atools")
    parser.add_argument("-c", "--method", choices=METHODS, default=METHODS[-1], help="(%(default)s)")
    parser.add_argument("--swap-reverse", action="store_true", help="REVERSE has the target index first")
    options.add_output_argument(parser, Kind.LINKS)
    options.add_links_arguments(parser, "both files")
    options.add_encoding_argument(parser)


def run(args: argparse.Namespace) -> None:
    paths = [path for path in (args.i, *args.files, args.j) if path is not None]
    if len(paths) != 2:
        raise InputError(f"give two files of links, FORWARD and REVERSE, not {len(paths)}")
    check_one_standard_input(paths)
    choose_format(args.output, "pharaoh")
    with open_output(args.output, paths) as output:
        files = [options.links_from(args, path) for path in paths]
        if args.swap_reverse:
            files[1].reverse = not files[1].reverse
        for forward, reverse in read_side_by_side(files):
            print(symmetrize(forward.all_links, reverse.all_links, args.method), file=output)
