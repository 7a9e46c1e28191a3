"""The options of `align` for stems and weighted matrices, and for their by-products: a dictionary and a filter."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TextIO

from itgtorch.cli import options
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.jsonl import format_pair
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import as_text_cell, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
from itgtorch.errors import InputError
from itgtorch.tools.granularity import Dictionary, MultiGranularity, Stemmer, byproducts
from itgtorch.tools.granularity.aligner import MATRICES

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner

Align = Callable[[Sequence[SentencePair]], list[Alignment]]
STEMS_HELP = "a Snowball language, 'unsupervised', or a file of stems"

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    share = options.bounded(float, 0, 1)
    group = parser.add_argument_group("multi-granularity: align words and stems, and mix their weighted matrices")
    group.add_argument("--source-stems", metavar="STEMS", help=STEMS_HELP)
    group.add_argument("--target-stems", metavar="STEMS", help="likewise")
    group.add_argument("--matrices", choices=MATRICES, help="final probabilities (the default), or the ITG's own")
    group.add_argument("--lambda", dest="weight", metavar="L", type=share, help="the share of the word level (0.5)")
    group.add_argument("--tune", metavar="GOLD", help="choose --lambda and --threshold on these gold pairs")
    group.add_argument("--alpha", type=options.bounded(float, 0), help="with --tune: set lambda from each level's AER")
    group = parser.add_argument_group("by-products")
    group.add_argument(
        "--dictionary",
        metavar="FILE",
        type=options.output(Kind.DICTIONARY),
        help="write the confidently linked word pairs",
    )
    group.add_argument(
        "--filter",
        metavar="FILE",
        type=options.output(Kind.PAIRS, Kind.JSON),
        help="write the pairs that look like translations",
    )
    group.add_argument(
        "--rejected",
        metavar="FILE",
        type=options.output(Kind.REJECTED),
        help="write the other pairs, with line number and coverage",
    )
    group.add_argument(
        "--min-coverage",
        metavar="C",
        type=share,
        help="a translation has confident links for more than this share of its words (the model's limit)",
    )


def given(args: argparse.Namespace) -> list[bool]:
    """For each of those options, whether it was given."""
    names = "source_stems target_stems matrices weight tune alpha dictionary filter rejected".split()
    return [getattr(args, name) is not None for name in names]


class Extras:
    """What those options ask for. Making one checks them, and reads the stems and the gold."""

    def __init__(self, args: argparse.Namespace, corpus: Corpus) -> None:
        has_stems = bool(args.source_stems or args.target_stems)
        self._mixes = has_stems or bool(args.matrices or args.tune)
        if self._mixes and (args.kbest or args.trees or args.decode == "viterbi"):
            raise InputError("stems, --matrices and --tune go with none of --kbest, --trees and --decode viterbi")
        if not has_stems and (args.weight is not None or args.alpha is not None):
            raise InputError("--lambda and --alpha need --source-stems or --target-stems")
        if args.alpha is not None and (not args.tune or args.weight is not None):
            raise InputError("--alpha needs --tune GOLD, and takes the place of --lambda")
        paths = [args.dictionary, args.filter, args.rejected]
        # The by-products need every pair to pass through this process, in order: no resuming, and no sharing of work.
        self.needs_every_pair = any(paths)
        if self.needs_every_pair and args.kbest:
            raise InputError("--dictionary, --filter and --rejected do not go with --kbest")
        choose_format(args.dictionary, "tsv")
        choose_format(args.rejected, "tsv")
        check_outputs(
            [args.output or "-", *paths],
            [*corpus.paths, args.source_stems, args.target_stems, args.tune, args.glossary],
        )
        self._args, self._corpus = args, corpus
        self._gold = read_gold(args.tune, encoding=args.encoding) if args.tune else None
        stems = (args.source_stems, args.target_stems)
        self._stemmer = Stemmer(corpus, *stems, encoding=args.encoding) if has_stems else None
        self._dictionary, self._files = Dictionary(), dict[str, TextIO]()
        self._lines = self._kept = 0
        self._min_coverage = args.min_coverage
        self._format = corpus.format_for(args.filter) if args.filter or args.rejected else "pairs"

    def prepare(self, aligner: Aligner, plain: Align) -> Align:
        """Once `aligner` has its lexicon: what to use in place of `plain`."""
        args, align = self._args, plain
        if self._min_coverage is None:
            self._min_coverage = aligner.model.settings.min_coverage
        if self._mixes:
            weight, kind = 0.5 if args.weight is None else args.weight, args.matrices or "refined"
            mixer = MultiGranularity(
                aligner, self._corpus, self._stemmer, matrices=kind, weight=weight, threshold=args.threshold
            )
            if self._gold:
                mix = mixer.tune(self._gold, weight=args.weight, threshold=args.threshold, alpha=args.alpha)
                log.info("lambda %.3g and threshold %.3g give an AER of %.2f on %s", *mix, args.tune)
            align = mixer.align
        return (lambda pairs: self._record(pairs, align(pairs))) if self.needs_every_pair else align

    def _record(self, pairs: Sequence[SentencePair], alignments: list[Alignment]) -> list[Alignment]:
        for pair, alignment in zip(pairs, alignments, strict=True):
            self._lines += 1
            if "dictionary" in self._files:
                self._dictionary.add(alignment)
            is_kept = byproducts.is_translation(alignment, self._min_coverage)
            self._kept += is_kept
            if is_kept and "filter" in self._files:
                print(format_pair(pair, self._format), file=self._files["filter"])
            elif not is_kept and "rejected" in self._files:
                text = format_pair(pair, "jsonl" if self._format == "jsonl" else "pairs")
                row = f"{self._lines}\t{byproducts.coverage(alignment):.3f}\t{as_text_cell(text)}"
                print(row, file=self._files["rejected"])
        return alignments

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Around the whole run: the links and the by-products appear together, when it ends well."""
        with outputs_together(), ExitStack() as stack:
            names = [name for name in ("dictionary", "filter", "rejected") if getattr(self._args, name)]
            self._files = {name: stack.enter_context(open_output(getattr(self._args, name))) for name in names}
            yield
            for source, target, links, dice in self._dictionary.entries():
                row = f"{as_text_cell(source)}\t{as_text_cell(target)}\t{links}\t{dice:.3f}"
                print(row, file=self._files["dictionary"])
        if self._args.filter or self._args.rejected:
            log.info("%d of %d pairs look like translations", self._kept, self._lines)
