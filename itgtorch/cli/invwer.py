"""Count the insertions, deletions, substitutions and nested block swaps from a translation to its reference.

Writes JSON Lines with the keys edits, reference_length, exact and score (edits for each 100 reference words):
one line for the corpus, with its signature, or one for each segment.

example:
  itgtorch invwer reference.en system.en
  itgtorch invwer reference-a.en reference-b.en system.en --segments --tokenize 13a
"""

import argparse
import json
import logging
from typing import Any

from tqdm import tqdm

from itgtorch.cli.options import add_encoding_argument, add_output_argument
from itgtorch.cli.segments import add_effort_argument, read_parallel
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import open_output
from itgtorch.corpus.suffixes import choose_format
from itgtorch.tools.invwer import TOKENIZERS, CorpusInvWER, InvWER, corpus_invwer

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("references", metavar="REFERENCE", nargs="+", help="one segment a line; several may be given")
    parser.add_argument("hypothesis", metavar="HYPOTHESIS", help="the translation to score; - is standard input")
    parser.add_argument("--segments", action="store_true", help="a line for each segment; the total goes to stderr")
    parser.add_argument("--script", action="store_true", help="as --segments, with the edit script and the alignment")
    parser.add_argument("--case-sensitive", action="store_true", help="do not lower-case")
    parser.add_argument("--tokenize", choices=TOKENIZERS, default="none", help="a tokeniser of sacreBLEU's (none)")
    add_effort_argument(parser)
    add_encoding_argument(parser)
    add_output_argument(parser, Kind.JSON)


def _record(result: InvWER | CorpusInvWER) -> dict[str, Any]:
    return {key: getattr(result, key) for key in ("edits", "reference_length", "exact", "score")}


def run(args: argparse.Namespace) -> None:
    choose_format(args.output, "jsonl")
    paths, by_segment = [*args.references, args.hypothesis], args.segments or args.script
    *references, hypotheses = read_parallel(paths, args.encoding)
    with (
        open_output(args.output, inputs=paths) as output,
        tqdm(total=len(hypotheses), unit="segment", disable=None, delay=2, leave=False) as progress,
    ):

        def report(segment: InvWER) -> None:
            progress.update()
            record = _record(segment)
            if args.script:
                record |= {"script": [edit._asdict() for edit in segment.script], "alignment": str(segment.alignment)}
            if by_segment:
                print(json.dumps(record, ensure_ascii=False), file=output)

        total = corpus_invwer(
            hypotheses,
            references,
            tokenize=args.tokenize,
            case_sensitive=args.case_sensitive,
            effort=args.effort,
            on_segment=report,
        )
        if not by_segment:
            details = {"segments": total.segments, "inexact": total.inexact, "signature": total.signature}
            print(json.dumps(_record(total) | details), file=output)
    if by_segment:
        log.info("%s = %.2f", total.signature, total.score)
    if total.inexact:
        log.warning("%d of %d segments are upper bounds; --effort raises the limit", total.inexact, total.segments)
