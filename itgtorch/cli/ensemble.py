"""Align by the vote of several aligners: ours, each trained on a sample of the corpus, or others' files of links.

examples:
  itgtorch ensemble corpus.txt --method bagging --replicates 5 --voting weighted -o corpus.links
  itgtorch ensemble corpus.txt --links a.forward a.reverse b.forward b.reverse --paired
  itgtorch ensemble --links giza.links eflomal.links itg.links --voting majority
  itgtorch ensemble --links words.A3.nbest stems.A3.nbest --voting average --weights 0.3 0.7 --threshold 0.5
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

from itgtorch.cli import options
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.output import open_output
from itgtorch.corpus.pairs import Corpus, chunks
from itgtorch.corpus.parallel import read_side_by_side, shared_text
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import check_one_standard_input
from itgtorch.errors import InputError
from itgtorch.tools.ensemble.members import MEMBERS, METHODS, ensemble
from itgtorch.tools.ensemble.voting import DICE_THRESHOLD, QUORUM, VOTINGS, majority_vote, pack, vote_packed

_TRAINING = ("method", "replicates", "members", "seed", "jobs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser, tags=False, required=False)
    options.add_output_argument(parser, Kind.LINKS)
    parser.add_argument("--format", choices=("pharaoh", "jsonl"), help="jsonl adds each link's share of the vote")
    parser.add_argument(
        "--voting",
        choices=(*VOTINGS, "average"),
        help="weighted by Dice's coefficient (the default, given the text), majority, or the average of the files' "
        "link probabilities and n-best lists",
    )
    parser.add_argument(
        "--threshold",
        type=options.bounded(float, 0, 1),
        help=f"the least mean weight ({DICE_THRESHOLD}), or the least average probability (0.5)",
    )
    parser.add_argument(
        "--quorum",
        type=options.bounded(float, 0, 1),
        help=f"in weighted voting, the least share of the members that must give a link ({QUORUM})",
    )
    ours = parser.add_argument_group("training the members")
    ours.add_argument("--method", choices=METHODS, help="bootstrap samples (the default), or leave out one fold each")
    ours.add_argument("--replicates", metavar="N", type=options.bounded(int, 1), help="samples or folds (5)")
    ours.add_argument(
        "--members", choices=MEMBERS, help="of each replicate: two HMMs (the default), the ITG aligner, or all"
    )
    ours.add_argument("--model", metavar="DIR", help="the ITG aligner's model")
    ours.add_argument("--seed", type=options.bounded(int, 0), help="of the samples (0)")
    ours.add_argument("--jobs", metavar="N", type=options.bounded(int, 1), help="replicates at a time (one a core)")
    theirs = parser.add_argument_group("members from files")
    theirs.add_argument("--links", nargs="+", metavar="FILE", help="one file of links for each member")
    theirs.add_argument("--paired", action="store_true", help="each two files are one aligner's two directions")
    theirs.add_argument("--weights", nargs="+", metavar="W", type=options.bounded(float, 0), help="for the average")
    options.add_links_arguments(parser, "the files")


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _train(args: argparse.Namespace, corpus: Corpus | None) -> Iterator[Alignment]:
    if corpus is None:
        raise InputError("give a corpus as INPUT, or files of links with --links")
    if args.voting == "average" or args.paired:
        raise InputError("--voting average and --paired are for --links")
    if args.model and args.members in (None, "hmm"):
        raise InputError("--model is for --members itg or both")
    from itgtorch.aligner.aligner import Aligner

    given = _given(args, *_TRAINING, "voting", "threshold", "quorum")
    aligner = Aligner.load(args.model) if args.model else None
    return ensemble(corpus, aligner=aligner, progress=sys.stderr.isatty() or len(corpus) > 10_000, **given)


def _vote(args: argparse.Namespace, corpus: Corpus | None) -> Iterator[Alignment]:
    if extra := list(_given(args, *_TRAINING, "model")):
        raise InputError(f"--{extra[0]} is for training members, and does not go with --links")
    if args.paired and len(args.links) % 2:
        raise InputError("--paired needs an even number of files")
    files = [options.links_from(args, path) for path in args.links]
    text = shared_text(files, corpus)
    voting = args.voting or ("majority" if text is None else "weighted")
    rows = read_side_by_side(files, text, pool=voting == "average")
    if voting == "average":
        means = (WeightedMatrix.average(list(map(WeightedMatrix.from_alignment, row)), args.weights) for row in rows)
        return (mean.prune(0.5 if args.threshold is None else args.threshold) for mean in means)
    if voting == "majority":
        return map(majority_vote, rows)
    if text is None:
        raise InputError("weighted voting counts words, so it needs the corpus as INPUT")
    replicates = list(chunks(pack([each.all_links for each in row] for row in rows), 2 if args.paired else 1))
    return vote_packed(text, replicates, **_given(args, "threshold", "quorum"))


def run(args: argparse.Namespace) -> None:
    if args.weights and (args.voting != "average" or len(args.weights) != len(args.links or ())):
        raise InputError("--weights needs --voting average, and one weight for each file of --links")
    if (args.voting == "majority" and args.threshold is not None) or (
        args.voting in ("majority", "average") and args.quorum is not None
    ):
        raise InputError("--quorum is for weighted voting, and --threshold for weighted voting or the average")
    inputs = [args.input, args.target, *(args.links or ())]
    check_one_standard_input(inputs)
    as_json = choose_format(args.output, "pharaoh", "jsonl", asked=args.format) == "jsonl"
    corpus = options.corpus_from(args) if args.input else None
    with open_output(args.output, inputs) as output:
        for alignment in (_vote if args.links else _train)(args, corpus):
            print(format_json(alignment) if as_json else alignment, file=output)
