"""Pair the sentences of a document with those of its translation. It needs no download, and learns from the documents.

SOURCE and TARGET are two files, or two folders whose files have like names. They are HTML, Markdown, DOCX, PDF,
SRT, WebVTT or plain text, which has a sentence a line unless --split is given.
A group holds up to four sentences a side, or none on one side.

examples:
  itgtorch sentences book.en book.de --split -o corpus.txt
  itgtorch sentences manual.en.pdf manual.de.pdf -o corpus.tsv
  itgtorch sentences en/ de/ --split --format tmx --languages en-GB de-DE --min-confidence 0.8 -o memory.tmx
"""

import argparse
import logging
import sys

from itgtorch.cli import options
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import TextFile, check_one_standard_input
from itgtorch.errors import InputError

FORMATS = ("pairs", "tsv", "csv", "tmx", "jsonl", "groups")
MANY_SENTENCES = 5000  # from which progress is always shown

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a document, or a folder of documents")
    parser.add_argument("target", metavar="TARGET", help="its translation, or a folder of those")
    parser.add_argument("--split", action="store_true", help="cut plain running text into sentences")
    parser.add_argument(
        "--format",
        choices=FORMATS,
        help="'source ||| target' lines, a table, TMX 1.4, JSON Lines with offsets and word links, or [0, 1]:[2] "
        "(pairs, unless the name of -o says another)",
    )
    parser.add_argument(
        "--languages", nargs=2, metavar=("SOURCE", "TARGET"), help="codes for --split and TMX (looked for in the names)"
    )
    parser.add_argument(
        "--min-confidence", metavar="P", type=options.bounded(float, 0, 1), default=0, help="leave out less sure groups"
    )
    options.add_encoding_argument(parser)
    options.add_output_argument(parser, Kind.PAIRS, Kind.TABLE, Kind.XML, Kind.LINKS, Kind.GROUPS)
    options.add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.documents import aligning, files, reading, writing

    check_one_standard_input([args.source, args.target])
    paths = files.matched_files(args.source, args.target)
    inputs = [path for both in paths.values() for path in both]
    check_output(args.output, inputs)
    form = choose_format(args.output, *FORMATS, asked=args.format)
    languages = args.languages or [files.language_in_name(*inputs[:2][::step]) for step in (1, -1)]
    if form == "tmx" and not all(languages):
        log.warning("the languages are written as x-source and x-target; --languages names them")
    texts: dict[str, list[reading.SplitText]] = {}
    for name, both in paths.items():
        texts[name] = []
        for file, language in zip((TextFile(path, args.encoding) for path in both), languages, strict=True):
            texts[name].append(text := reading.read_document(file, args.split, language))
            if not any(map(str.strip, text.sentences)):
                log.warning("%s holds no text", file.name)
            elif text.boundaries is None and reading.looks_unsplit(text.sentences):
                log.warning("%s looks like running text, not a sentence a line; --split cuts it", file.name)
    documents = [aligning.DocumentPair(source.side(), target.side()) for source, target in texts.values()]
    if not any(len(each.source) and len(each.target) for each in documents):
        raise InputError(f"{args.source} and {args.target} have no sentences to pair")
    progress = sys.stderr.isatty() or sum(len(each.source) for each in documents) > MANY_SENTENCES
    aligner, _ = aligning.search_documents(documents, options.aligner_from(args), progress)
    results = []
    for (name, (source, target)), document in zip(texts.items(), documents, strict=True):
        groups = [group for group in aligning.groups_of(document, name) if group.confidence >= args.min_confidence]
        results.append(writing.Grouped(name, source, target, groups))
    lines = {
        "pairs": writing.pair_lines(results),
        "tsv": writing.table_lines(results, "\t"),
        "csv": writing.table_lines(results, ","),
        "tmx": writing.tmx_lines(results, languages if all(languages) else ("x-source", "x-target")),
        "jsonl": writing.json_records(results, aligner),
        "groups": writing.group_lines(results),
    }[form]
    with open_output(args.output, inputs) as output:
        output.writelines(f"{line}\n" for line in lines)
    paired = [group for each in results for group in each.paired()]
    alone = (
        sum(len(each.source) for each in documents) - sum(len(group.source) for group in paired),
        sum(len(each.target) for each in documents) - sum(len(group.target) for group in paired),
    )
    log.info("paired %d groups; %d source and %d target sentences are in none of them", len(paired), *alone)
