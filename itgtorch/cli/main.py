"""Choose a command, run it, and turn the faults that a user can mend into one line.

A command is the module `itgtorch.cli.NAME`, with `add_arguments(parser)` and `run(args)`. Its docstring is its help.
"""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

from itgtorch import __version__
from itgtorch.cli.signals import handle_signals, received_signal
from itgtorch.errors import InputError

COMMANDS = {
    "align": "align the words of a parallel corpus",
    "sentences": "pair the sentences of documents and their translations",
    "clean": "keep the pairs that are translations",
    "terms": "list a corpus's terms with their translations",
    "eval": "score links or groups of sentences against gold",
    "fit": "train a model on gold links",
    "project": "carry tags, entities or spans over to a translation",
    "remap": "move links to another tokenisation",
    "view": "draw alignments, or two documents side by side, as one HTML page",
    "symmetrize": "merge the alignments of two directions",
    "ensemble": "align by the vote of several aligners",
    "phrases": "extract a phrase table",
    "redundant": "find and remove words that the other language lacks",
    "invwer": "count edits and nested block swaps against a reference",
    "combine": "merge several systems' translations into a consensus",
    "check": "test and time the back ends on this machine, for a report",
    "compile": "compile every kernel now, for an image or a cluster job",
}


def _dispatch(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="itgtorch",
        description="Word alignment with Inversion Transduction Grammars.",
        epilog="example: itgtorch align corpus.txt -o corpus.links",
    )
    parser.add_argument("--version", action="version", version=f"itgtorch {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    if not argv or argv[0] not in COMMANDS:
        parser.parse_args(argv)
    # Only the chosen command is imported, and it parses its own arguments.
    module = import_module(f"itgtorch.cli.{argv[0]}")
    if argv[0] == "fit":
        module.run(argv[1:])  # the Lightning CLI has its own parser
        return
    parser = argparse.ArgumentParser(
        prog=f"itgtorch {argv[0]}",
        description=module.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    module.add_arguments(parser)
    module.run(parser.parse_intermixed_args(argv[1:]))


def _skip_the_last_collection() -> None:
    if "triton" not in sys.modules:  # it would report its objects as leaks
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None and sys.argv[1:2] != ["fit"]:
        # The process is ours. Searching torch's modules for cycles, as they load and at the exit, takes a second.
        # A chunk of a corpus is a million small objects with no cycles.
        gc.set_threshold(1_000_000)
        atexit.register(_skip_the_last_collection)
        handle_signals()
    return guarded(_dispatch, list(sys.argv[1:] if argv is None else argv))


def guarded(command: Callable[[list[str]], None], arguments: list[str]) -> int:
    """Run `command` with its messages on standard error, and return an exit status."""
    log = logging.getLogger("itgtorch")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("itgtorch: %(message)s"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        command(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader left, as `head` does. Python flushes standard output again at exit, so point it nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, KeyboardInterrupt) or received_signal():
            log.error("interrupted")
            return 128 + (received_signal() or signal.SIGINT)
        if isinstance(error, InputError | MemoryError):
            log.error("error: %s", str(error) or "out of memory")
        elif isinstance(error, OSError):
            log.error("error: %s", f"{error.filename}: {error.strerror}" if error.filename else error)
        else:
            raise
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0
