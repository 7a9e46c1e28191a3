"""The options that several commands share, each beside the function that reads it."""

import argparse
import math
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from itgtorch.cli.plugins import import_modules
from itgtorch.corpus.gold import Gold
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.links import LinkFile
from itgtorch.corpus.output import OutputPath
from itgtorch.corpus.pairs import BadLineError, Corpus
from itgtorch.corpus.text import TextFile, UnequalLengthsError, check_one_standard_input
from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner

_REVERSED = {None: None, "source-target": False, "target-source": True}


def bounded(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """An argparse type: an int or a float from `low` to `high`."""

    def convert(text: str) -> Any:
        if not low <= kind(text) <= high:
            limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
            raise argparse.ArgumentTypeError(f"must be {limits}, not {text}")
        return kind(text)

    convert.__name__ = kind.__name__
    return convert


def add_encoding_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="of input that is not UTF-8 or UTF-16, such as cp1252")


def add_columns_argument(parser: argparse.ArgumentParser) -> None:
    meaning = "the columns, JSON keys or languages that hold the sentences: names, or numbers from 1"
    parser.add_argument("--columns", nargs=2, metavar=("SOURCE", "TARGET"), help=meaning)


def output(*kinds: Kind) -> Callable[[str], OutputPath]:
    """An argparse type: a file that is written with one of these kinds of contents."""
    return lambda path: OutputPath.of(path, *kinds)


def add_output_argument(parser: "argparse._ActionsContainer", *kinds: Kind) -> None:
    meaning = "write here, not to standard output; .gz, .xz, .bz2 pack"
    parser.add_argument("-o", "--output", metavar="FILE", type=output(*kinds), help=meaning)


def add_model_arguments(parser: "argparse._ActionsContainer") -> None:
    """--model, --encoder, --device and --import."""
    parser.add_argument("--model", metavar="DIR", help="a folder from `fit` or from `align --save-model`")
    parser.add_argument("--encoder", metavar="NAME", help="labse, mbert, xlmr, or a Hugging Face name or folder")
    parser.add_argument("--device", metavar="D", default="cpu", help="for the encoder, the scorers and the chart (cpu)")
    meaning = "holds a model's own classes"
    parser.add_argument("--import", dest="modules", metavar="MODULE", action="append", default=[], help=meaning)


def aligner_from(args: argparse.Namespace, **more: Any) -> "Aligner":
    from itgtorch.aligner.aligner import Aligner

    import_modules(args.modules)
    return Aligner.load(args.model or "default", **{"encoder": args.encoder, "device": args.device, **more})


def add_corpus_arguments(
    parser: argparse.ArgumentParser, *, tags: bool = True, required: bool = True, tokenize: bool = True
) -> None:
    """INPUT [TARGET], --encoding, --columns, --skip-bad-lines, --tokenize, and the two files of tags."""
    layouts = (
        "'source ||| target' lines, a table, JSON, TMX, XLIFF, PO, Parquet, or the source side; - is standard input"
    )
    parser.add_argument("input", metavar="INPUT", nargs=None if required else "?", help=layouts)
    parser.add_argument("target", metavar="TARGET", nargs="?", help="the target side, if INPUT is the source side")
    add_encoding_argument(parser)
    add_columns_argument(parser)
    parser.add_argument("--skip-bad-lines", action="store_true", help="treat a malformed line as an empty pair")
    if tokenize:
        parser.add_argument("--tokenize", action="store_true", help="split raw text into words and punctuation")
    for side in ("source", "target") if tags else ():
        parser.add_argument(f"--{side}-tags", metavar="FILE", help=f"a tag for each {side} word, line for line")


def corpus_from(args: argparse.Namespace, file: TextFile | None = None) -> Corpus:
    """The corpus, already checked from end to end. Its `paths` are the inputs that no output may overwrite.

    `file` is INPUT, if that is open already.
    """
    corpus = Corpus(
        file or args.input,
        args.target,
        encoding=args.encoding,
        skip_bad_lines=args.skip_bad_lines,
        tokenize=getattr(args, "tokenize", True),
        columns=args.columns,
        source_tags=getattr(args, "source_tags", None),
        target_tags=getattr(args, "target_tags", None),
    )
    corpus.paths += [args.input] * (file is not None and args.input != "-")
    try:
        len(corpus)
    except BadLineError as error:
        advice = "--skip-bad-lines passes over such lines" if corpus.has_a_pair() else "no pair in it can be read"
        raise BadLineError(f"{error}; {advice}") from None
    except UnequalLengthsError as error:
        if args.target is None or getattr(args, "source_tags", None) or getattr(args, "target_tags", None):
            raise
        raise UnequalLengthsError(f"{error}; `itgtorch sentences` pairs the sentences of whole documents") from None
    return corpus


def _add_conventions(parser: "argparse._ActionsContainer", prefix: str, subject: str) -> None:
    parser.add_argument(f"--{prefix}-base", type=int, choices=(0, 1), help=f"first index in {subject} (detected)")
    orders = [order for order in _REVERSED if order]
    parser.add_argument(f"--{prefix}-order", choices=orders, help=f"order of the indices in {subject} (detected)")


def add_links_arguments(parser: "argparse._ActionsContainer", subject: str = "the links") -> None:
    """--links-base and --links-order."""
    _add_conventions(parser, "links", subject)


def links_from(args: argparse.Namespace, path: str | TextFile) -> LinkFile:
    """--columns applies where the file is INPUT itself."""
    columns = args.columns if isinstance(path, TextFile) or path == getattr(args, "input", None) else None
    return LinkFile(
        path, encoding=args.encoding, base=args.links_base, reverse=_REVERSED[args.links_order], columns=columns
    )


def add_aligned_corpus_arguments(parser: argparse.ArgumentParser, links_help: str) -> None:
    """A corpus, and --links FILE with its conventions."""
    add_corpus_arguments(parser, tags=False)
    parser.add_argument("--links", metavar="FILE", help=links_help)
    add_links_arguments(parser)


def aligned_corpus_from(args: argparse.Namespace) -> tuple[Corpus, LinkFile | None]:
    """The corpus and --links. A TARGET that holds links is taken for --links, as in `COMMAND corpus links`."""
    if args.links is None and args.target and os.path.isfile(args.target):
        with suppress(InputError):  # then it is a side of the text, and any fault shows when that is read
            if links_from(args, args.target).holds_links:
                args.links, args.target = args.target, None
    check_one_standard_input([args.input, args.target, args.links])
    corpus = corpus_from(args)
    return corpus, None if args.links is None else links_from(args, args.links)


def add_gold_arguments(parser: argparse.ArgumentParser) -> None:
    """--gold-base, --gold-order and --text."""
    _add_conventions(parser, "gold", "the gold")
    parser.add_argument(
        "--text", nargs="+", metavar="FILE", help="the gold's sentences, in one file or two (looked for beside it)"
    )


def gold_from(args: argparse.Namespace, path: str) -> Gold:
    """--columns applies unless INPUT is another file."""
    columns = args.columns if getattr(args, "input", path) == path else None
    return Gold(
        path,
        args.text,
        encoding=args.encoding,
        base=args.gold_base,
        reverse=_REVERSED[args.gold_order],
        columns=columns,
    )
