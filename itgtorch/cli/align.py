"""Align the words of a parallel corpus. It needs no gold, and without --encoder no download.

Writes 0-based links, source first, one line for each input line. An interrupted run with -o goes on from where it
stopped when it is run again. Under torchrun, the processes share the work. With a --model that holds a lexicon, a pipe
on standard input is answered line by line.

examples:
  itgtorch align --sample
  itgtorch align corpus.txt -o corpus.links --save-model en-de
  itgtorch align new.en new.de --model en-de --format jsonl --trees
  itgtorch align more.txt --model en-de --update --glossary terms.tsv
  itgtorch align corpus.txt -o corpus.links --shortlist lex.s2t.gz
  itgtorch align corpus.txt --encoder mbert --device cuda
"""

import argparse
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from itgtorch.chart import BACKENDS
from itgtorch.cli import glossary, granularity, options
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.live import LiveInput, standard_input_is_live
from itgtorch.corpus.output import appears_whole, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import check_one_standard_input
from itgtorch.errors import InputError
from itgtorch.tools.terms.shortlist import LexicalTable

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
        help="add the input, with any corrected links in it, to --model's lexicon; store it there or in --save-model",
    )
    options.add_links_arguments(model, "corrected links")
    glossary.add_arguments(model)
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
    meaning = "also write the lexical table that Marian's shortlists are built from"
    result.add_argument("--shortlist", metavar="FILE", type=options.output(Kind.SHORTLIST), help=meaning)
    granularity.add_arguments(parser)


def _check(args: argparse.Namespace) -> None:
    if args.sample == bool(args.input):
        raise InputError("give the corpus as INPUT, or try --sample")
    if args.kbest and (args.decode == "posterior" or args.trees):
        raise InputError("--kbest goes with neither --decode posterior nor --trees")
    if args.kbest and args.shortlist:
        raise InputError("--shortlist does not go with --kbest")
    if args.threshold is not None and (args.kbest or args.decode == "viterbi"):
        raise InputError("--threshold is for --decode posterior")
    if args.trees and args.format == "pharaoh":
        raise InputError("--trees needs --format jsonl")
    if args.update and not (args.model and os.path.isdir(args.model)):
        raise InputError("--update needs --model DIR, the folder of a stored model; --save-model makes one")
    choose_format(args.shortlist, "a lexical table")
    args.format = choose_format(args.output, "pharaoh", "jsonl", asked="jsonl" if args.trees else args.format)


def _kbest_lines(aligner: "Aligner", k: int, as_json: bool, pairs: Sequence[SentencePair]) -> Iterator[str]:
    for pair, ranked in zip(pairs, aligner.kbest(pairs, k), strict=True):
        if as_json:
            parses = [{"links": list(each), "score": each.score} for each in ranked]
            yield format_json(ranked[0] if ranked else Alignment(pair=pair), kbest=parses)
        else:
            yield "\t".join(f"{each} ||| {each.score:.4f}" for each in ranked)


def _job(args: argparse.Namespace) -> object:
    """The options that the lines depend on, with the age of each file that they name."""
    unimportant = ("input", "target", "output", "device", "backend", "save_model", "shortlist")
    chosen = {name: value for name, value in vars(args).items() if name not in unimportant}
    files = filter(None, (args.source_stems, args.target_stems, args.tune))
    return [chosen, [os.path.getmtime(path) for path in files if os.path.isfile(path)]]


def _can_answer_each_line(args: argparse.Namespace) -> bool:
    """Whether a pipe is all the input, and nothing needs the whole of it."""
    whole = [args.target, args.source_tags, args.target_tags, args.relearn, args.save_model, args.shortlist]
    whole += granularity.given(args)
    if args.input != "-" or args.output not in (None, "-") or any(whole) or not standard_input_is_live():
        return False
    from itgtorch.aligner.storage import has_lexicon

    return bool(args.model) and has_lexicon(Path(args.model)) and "TORCHELASTIC_RUN_ID" not in os.environ


def _replaces_its_model(args: argparse.Namespace) -> bool:
    """Whether the run stores its result in the folder that it reads, and so must keep other writers out meanwhile."""
    folders = args.model, args.save_model
    return all(folder and os.path.isdir(folder) for folder in folders) and os.path.samefile(*folders)


def _corrected_links(args: argparse.Namespace, corpus: Corpus) -> dict[int, Alignment]:
    """Under --update, the links that the input holds, by the index of their pair."""
    if not (args.update and corpus.reader.has_links):
        return {}
    file = options.links_from(args, corpus.file)
    file.corpus = corpus  # so that the links refer to the words that are aligned, also under --tokenize
    corrected = {index: links for index, links in enumerate(file.read()) if links}
    logging.getLogger("itgtorch").info("%s: the links of %d pairs count as corrections", corpus.name, len(corrected))
    return corrected


def _own_gpu() -> str:
    """Under torchrun. With more processes than GPUs, they share them."""
    import torch

    return f"cuda:{int(os.environ['LOCAL_RANK']) % max(torch.cuda.device_count(), 1)}"


def _load(args: argparse.Namespace, device: str, terms: list[tuple[str, str]]) -> "Aligner":
    aligner = options.aligner_from(
        args, device=device, backend=args.backend, beam=args.beam, compiled=not args.no_compiled
    )
    if args.relearn:
        aligner.lexicon = None
    return aligner.with_glossary(terms) if terms else aligner


def _renderer(args: argparse.Namespace, aligner: "Aligner", extras: granularity.Extras | None = None) -> "Render":
    as_json = args.format == "jsonl"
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
    terms = glossary.entries_from(args)
    if _can_answer_each_line(args):
        from itgtorch.aligner.streaming import answer_each_line

        aligner = _load(args, args.device, terms)
        pipe = LiveInput(args.encoding, args.skip_bad_lines)
        if (file := pipe.as_whole_file()) is None:
            answer_each_line(aligner, pipe, _renderer(args, aligner), tokenize=args.tokenize, columns=args.columns)
            return
    corpus = options.corpus_from(args, file)
    outputs = [args.output or "-", args.shortlist, args.dictionary, args.filter, args.rejected]
    check_outputs(outputs, [*corpus.paths, args.glossary, args.source_stems, args.target_stems, args.tune])
    extras = granularity.Extras(args, corpus)
    corrected = _corrected_links(args, corpus)

    from itgtorch.aligner.corrections import updated_lexicon
    from itgtorch.aligner.locking import locked
    from itgtorch.aligner.shards import torchrun_shards
    from itgtorch.aligner.storage import check_destination, saving
    from itgtorch.aligner.streaming import align_corpus

    if args.save_model:
        check_destination(Path(args.save_model))
    if terms:
        glossary.warn_if_unused(terms, corpus, args.glossary)
    with torchrun_shards() as shards, ExitStack() as model_folder:
        if extras.needs_every_pair and shards.size > 1:
            raise InputError("--dictionary, --filter and --rejected need a single process")
        if _replaces_its_model(args):
            if shards.rank == 0:
                model_folder.enter_context(locked(Path(args.model)))
            shards.gather(None)  # the other processes read the model once the first has the lock
        aligner = aligner or _load(
            args, _own_gpu() if args.device == "cuda" and shards.size > 1 else args.device, terms
        )
        if args.update:
            aligner.lexicon = updated_lexicon(aligner, corpus, corrected, shards)

        def prepare() -> "Render":
            if args.save_model and shards.rank == 0:
                model_folder.enter_context(saving(Path(args.save_model), aligner.model, aligner.lexicon))
                if not any(map(appears_whole, outputs)):
                    model_folder.close()  # no other file depends on it, and the reader of a pipe may leave early
            return _renderer(args, aligner, extras)

        job, table = None if extras.needs_every_pair else _job(args), LexicalTable(corpus)
        on_written = table.add_lines if args.shortlist else lambda text: None
        with outputs_together(), extras.writing():  # and then the model, as `model_folder` closes
            align_corpus(aligner, corpus, args.output, prepare, job, shards, on_written)
            if args.shortlist and shards.rank == 0:
                with open_output(args.shortlist) as stream:
                    stream.writelines(table.lines())
