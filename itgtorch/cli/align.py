"""Align the words of a parallel corpus. It needs no gold, and without --encoder no download.

Writes 0-based links, source first, one line for each input line. An interrupted run with -o goes on from where it
stopped when it is run again. Under torchrun, the processes share the work.

examples:
  itgtorch align --sample
  itgtorch align corpus.txt -o corpus.links --save-model en-de
  itgtorch align new.en new.de --model en-de --format jsonl --trees
  itgtorch align corpus.txt --encoder mbert --device cuda
"""

import argparse
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from itgtorch.cli import options
from itgtorch.cli.plugins import import_modules
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.output import check_output
from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner

SAMPLE = Path(__file__).parents[1] / "sample.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser, required=False)
    parser.add_argument("--sample", action="store_true", help="align the English-German sample that comes along")
    options.add_output_argument(parser)
    model = parser.add_argument_group("model")
    model.add_argument("--model", metavar="DIR", default="default", help="a folder from `fit` or --save-model")
    model.add_argument("--encoder", metavar="NAME", help="mbert, xlmr, or a Hugging Face name or folder")
    model.add_argument("--relearn", action="store_true", help="learn a lexicon from the input, though --model has one")
    model.add_argument("--save-model", metavar="DIR", help="store the model with its lexicon, for --model")
    model.add_argument("--device", metavar="D", default="cpu", help="for the encoder and the scorers (%(default)s)")
    model.add_argument(
        "--import", dest="modules", metavar="MODULE", action="append", default=[], help="holds a model's own classes"
    )
    result = parser.add_argument_group("result")
    result.add_argument("--decode", choices=("posterior", "viterbi"), help="refined links, or the grammar's best parse")
    result.add_argument("--threshold", type=options.bounded(float, 0, 1), help="keep links over this probability")
    result.add_argument("--kbest", metavar="K", type=options.bounded(int, 1), help="the K best parses, with scores")
    result.add_argument("--format", choices=("pharaoh", "jsonl"), help="jsonl adds words, probabilities and a score")
    result.add_argument("--trees", action="store_true", help="write jsonl with the best parse's bracketed tree")


def _check(args: argparse.Namespace) -> None:
    if args.sample == bool(args.input):
        raise InputError("give the corpus as INPUT, or try --sample")
    if args.kbest and (args.decode == "posterior" or args.trees):
        raise InputError("--kbest goes with neither --decode posterior nor --trees")
    if args.threshold is not None and (args.kbest or args.decode == "viterbi"):
        raise InputError("--threshold is for --decode posterior")
    if args.trees and args.format == "pharaoh":
        raise InputError("--trees needs --format jsonl")


def _lines(aligner: "Aligner", args: argparse.Namespace, pairs: Sequence[SentencePair]) -> list[str]:
    as_json = args.format == "jsonl" or args.trees
    if not args.kbest:
        alignments = aligner.align(pairs, decode=args.decode, threshold=args.threshold, trees=args.trees)
        return list(map(format_json if as_json else str, alignments))
    lines = []
    for pair, ranked in zip(pairs, aligner.kbest(pairs, args.kbest), strict=True):
        if as_json:
            parses = [{"links": list(each), "score": each.score} for each in ranked]
            lines.append(format_json(ranked[0] if ranked else Alignment(pair=pair), kbest=parses))
        else:
            lines.append("\t".join(f"{each} ||| {each.score:.4f}" for each in ranked))
    return lines


def run(args: argparse.Namespace) -> None:
    _check(args)
    args.input = args.input or str(SAMPLE)
    corpus = options.corpus_from(args)
    check_output(args.output, corpus.paths)

    from itgtorch.aligner.aligner import Aligner
    from itgtorch.aligner.shards import torchrun_shards
    from itgtorch.aligner.storage import check_destination
    from itgtorch.aligner.streaming import Render, align_corpus

    if args.save_model:
        check_destination(Path(args.save_model))
    import_modules(args.modules)
    with torchrun_shards() as shards:
        device = f"cuda:{os.environ['LOCAL_RANK']}" if args.device == "cuda" and shards.size > 1 else args.device
        aligner = Aligner.load(args.model, encoder=args.encoder, device=device)
        if args.relearn:
            aligner.lexicon = None

        def prepare() -> Render:
            if args.save_model and shards.rank == 0:
                aligner.save(args.save_model)
            return partial(_lines, aligner, args)

        unimportant = ("input", "target", "output", "device", "save_model")
        chosen = {name: value for name, value in vars(args).items() if name not in unimportant}
        align_corpus(aligner, corpus, args.output, prepare, chosen, shards)
