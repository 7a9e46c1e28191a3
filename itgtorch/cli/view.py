"""Draw alignments as one self-contained HTML page: lines, link grid and ITG tree, and errors against gold.

The links come from --links, or from INPUT if it holds any (align's JSON Lines, a TSV, GIZA++ A3). Plain text, or
any input with --model or --encoder, is aligned first, and its grids then show every link's probability.
Given the groups of `sentences`, as INPUT or as --links, it shows the two documents side by side.

examples:
  itgtorch view corpus.txt --links corpus.links -o corpus.html
  itgtorch view test.tsv --encoder mbert --gold test.tsv -o errors.html
  itgtorch sentences book.en book.de --split --format jsonl | itgtorch view - -o book.html
"""

import argparse
import json
import logging
import os
from collections.abc import Sequence
from itertools import islice, zip_longest

from itgtorch.cli import options
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import find_text
from itgtorch.corpus.groups import Group, holds_groups, matched_groups, read_groups
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.links import LinkFile
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.readers.columns import LINKS_CELL
from itgtorch.corpus.readers.reader import sample
from itgtorch.corpus.streams import display_name
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import TextFile, check_one_standard_input, is_blank, read_lines
from itgtorch.errors import InputError
from itgtorch.tools.view import LIMIT, Row, documents_page, html_page

FAINTEST = 0.01  # a cell less likely than this is left blank


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser)
    parser.add_argument("--links", metavar="FILE", help="the links to draw, in any format that eval reads")
    parser.add_argument("--gold", metavar="FILE", help="mark errors against these links, and put the worst pairs first")
    options.add_model_arguments(parser)
    parser.add_argument(
        "--limit",
        type=options.bounded(int, 0),
        metavar="N",
        help=f"pairs to draw ({LIMIT}), or groups (all); 0 for all",
    )
    options.add_links_arguments(parser)
    options.add_gold_arguments(parser)
    options.add_output_argument(parser, Kind.PAGE)


def _holds_links(path: str, encoding: str | None) -> bool:
    """For `view corpus.txt corpus.links`. A pipe cannot be looked at twice, so it counts as text."""
    head = (
        list(islice((line for line in read_lines(path, encoding) if not is_blank(line)), 20))
        if os.path.isfile(path)
        else []
    )
    return bool(head) and all(map(LINKS_CELL.fullmatch, head))


def _sources(args: argparse.Namespace, first: TextFile) -> tuple[Corpus | None, LinkFile | None]:
    """The text, and the file of links. Only one of them can be missing."""
    if args.target and not args.links and _holds_links(args.target, args.encoding):
        args.links, args.target = args.target, None
    if args.links and (args.model or args.encoder):
        raise InputError("give --links, or --model or --encoder to align afresh, but not both")
    if args.links or args.target or args.source_tags or args.target_tags:
        return options.corpus_from(args, first), options.links_from(args, args.links) if args.links else None
    file = options.links_from(args, first)
    if file.corpus is None and (text := args.text or find_text(args.input)):
        return Corpus(*text[:2], encoding=args.encoding, tokenize=args.tokenize), file
    if file.corpus is not None:
        file.corpus.tokenize, file.corpus.skip_bad_lines = args.tokenize, args.skip_bad_lines
    return file.corpus, None if file.format == "text" else file


def _align(corpus: Corpus, pairs: Sequence[SentencePair], args: argparse.Namespace) -> list[Alignment]:
    """Align `pairs`, with a lexicon from the whole corpus."""
    import numpy as np

    from itgtorch.aligner.words import MAX_WORDS

    aligner = options.aligner_from(args)
    if aligner.lexicon is None:
        aligner.learn(corpus)
    alignments = aligner.align(pairs, trees=True)
    aligned = [k for k, pair in enumerate(pairs) if max(map(len, pair)) <= MAX_WORDS]
    for k, matrix in zip(aligned, aligner.probabilities([pairs[k] for k in aligned]), strict=True):
        likely = {(i, j): float(matrix[i, j]) for i, j in np.argwhere(matrix >= FAINTEST).tolist()}
        alignments[k].probabilities = {**likely, **(alignments[k].probabilities or {})}
    return alignments


def _rows(args: argparse.Namespace, first: TextFile, file: TextFile) -> dict[str, list[Row]]:
    """The text comes from the two documents if they are given, and otherwise from the groups' JSON Lines."""
    documents = read_groups(file)
    groups = [group for own in documents.values() for group in own]
    if args.target and len(documents) == 1 and not sample(file)[0].startswith("{"):
        sides = list(first), list(TextFile(args.target, args.encoding))
        try:
            texts = [(" ".join(sides[0][i] for i in g.source), " ".join(sides[1][j] for j in g.target)) for g in groups]
        except IndexError:
            raise InputError(
                f"{file.name} numbers more sentences than {first.name} or {args.target} has lines"
            ) from None
    elif sample(file)[0].startswith("{"):
        records = [json.loads(line) for line in file if line.startswith("{")]
        records.sort(key=lambda record: list(documents).index(str(record["document"])))
        texts = [(str(record.get("source_text", "")), str(record.get("target_text", ""))) for record in records]
    else:
        raise InputError(f"{file.name} has no text; give SOURCE TARGET --links GROUPS, or `sentences --format jsonl`")
    golds = [gold for gold, _ in matched_groups(TextFile(args.gold, args.encoding), file)] if args.gold else []
    rows, each_text = {}, iter(texts)
    for (name, own), gold in zip_longest(documents.items(), golds):
        right = {str(Group(sorted(group.source), sorted(group.target))) for group in gold or own}
        rows[name] = [Row(group, next(each_text), gold is not None and str(group) not in right) for group in own]
    return rows


def run(args: argparse.Namespace) -> None:
    inputs = [args.input, args.target, args.links, args.gold, args.source_tags, args.target_tags, *(args.text or ())]
    check_one_standard_input(inputs)
    choose_format(args.output, "html")
    check_output(args.output, inputs)
    first = TextFile(args.input, args.encoding)
    groups = TextFile(args.links, args.encoding) if args.links and os.path.isfile(args.links) else first
    if holds_groups(groups):
        page = documents_page(_rows(args, first, groups), os.path.basename(groups.name), args.limit or None)
        with open_output(args.output, inputs) as output:
            output.write(page)
        return
    (corpus, links), limit = _sources(args, first), LIMIT if args.limit is None else args.limit or None
    args.text = args.text if corpus is None else corpus  # the gold is about the text that is drawn
    gold = options.gold_from(args, args.gold) if args.gold else None
    inputs += [*(gold.paths if gold else ()), *(corpus.paths if corpus is not None else ())]
    check_output(args.output, inputs)
    truth = gold.alignments if gold else None
    if links is not None and not (args.model or args.encoder):
        truth, alignments = gold.match(links) if gold else (None, list(links.read(corpus)))
    elif corpus is None:
        raise InputError(f"{display_name(args.input)} holds links but no text to align")
    else:
        total = len(corpus)  # which checks every line
        alignments = _align(corpus, list(islice(corpus, None if gold else limit)), args)
        alignments += [Alignment()] * (total - len(alignments))  # counted, but not drawn
    title = os.path.basename(display_name(args.links or args.input))
    with open_output(args.output, inputs) as output:
        output.write(html_page(alignments, truth, title=title, limit=limit))
    if limit and len(alignments) > limit:
        logging.getLogger("itgtorch").info("drew at most %d of %d pairs; --limit 0 draws all", limit, len(alignments))
