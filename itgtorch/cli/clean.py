"""Keep the pairs of a corpus that are translations, and give a reason for each of the others.

It learns from the corpus itself, and needs no gold, no download and no names of languages. The reasons are: unrelated,
cut short, extra text, shuffled, wrong language, copy, partial copy, empty and too long.

examples:
  itgtorch clean crawl.tsv -o kept.tsv --rejected rejected.tsv
  itgtorch clean crawl.en crawl.de -o kept.en --target-output kept.de
  itgtorch clean source.en machine.de --format jsonl
"""

import argparse
import json
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import repeat

from tqdm.auto import tqdm

from itgtorch.cli import options
from itgtorch.corpus.excerpts import Excerpt, excerpts, line_excerpts, plain_excerpts
from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.kinds import Kind, kind_of
from itgtorch.corpus.output import OutputPath, as_text_cell, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus, chunks
from itgtorch.corpus.readers.two_files import TwoFiles
from itgtorch.errors import InputError

PAIRS_AT_ONCE = 5000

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
    options.add_model_arguments(parser)


def _kept_text(args: argparse.Namespace, corpus: Corpus) -> list[Iterator[Excerpt]]:
    """For each output, the text of each record."""
    if args.target_output:
        if args.format == "jsonl" or not isinstance(corpus.reader, TwoFiles) or corpus.reader.sides[0].is_conllu:
            raise InputError("--target-output is for two files of lines, and does not go with --format jsonl")
        return [line_excerpts(side.file) for side in corpus.reader.sides]
    if args.format == "jsonl":
        return [repeat(Excerpt("", ""), len(corpus))]
    if found := excerpts(corpus):
        return [found]
    sides = (record[side] for record in corpus.records() for side in ("source", "target"))
    as_json = not args.target or any(not isinstance(side, str) or "|||" in side for side in sides)
    log.info("the kept pairs are written as %s", "JSON Lines" if as_json else "'source ||| target' lines")
    return [plain_excerpts(corpus, as_json)]


def run(args: argparse.Namespace) -> None:
    corpus = options.corpus_from(args)
    written = (Kind.JSON, Kind.PAIRS) if args.format == "jsonl" or not args.target_output else (Kind.TEXT,)
    paths = [args.output or "-", *filter(None, [args.target_output])]
    paths = [OutputPath.of(path, kind_of(corpus.file.path), *written) for path in paths]
    check_outputs([*paths, args.rejected], corpus.paths)
    texts = _kept_text(args, corpus)

    from itgtorch.tools.cleaning.judge import Judge
    from itgtorch.tools.cleaning.text import JudgedPairs, verdict_record

    pairs, progress = JudgedPairs(corpus), sys.stderr.isatty() or len(corpus) > 4 * PAIRS_AT_ONCE
    judge, counts = Judge(options.aligner_from(args), pairs, progress), Counter[str]()
    verdicts = (both for some in chunks(pairs, PAIRS_AT_ONCE) for both in zip(some, judge(some), strict=True))
    with ExitStack() as stack:
        outputs = [stack.enter_context(open_output(path)) for path in paths]
        rejected = stack.enter_context(open_output(args.rejected)) if args.rejected else None
        bar = tqdm(verdicts, "judging", len(corpus), unit="pair", disable=not progress)
        for line, (pair, verdict) in enumerate(bar, 1):
            record = verdict_record(line, pair, verdict)
            for output, excerpt in zip(outputs, map(next, texts), strict=True):
                output.write(excerpt.before + excerpt.text * record["keep"])
            if args.format == "jsonl":
                print(one_line(json.dumps(record, ensure_ascii=False)), file=outputs[0])
            if line > corpus.reader.header_rows:
                counts[verdict.reasons[0] if verdict.reasons else ""] += 1
                if rejected and verdict.reasons:
                    cells = ", ".join(verdict.reasons), as_text_cell(record["source"]), as_text_cell(record["target"])
                    print(line, f"{verdict.score:.3f}", *cells, sep="\t", file=rejected)
        outputs[0].writelines(excerpt.before for excerpt in texts[0])
    total, kept = counts.total(), counts.pop("", 0)
    log.info("kept %d of %d pairs%s", kept, total, "".join(f"; {n} {reason}" for reason, n in counts.most_common()))
