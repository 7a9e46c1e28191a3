"""Extract phrase pairs and write a sorted Moses phrase table:

  source ||| target ||| p(s|t) lex(s|t) p(t|s) lex(t|s) ||| links ||| c(t) c(s) c(s,t)

The links come from --links, or from INPUT itself if it has them (JSON Lines from `align`, three columns, A3).

examples:
  itgtorch phrases corpus.txt --links corpus.links -o phrase-table.gz
  itgtorch align corpus.txt --threshold 0.05 --format jsonl | itgtorch phrases - --weighted
  itgtorch phrases corpus.txt --links corpus.links --moses model --lm target.arpa --test test.src
  itgtorch phrases corpus.txt --links corpus.links --source-stems turkish --moses model
"""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from itgtorch.cli import options
from itgtorch.cli.granularity import STEMS_HELP
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.counts import as_matrix, pair_of
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.moses import escape
from itgtorch.corpus.output import check_output, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import read_lines, split_words
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.errors import InputError
from itgtorch.tools.granularity import Stemmer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_aligned_corpus_arguments(parser, "the corpus's links, in any format")
    options.add_output_argument(parser, Kind.PHRASES)
    parser.add_argument("--max-length", metavar="N", type=options.bounded(int, 1), default=7, help="words a side (7)")
    parser.add_argument("--weighted", action="store_true", help="count by the links' probabilities, or an n-best list")
    parser.add_argument(
        "--threshold", type=options.bounded(float, 1e-9, 1), default=0.1, help="the least fractional count (0.1)"
    )
    parser.add_argument("--source-stems", metavar="STEMS", help=f"make the table of source stems: {STEMS_HELP}")
    parser.add_argument("--moses", metavar="DIR", help="write phrase and reordering tables here, and their moses.ini")
    parser.add_argument(
        "--lm", metavar="FILE", help="with --moses: a language model of the target, in ARPA or KenLM form"
    )
    parser.add_argument("--test", metavar="FILE", help="with --moses: source text to write as that system reads it")


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.phrases import phrase_table

    if args.moses and args.output:
        raise InputError("--moses takes the place of -o")
    if (args.test or args.lm) and not args.moses:
        raise InputError("--test and --lm need --moses")
    choose_format(args.output, "a phrase table")
    corpus, links = options.aligned_corpus_from(args)
    file = links or options.links_from(args, corpus.file)
    if links is None and (args.target or file.corpus is None or not file.holds_links):
        raise InputError(f"{corpus.name} holds no links; give them with --links, or run `itgtorch align` first")
    inputs = [*corpus.paths, args.links, args.source_stems, args.test, args.lm]
    stemmer = Stemmer(corpus, args.source_stems, encoding=args.encoding)

    def matrices(stems: bool) -> Iterator[WeightedMatrix]:
        found = map(
            WeightedMatrix.from_alignment if args.weighted else as_matrix, file.read(corpus, pool=args.weighted)
        )
        return (replace(matrix, pair=stemmer(pair_of(matrix))) for matrix in found) if stems else found

    if args.moses:
        with outputs_together():
            _write_system(args, corpus, stemmer, matrices, inputs)
    else:
        check_output(args.output, inputs)
        _write(args.output, phrase_table(matrices(bool(args.source_stems)), args.max_length, args.threshold))


def _write(path: str | Path | None, lines: Iterable[str]) -> None:
    with open_output(path) as output:
        output.writelines(f"{line}\n" for line in lines)


def _write_system(
    args: argparse.Namespace,
    corpus: Corpus,
    stemmer: Stemmer,
    matrices: Callable[[bool], Iterator[WeightedMatrix]],
    inputs: list[Any],
) -> None:
    """The folder of --moses."""
    from itgtorch.tools.phrases import factored, moses_configuration
    from itgtorch.tools.phrases.table import table_lines

    folder, levels = Path(os.path.abspath(args.moses)), ("words", "stems") if args.source_stems else ("words",)
    tables, turns = ([folder / f"{kind}-table.{level}.gz" for level in levels] for kind in ("phrase", "reordering"))
    if args.lm:
        os.stat(args.lm)
    configuration = moses_configuration(
        *tables,
        reordering_tables=turns,
        language_model=args.lm and os.path.abspath(args.lm),
        max_length=args.max_length,
    )
    texts: dict[Path, Iterable[str]] = {
        folder / "moses.ini": configuration.splitlines(),
        folder / "target.escaped": (" ".join(map(escape, pair.target)) for pair in corpus),
    }
    if args.test:
        lines = list(read_lines(args.test, args.encoding))
        sentences = (tokenize(line)[0] if args.tokenize else split_words(line) for line in lines)
        if args.source_stems:
            texts[folder / "test.factored"] = (
                factored(each, stemmer(SentencePair(each, [])).source) for each in sentences
            )
        else:
            texts[folder / "test.escaped"] = (" ".join(map(escape, each)) for each in sentences)
    os.makedirs(folder, exist_ok=True)
    check_outputs([*tables, *turns, *texts], inputs)
    for level, *paths in zip(levels, tables, turns, strict=True):
        with open_output(paths[0]) as phrases, open_output(paths[1]) as reordering:
            for phrase, turn in table_lines(matrices(level == "stems"), args.max_length, args.threshold):
                phrases.write(f"{phrase}\n")
                reordering.write(f"{turn}\n")
    for path, content in texts.items():
        _write(path, content)
