"""Carry inline tags, placeholders, named entities or character spans from a source text to its translation.

SOURCE is told by its contents, and the answer has the same form:
  XLIFF, TMX or PO, with no TARGET          the file, with the source's tags and placeholders in its targets
  lines with tags, placeholders, Markdown   TARGET's lines, with those in place
  CoNLL, with labels in any column          TARGET is tokenised lines or CoNLL
  JSON from spaCy, doccano, Label Studio,   TARGET is lines, or JSON of the same form
  SQuAD, or with "tokens" and "ner_tags"

examples:
  itgtorch project messages.de.xlf -o tagged.de.xlf
  itgtorch project page.en.html page.de.txt -o page.de.html
  itgtorch project train.en.conll train.es --encoder mbert
"""

import argparse
import logging
from typing import TYPE_CHECKING

from itgtorch.cli import options
from itgtorch.corpus.kinds import Kind, kind_of
from itgtorch.corpus.output import OutputPath, check_output, open_output
from itgtorch.corpus.streams import file_encoding
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import TextFile, check_one_standard_input
from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.tools.projection import Projector

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the text with its tags, labels or spans; - is standard input")
    parser.add_argument("target", metavar="TARGET", nargs="?", help="its translation, unless SOURCE holds that")
    options.add_model_arguments(parser)
    parser.add_argument("--links", metavar="FILE", help="use these links, over the text without its tags")
    parser.add_argument("--tokenize", action="store_true", help="--links number the words of `align --tokenize`")
    options.add_links_arguments(parser)
    options.add_columns_argument(parser)
    options.add_encoding_argument(parser)
    options.add_output_argument(parser)
    parser.add_argument(
        "--min-confidence",
        metavar="P",
        type=options.bounded(float, 0, 1),
        help="leave out the spans that are less sure (0.45 for words' labels without --links, otherwise 0)",
    )


def _report(projector: "Projector", source: TextFile, has_tags: bool) -> None:
    projector.report_differences()
    if projector.unplaced:
        fate = "their tags are empty" if has_tags else "they are left out"
        log.warning("%d of %d spans have no counterpart in the target; %s", projector.unplaced, projector.total, fate)
    elif projector.total:
        log.info("projected %d spans; 0 have no counterpart", projector.total)
    elif projector.differences:
        log.warning("nothing was carried over: the other targets have all the tags and placeholders of %s", source.name)
    elif projector.present:
        log.warning("nothing was carried over: the targets have all the tags and placeholders of %s", source.name)
    else:
        kinds = "tags or placeholders" if has_tags else "entities or spans"
        log.warning("nothing was carried over: %s has no %s", source.name, kinds)


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.projection import Projector, files

    if args.links and (args.model or args.encoder):
        raise InputError("give --links, or --model or --encoder to align afresh, but not both")
    if args.columns and args.target:
        raise InputError("--columns chooses the languages of a TMX or XLIFF file, which takes no TARGET")
    inputs = [args.source, args.target, args.links]
    check_one_standard_input(inputs)
    source, target = TextFile(args.source, args.encoding), args.target and TextFile(args.target, args.encoding)
    form = files.form_of(source, target)
    written = {"localisation": (), "tags": (Kind.TEXT,), "conll": (Kind.TABLE,), "json": (Kind.JSON,)}[form]
    args.output = args.output and OutputPath.of(args.output, kind_of(source.path), *written)
    check_output(args.output, inputs)
    choose_format(args.output, *files.formats_of(form, source, target))
    has_tags = form in ("tags", "localisation")
    if has_tags and args.min_confidence is not None:
        raise InputError(f"{source.name} has inline tags, and every tag is placed: leave out --min-confidence")
    if args.links:
        projector = Projector(
            links=list(options.links_from(args, args.links).read()), at_spaces=False if args.tokenize else None
        )
    else:
        projector = Projector(options.aligner_from(args))
    if target is None:
        text = files.project_localisation(projector, source, args.columns)
        with open_output(args.output, inputs) as output:
            output.buffer.write(
                text.encode(file_encoding(source.path, args.encoding, source.name), "xmlcharrefreplace")
            )
    else:
        project = {"tags": files.project_lines, "conll": files.project_conll, "json": files.project_json}[form]
        lines = project(projector, source, target, args.min_confidence)
        with open_output(args.output, inputs) as output:
            output.writelines(f"{line}\n" for line in lines)
    _report(projector, source, has_tags)
