"""Move links from one tokenisation of a corpus to another: words, characters, SentencePiece, BPE, WordPiece or Moses's.

Each tokenisation is one file of pairs, or a source and a target file. The output is 0-based, source first, a line for
each pair, which is what Marian's --guided-alignment and fairseq's --align-suffix read.

examples:
  itgtorch remap corpus.links --from corpus.en corpus.de --to corpus.sp.en corpus.sp.de -o corpus.sp.links
  itgtorch remap pieces.links --from pieces.txt --to words.txt
"""

import argparse
from collections.abc import Iterator

from itgtorch.cli import options
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import check_one_standard_input, in_step
from itgtorch.errors import InputError
from itgtorch.tools.remap import remap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("links", metavar="LINKS", help="in any format that eval reads; - is standard input")
    parser.add_argument(
        "--from", dest="old", metavar="FILE", nargs="+", required=True, help="the tokens that LINKS number"
    )
    parser.add_argument(
        "--to", dest="new", metavar="FILE", nargs="+", required=True, help="the same text in other tokens"
    )
    parser.add_argument(
        "--keep-possible", action="store_true", help="write gold's possible links as 0p1, and not as 0-1"
    )
    parser.add_argument(
        "--tokenize", action="store_true", help="LINKS number the words of `align --tokenize` in --from"
    )
    options.add_links_arguments(parser)
    options.add_columns_argument(parser)
    options.add_encoding_argument(parser)
    options.add_output_argument(parser, Kind.LINKS)


def run(args: argparse.Namespace) -> None:
    if max(len(args.old), len(args.new)) > 2:
        raise InputError("--from and --to each take one file of pairs, or a source and a target file")
    inputs = [args.links, *args.old, *args.new]
    check_one_standard_input(inputs)
    choose_format(args.output, "pharaoh")
    check_output(args.output, inputs)
    old, new = (
        Corpus(*paths, encoding=args.encoding, columns=args.columns if len(paths) == 1 else None, tokenize=raw)
        for paths, raw in ((args.old, args.tokenize), (args.new, False))
    )

    def lines() -> Iterator[str]:
        rows = in_step((old.name, options.links_from(args, args.links).read(old)), (new.name, new))
        for number, (links, pair) in enumerate(rows, 1):
            try:
                moved = remap(links, links.pair, pair)
            except InputError as error:
                side = -1 if str(error).startswith("target") else 0
                raise InputError(f"{args.old[side]} and {args.new[side]}, line {number}, {error}") from None
            yield f"{moved if args.keep_possible else Alignment(moved.all_links)}\n"

    with open_output(args.output, inputs) as output:
        output.writelines(lines())
