"""Check every back end against the reference on a device, time them and `align`, and print a report in Markdown.

It needs no data and no download. The exit status is 1 if a back end gives a wrong result or fails.

example:
  itgtorch check --device cuda -o report.md
"""

import argparse

from itgtorch.cli import options
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.suffixes import choose_format
from itgtorch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", metavar="D", help="cuda where there is one, or else cpu")
    parser.add_argument("--backends", metavar="NAME", nargs="+", choices=("cpu", "tensor", "triton"), help="all")
    parser.add_argument(
        "--sizes", metavar="N", nargs="+", type=options.bounded(int, 1), default=[10, 20, 30], help="words"
    )
    parser.add_argument("--pairs", type=options.bounded(int, 1), default=32, help="in a timed batch (%(default)s)")
    options.add_output_argument(parser, Kind.TEXT)


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.selfcheck import Report

    choose_format(args.output, "markdown")
    check_output(args.output, [])
    report = Report(args.device, args.backends)
    with open_output(args.output) as stream:
        for text in report.everything(args.sizes, args.pairs):
            print(text, end="", file=stream, flush=True)
    if report.faults:
        raise InputError(f"the check failed in {', '.join(report.faults)}; please paste the report into an issue")
