"""Keep the pairs of a corpus that are translations, and give a reason for each of the others.

It learns a lexicon from the corpus itself, and needs no download and no names of languages. Each pair gets a score,
the chance that it is a translation. The reasons are: unrelated, cut short, extra text, shuffled, wrong language,
partial copy, different numbers, swapped, copy, empty and too long. --encoder labse is more accurate, and far slower.

examples:
  itgtorch clean crawl.tsv -o kept.tsv --rejected rejected.tsv
  itgtorch clean crawl.en crawl.de -o kept.en --target-output kept.de
  itgtorch clean memory.tmx -o kept.tmx --min-score 0.2 --allow copy "different numbers" --dedupe
  itgtorch clean source.en machine.de --format jsonl
"""

import argparse
import json
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING

from tqdm.auto import tqdm

from itgtorch.cli import options
from itgtorch.corpus.excerpts import Excerpt, excerpt_format, excerpts, line_excerpts, plain_excerpts
from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.kinds import Kind, kind_of
from itgtorch.corpus.output import OutputPath, as_text_cell, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus, chunks
from itgtorch.corpus.readers.two_files import TwoFiles
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format, named_format
from itgtorch.errors import InputError
from itgtorch.tools.cleaning.reasons import REASONS

if TYPE_CHECKING:
    from itgtorch.tools.cleaning.judge import Judge, Rereadable

PAIRS_AT_ONCE = 10_000

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser, tags=False, tokenize=False)
    options.add_output_argument(parser)
    parser.add_argument("--target-output", metavar="FILE", help="with two files: the target's kept lines, beside -o")
    parser.add_argument(
        "--rejected", metavar="FILE", type=options.output(Kind.REJECTED), help="line, score, reasons and both sides"
    )
    parser.add_argument(
        "--format",
        choices=("text", "jsonl"),
        help="the kept text (the default), or for every pair its verdict, coverage and spans with no counterpart",
    )
    meaning = "keep the pairs that score at least this (%(default)s)"
    parser.add_argument("--min-score", metavar="P", type=options.bounded(float, 0, 1), default=0.5, help=meaning)
    parser.add_argument(
        "--allow",
        metavar="REASON",
        type=lambda reason: reason.replace("-", " ").replace("_", " "),
        choices=REASONS,
        nargs="+",
        action="extend",
        default=[],
        help="keep the pairs that have no other reasons, such as copy or cut-short",
    )
    parser.add_argument("--dedupe", action="store_true", help="of pairs with the same words, keep only the first")
    options.add_model_arguments(parser)


def _kept_text(args: argparse.Namespace, corpus: Corpus) -> list[Iterator[Excerpt]]:
    """For each output, the text of each record. A name that says another format than that text's is refused."""
    if args.target_output:
        if args.format == "jsonl" or not isinstance(corpus.reader, TwoFiles) or corpus.reader.sides[0].is_conllu:
            raise InputError("--target-output is for two files of lines, and does not go with --format jsonl")
        for path, side in zip((args.output, args.target_output), corpus.reader.sides, strict=True):
            choose_format(path, named_format(side.file.name) or "text")
        return [line_excerpts(side.file) for side in corpus.reader.sides]
    if args.format == "jsonl":
        choose_format(args.output, "jsonl")
        return [repeat(Excerpt("", ""), len(corpus))]
    if own_format := excerpt_format(corpus):
        choose_format(args.output, own_format)
        return [excerpts(corpus)]
    sides = (record[side] for record in corpus.records() for side in ("source", "target"))
    fits_lines = args.target and all(isinstance(side, str) and "|||" not in side for side in sides)
    as_json = choose_format(args.output, *["pairs"] * bool(fits_lines), "jsonl") == "jsonl"
    log.info("the kept pairs are written as %s", "JSON Lines" if as_json else "'source ||| target' lines")
    return [plain_excerpts(corpus, as_json)]


def _judge(args: argparse.Namespace, pairs: "Rereadable", progress: bool) -> "Judge":
    """`--encoder labse` alone gives only sentence vectors, so that LaBSE runs once over the text and not twice."""
    from itgtorch.aligner.sentence_vectors import has_sentence_vectors, sentence_vectors
    from itgtorch.tools.cleaning.judge import Judge

    only_vectors = has_sentence_vectors(args.encoder) and not args.model
    aligner = options.aligner_from(args, encoder=None if only_vectors else args.encoder)
    has_vectors = only_vectors or has_sentence_vectors(aligner.model.settings.encoder)
    return Judge(aligner, pairs, partial(sentence_vectors, device=args.device) if has_vectors else None, progress)


def run(args: argparse.Namespace) -> None:
    corpus = options.corpus_from(args)
    written = (Kind.JSON, Kind.PAIRS) if args.format == "jsonl" or not args.target_output else (Kind.TEXT,)
    paths = [args.output or "-", *filter(None, [args.target_output])]
    paths = [OutputPath.of(path, kind_of(corpus.file.path), *written) for path in paths]
    check_outputs([*paths, args.rejected], corpus.paths)
    choose_format(args.rejected, "tsv")
    texts = _kept_text(args, corpus)

    from itgtorch.tools.cleaning.classifier import Classifier
    from itgtorch.tools.cleaning.text import JudgedPairs, KeepingRules, verdict_record

    pairs, progress = JudgedPairs(corpus), sys.stderr.isatty() or len(corpus) > 2 * PAIRS_AT_ONCE
    judge, classifier = _judge(args, pairs, progress), Classifier.load()
    rules, counts = KeepingRules(args.min_score, args.allow, args.dedupe), Counter[str]()
    verdicts = (
        both for some in chunks(pairs, PAIRS_AT_ONCE) for both in zip(some, judge(some, classifier), strict=True)
    )
    with outputs_together(), ExitStack() as stack:
        outputs = [stack.enter_context(open_output(path)) for path in paths]
        rejected = stack.enter_context(open_output(args.rejected)) if args.rejected else None
        bar = tqdm(verdicts, "judging", len(corpus), unit="pair", disable=not progress)
        for line, (pair, verdict) in enumerate(bar, 1):
            reasons = rules.reasons(pair, verdict)
            for output, excerpt in zip(outputs, map(next, texts), strict=True):
                output.write(excerpt.before + ("" if reasons else excerpt.text))
            if args.format == "jsonl":
                record = verdict_record(line, pair, verdict, reasons)
                print(one_line(json.dumps(record, ensure_ascii=False)), file=outputs[0])
            if line > corpus.reader.header_rows:
                counts[reasons[0] if reasons else ""] += 1
                if rejected and reasons:
                    sides = (as_text_cell(span.text) for span in pair.spans or ())
                    print(line, f"{verdict.score:.3f}", ", ".join(reasons), *sides, sep="\t", file=rejected)
        outputs[0].writelines(excerpt.before for excerpt in texts[0])
    total, kept = counts.total(), counts.pop("", 0)
    log.info("kept %d of %d pairs%s", kept, total, "".join(f"; {n} {reason}" for reason, n in counts.most_common()))
