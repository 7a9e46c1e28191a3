"""Align the words of a parallel corpus. It needs no gold, and without --encoder no download.

Writes 0-based links, source first, one line for each input line. An interrupted run with -o goes on from where it
stopped when it is run again. Under torchrun, the processes share the work. With a --model that holds a lexicon, a pipe
on standard input is answered line by line.

examples:
  itgtorch align --sample
  itgtorch align corpus.txt -o corpus.links --save-model en-de
  itgtorch align new.en new.de --model en-de --format jsonl --trees
  itgtorch align more.txt --model en-de --update --glossary terms.tsv
  itgtorch align corpus.txt --encoder mbert --device cuda
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from itgtorch.chart import BACKENDS
from itgtorch.cli import granularity, options
from itgtorch.cli.glossary import read_glossary, warn_if_unused
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.live import LiveInput, standard_input_is_live
from itgtorch.corpus.output import appears_whole, check_output
from itgtorch.corpus.text import check_one_standard_input
from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner
    from itgtorch.aligner.streaming import Render

SAMPLE = Path(__file__).parents[1] / "sample.txt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser, required=False)
    parser.add_argument("--sample", action="store_true", help="align the English-German sample that comes along")
    options.add_output_argument(parser, Kind.LINKS)
    model = parser.add_argument_group("model")
    options.add_model_arguments(model)
    lexicon = model.add_mutually_exclusive_group()
    lexicon.add_argument(
        "--relearn", action="store_true", help="learn a lexicon from the input, though --model has one"
    )
    lexicon.add_argument(
        "--update",
        action="store_true",
        help="add the input to --model's lexicon, and store it there or in --save-model",
    )
    model.add_argument("--glossary", metavar="FILE", help="a table of terms to link wherever both occur")
    model.add_argument("--save-model", metavar="DIR", help="store the model with its lexicon and glossary, for --model")
    model.add_argument("--backend", choices=BACKENDS, default="auto", help="of the chart; auto suits the device")
    model.add_argument(
        "--beam", metavar="X", type=options.bounded(float, 0), help="in nats (the model's); inf is exact"
    )
    model.add_argument("--no-compiled", action="store_true", help="run the scorers as torch modules, which is slower")
    result = parser.add_argument_group("result")
    result.add_argument("--decode", choices=("posterior", "viterbi"), help="refined links, or the grammar's best parse")
    result.add_argument("--threshold", type=options.bounded(float, 0, 1), help="keep links over this probability")
    result.add_argument("--kbest", metavar="K", type=options.bounded(int, 1), help="the K best parses, with scores")
    result.add_argument("--format", choices=("pharaoh", "jsonl"), help="jsonl adds words, probabilities and a score")
    result.add_argument("--trees", action="store_true", help="write jsonl with the best parse's bracketed tree")
    granularity.add_arguments(parser)


def _check(args: argparse.Namespace) -> None:
    if args.sample == bool(args.input):
        raise InputError("give the corpus as INPUT, or try --sample")
    if args.kbest and (args.decode == "posterior" or args.trees):
        raise InputError("--kbest goes with neither --decode posterior nor --trees")
    if args.threshold is not None and (args.kbest or args.decode == "viterbi"):
        raise InputError("--threshold is for --decode posterior")
    if args.trees and args.format == "pharaoh":
        raise InputError("--trees needs --format jsonl")
    if args.update and not (args.model and os.path.isdir(args.model)):
        raise InputError("--update needs --model DIR, the folder of a stored model; --save-model makes one")


def _kbest_lines(aligner: "Aligner", k: int, as_json: bool, pairs: Sequence[SentencePair]) -> Iterator[str]:
    for pair, ranked in zip(pairs, aligner.kbest(pairs, k), strict=True):
        if as_json:
            parses = [{"links": list(each), "score": each.score} for each in ranked]
            yield format_json(ranked[0] if ranked else Alignment(pair=pair), kbest=parses)
        else:
            yield "\t".join(f"{each} ||| {each.score:.4f}" for each in ranked)


def _job(args: argparse.Namespace) -> object:
    """The options that the lines depend on, with the age of each file that they name."""
    unimportant = ("input", "target", "output", "device", "backend", "save_model")
    chosen = {name: value for name, value in vars(args).items() if name not in unimportant}
    files = filter(None, (args.source_stems, args.target_stems, args.tune))
    return [chosen, [os.path.getmtime(path) for path in files if os.path.isfile(path)]]


def _can_answer_each_line(args: argparse.Namespace) -> bool:
    """Whether a pipe is all the input, and nothing needs the whole of it."""
    whole = (args.target, args.source_tags, args.target_tags, args.relearn, args.save_model, *granularity.given(args))
    if args.input != "-" or args.output not in (None, "-") or any(whole) or not standard_input_is_live():
        return False
    from itgtorch.aligner.storage import has_lexicon

    return bool(args.model) and has_lexicon(Path(args.model)) and "TORCHELASTIC_RUN_ID" not in os.environ


def _replaces_its_model(args: argparse.Namespace) -> bool:
    """Whether the run stores its result in the folder that it reads, and so must keep other writers out meanwhile."""
    folders = args.model, args.save_model
    return all(folder and os.path.isdir(folder) for folder in folders) and os.path.samefile(*folders)


def _load(args: argparse.Namespace, device: str, terms: list[tuple[str, str]]) -> "Aligner":
    aligner = options.aligner_from(
        args, device=device, backend=args.backend, beam=args.beam, compiled=not args.no_compiled
    )
    if args.relearn:
        aligner.lexicon = None
    return aligner.with_glossary(terms) if terms else aligner


def _renderer(args: argparse.Namespace, aligner: "Aligner", extras: granularity.Extras | None = None) -> "Render":
    as_json = args.format == "jsonl" or args.trees
    if args.kbest:
        return partial(_kbest_lines, aligner, args.kbest, as_json)
    plain = partial(aligner.align, decode=args.decode, threshold=args.threshold, trees=args.trees)
    align = extras.prepare(aligner, plain) if extras else plain
    return lambda pairs: map(format_json if as_json else str, align(pairs))


def run(args: argparse.Namespace) -> None:
    _check(args)
    args.input, file, aligner = args.input or str(SAMPLE), None, None
    args.save_model = args.save_model or (args.model if args.update else None)
    check_one_standard_input([args.input, args.target, args.glossary])
    terms = read_glossary(args) if args.glossary else []
    if _can_answer_each_line(args):
        from itgtorch.aligner.streaming import answer_each_line

        aligner = _load(args, args.device, terms)
        pipe = LiveInput(args.encoding, args.skip_bad_lines)
        if (file := pipe.as_whole_file()) is None:
            answer_each_line(aligner, pipe, _renderer(args, aligner), tokenize=args.tokenize, columns=args.columns)
            return
    corpus = options.corpus_from(args, file)
    check_output(args.output, [*corpus.paths, args.glossary])
    extras = granularity.Extras(args, corpus)

    from itgtorch.aligner.aligner import lexicon_for
    from itgtorch.aligner.locking import locked
    from itgtorch.aligner.shards import torchrun_shards
    from itgtorch.aligner.storage import check_destination, saving
    from itgtorch.aligner.streaming import align_corpus

    if args.save_model:
        check_destination(Path(args.save_model))
    if terms:
        warn_if_unused(terms, corpus, args.glossary)
    with torchrun_shards() as shards, ExitStack() as model_folder:
        if extras.needs_every_pair and shards.size > 1:
            raise InputError("--dictionary, --filter and --rejected need a single process")
        if _replaces_its_model(args):
            if shards.rank == 0:
                model_folder.enter_context(locked(Path(args.model)))
            shards.gather(None)  # the other processes read the model once the first has the lock
        device = f"cuda:{os.environ['LOCAL_RANK']}" if args.device == "cuda" and shards.size > 1 else args.device
        aligner = aligner or _load(args, device, terms)
        if args.update:
            aligner.lexicon = lexicon_for(aligner, corpus, base=aligner.lexicon, shards=shards)

        def prepare() -> "Render":
            if args.save_model and shards.rank == 0:
                model_folder.enter_context(saving(Path(args.save_model), aligner.model, aligner.lexicon))
                if not (appears_whole(args.output) or extras.needs_every_pair):
                    model_folder.close()  # no other file depends on it, and the reader of a pipe may leave early
            return _renderer(args, aligner, extras)

        with extras.writing():
            align_corpus(aligner, corpus, args.output, prepare, None if extras.needs_every_pair else _job(args), shards)
