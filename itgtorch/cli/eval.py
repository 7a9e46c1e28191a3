"""Score alignments against gold links: AER, precision, recall and F1, in per cent.

Either file may be Pharaoh (0-1, with 0p1 or 0?1 for a possible link), NAACL, GIZA++ A3, JSON Lines, or a table of
source, target and links. If GOLD holds groups of sentences, such as [0, 1]:[2], or hunalign's ladder, those of
`sentences` are scored by strict F1.

examples:
  itgtorch eval test.gold test.links
  itgtorch eval test.tsv new.links --compare old.links --multiword --json
"""

import argparse
import json
import os
from collections.abc import Iterator
from typing import Any

from itgtorch.cli import options
from itgtorch.corpus.groups import holds_groups, matched_groups, score_groups
from itgtorch.corpus.metrics import score_alignments, score_by_unit
from itgtorch.corpus.output import open_output
from itgtorch.corpus.text import TextFile, check_one_standard_input
from itgtorch.errors import InputError

_ROWS = {"single_word": "single-word", "multi_word": "multi-word", "other": "other system"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("gold", metavar="GOLD", help="the gold links")
    parser.add_argument("hypothesis", metavar="HYPOTHESIS", help="the links to score; - is standard input")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--multiword", action="store_true", help="also score single-word and multi-word links apart")
    parser.add_argument("--compare", metavar="OTHER", help="test the difference from another system's links")
    options.add_gold_arguments(parser)
    options.add_links_arguments(parser, "the hypotheses")
    options.add_encoding_argument(parser)
    options.add_columns_argument(parser)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    scores = "AER {aer:.2f}  precision {precision:.2f}  recall {recall:.2f}  F1 {f1:.2f}"
    yield (scores + "  ({pairs} pairs, {predicted} links, {sure} sure in gold)").format(**report)
    for key, label in _ROWS.items():
        if key in report:
            yield f"{label}: {scores.format(**report[key])}"
    if "comparison" in report:
        difference = "difference in AER: {difference:+.2f}  95% interval {low:+.2f} to {high:+.2f}  p = {p_value:.4f}"
        yield difference.format(**report["comparison"])


def _score_groups(args: argparse.Namespace, gold: TextFile) -> None:
    if args.multiword or args.compare:
        raise InputError(f"{gold.name} holds groups of sentences, and --multiword and --compare are for links")
    scores = score_groups(matched_groups(gold, TextFile(args.hypothesis, args.encoding)))._asdict()
    line = "strict F1 {f1:.2f}  precision {precision:.2f}  recall {recall:.2f}  ({predicted} groups, {gold} in gold)"
    with open_output(None) as output:
        print(json.dumps(scores) if args.json else line.format(**scores), file=output)


def run(args: argparse.Namespace) -> None:
    check_one_standard_input([args.gold, args.hypothesis, args.compare, *(args.text or ())])
    if os.path.isfile(args.gold) and holds_groups(file := TextFile(args.gold, args.encoding)):
        _score_groups(args, file)
        return
    reference = options.gold_from(args, args.gold)
    gold, hypotheses = reference.match(options.links_from(args, args.hypothesis))
    scores = score_alignments(gold, hypotheses)
    report: dict[str, Any] = {
        **scores.as_dict(),
        "pairs": len(gold),
        "predicted": scores.predicted,
        "sure": scores.sure,
    }
    if args.multiword:
        report["single_word"], report["multi_word"] = (part.as_dict() for part in score_by_unit(gold, hypotheses))
    if args.compare:
        from itgtorch.corpus.significance import compare_systems

        other_gold, other = reference.match(options.links_from(args, args.compare))
        report["other"] = score_alignments(other_gold, other).as_dict()
        report["comparison"] = compare_systems(gold, hypotheses, other)._asdict()
    with open_output(None) as output:
        print(json.dumps(report) if args.json else "\n".join(_lines(report)), file=output)
