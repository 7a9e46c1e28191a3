"""Extract phrase pairs and write a sorted Moses phrase table:

  source ||| target ||| p(s|t) lex(s|t) p(t|s) lex(t|s) ||| links ||| c(t) c(s) c(s,t)

The links come from --links, or from INPUT itself if it has them (JSON Lines from `align`, three columns, A3).

examples:
  itgtorch phrases corpus.txt --links corpus.links -o phrase-table.gz
  itgtorch align corpus.txt --threshold 0.05 --format jsonl | itgtorch phrases - --weighted
  itgtorch phrases corpus.txt --links corpus.links --source-stems turkish --moses model
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from itgtorch.cli import options
from itgtorch.cli.granularity import STEMS_HELP
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.counts import as_matrix, pair_of
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.output import check_output, check_outputs, open_output
from itgtorch.corpus.text import read_lines, split_words
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.errors import InputError
from itgtorch.tools.granularity import Stemmer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_aligned_corpus_arguments(parser, "the corpus's links, in any format")
    options.add_output_argument(parser)
    parser.add_argument("--max-length", metavar="N", type=options.bounded(int, 1), default=7, help="words a side (7)")
    parser.add_argument("--weighted", action="store_true", help="count by the links' probabilities, or an n-best list")
    parser.add_argument(
        "--threshold", type=options.bounded(float, 1e-9, 1), default=0.1, help="the least fractional count (0.1)"
    )
    parser.add_argument("--source-stems", metavar="STEMS", help=f"make the table of source stems: {STEMS_HELP}")
    parser.add_argument("--moses", metavar="DIR", help="with stems: write both tables here, and their moses.ini")
    parser.add_argument("--test", metavar="FILE", help="with --moses: source text to write as word|stem, to translate")


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.phrases import factored, moses_configuration, phrase_table

    if args.moses and (args.output or not args.source_stems):
        raise InputError("--moses needs --source-stems, and takes the place of -o")
    if args.test and not args.moses:
        raise InputError("--test needs --moses")
    corpus, links = options.aligned_corpus_from(args)
    file = links or options.links_from(args, corpus.file)
    if links is None and (args.target or file.corpus is None or not file.holds_links):
        raise InputError(f"{corpus.name} holds no links; give them with --links, or run `itgtorch align` first")
    inputs = [*corpus.paths, args.links, args.source_stems, args.test]
    stemmer = Stemmer(corpus, args.source_stems, encoding=args.encoding)

    def table(stems: bool) -> Iterator[str]:
        matrices = map(
            WeightedMatrix.from_alignment if args.weighted else as_matrix, file.read(corpus, pool=args.weighted)
        )
        stemmed = (replace(matrix, pair=stemmer(pair_of(matrix))) for matrix in matrices)
        return phrase_table(stemmed if stems else matrices, args.max_length, args.threshold)

    if args.moses:
        words, stems, ini, test = (
            Path(os.path.abspath(args.moses), name)
            for name in ("phrase-table.words.gz", "phrase-table.stems.gz", "moses.ini", "test.factored")
        )
        contents = {words: table(False), stems: table(True), ini: iter(moses_configuration(words, stems).splitlines())}
        if args.test:
            lines = list(read_lines(args.test, args.encoding))
            sentences = (tokenize(line)[0] if args.tokenize else split_words(line) for line in lines)
            contents[test] = (factored(each, stemmer(SentencePair(each, [])).source) for each in sentences)
        os.makedirs(args.moses, exist_ok=True)
        check_outputs(contents, inputs)
    else:
        check_output(args.output, inputs)
        contents = {args.output: table(bool(args.source_stems))}
    for path, content in contents.items():
        with open_output(path) as output:
            output.writelines(f"{line}\n" for line in content)
