"""Carry inline tags, named entities or character spans from a source text to its translation.

SOURCE is told by its contents, and the answer has the same form:
  lines of raw text with HTML, XML or XLIFF tags   TARGET's lines, unchanged but for the tags
  CoNLL columns with BIO labels last               TARGET is tokenised lines or CoNLL; a word and a label a line
  JSON Lines with "text" and "spans"               the same keys for TARGET's lines, each span with a confidence

examples:
  itgtorch project page.en.html page.de.txt -o page.de.html
  itgtorch project train.en.conll train.es --encoder mbert
"""

import argparse
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from itgtorch.cli import options
from itgtorch.cli.plugins import import_modules
from itgtorch.corpus.jsonl import one_line
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.text import TextFile, check_one_standard_input, in_step, split_words
from itgtorch.errors import InputError

if TYPE_CHECKING:
    from itgtorch.tools.projection import Projector

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the text with its tags, labels or spans; - is standard input")
    parser.add_argument("target", metavar="TARGET", help="its translation")
    parser.add_argument("--model", metavar="DIR", help="align with this model, and with its lexicon if it has one")
    parser.add_argument("--encoder", metavar="NAME", help="mbert, xlmr, or a Hugging Face name or folder")
    parser.add_argument("--device", metavar="D", default="cpu", help="where to align (cpu)")
    options.add_import_argument(parser)
    parser.add_argument("--links", metavar="FILE", help="use these links, over the text without its tags")
    parser.add_argument("--tokenize", action="store_true", help="--links number the words of `align --tokenize`")
    options.add_links_arguments(parser)
    options.add_encoding_argument(parser)
    options.add_output_argument(parser)
    parser.add_argument(
        "--min-confidence",
        metavar="P",
        type=options.bounded(float, 0, 1),
        help="leave out the spans that are less sure (0.45 for BIO labels without --links, otherwise 0)",
    )
    parser.set_defaults(columns=None)


def _matched(
    source: TextFile, ours: Iterable[Any], target: TextFile, theirs: Iterable[Any]
) -> tuple[list[Any], list[Any]]:
    both = list(in_step((source.name, ours), (target.name, theirs)))
    return [each for each, _ in both], [each for _, each in both]


def _projector(args: argparse.Namespace, name: str, sources: Sequence[Any], targets: Sequence[Any]) -> "Projector":
    """`sources` are without their tags."""
    from itgtorch.tools.projection import Projector

    if not args.links:
        from itgtorch.aligner.aligner import Aligner

        import_modules(args.modules)
        return Projector(Aligner.load(args.model or "default", encoder=args.encoder, device=args.device), name=name)
    file = options.links_from(args, args.links)
    links = [each for each, _ in in_step((file.name, file.read()), (name.partition(",")[0], sources))]
    at_spaces = not args.tokenize and all(
        link[side] < len(split_words(text) if isinstance(text, str) else text)
        for each, *texts in zip(links, sources, targets, strict=True)
        for side, text in enumerate(texts)
        for link in each.all_links
    )
    if not (at_spaces or args.tokenize):
        log.info("%s: the links do not fit the words between spaces, so they are read as with --tokenize", file.name)
    return Projector(links=links, at_spaces=at_spaces, name=name)


def _tags(args: argparse.Namespace, source: TextFile, target: TextFile) -> tuple["Projector", Iterable[str]]:
    from itgtorch.tools.projection.markup import parse_markup

    sources, targets = _matched(source, source, target, target)
    texts = []
    for number, line in enumerate(sources, 1):
        try:
            texts.append(parse_markup(line)[0])
        except ValueError as cause:
            raise InputError(f"{source.name}, line {number}: {cause}") from None
    projector = _projector(args, f"{source.name}, line", texts, targets)
    return projector, projector.tags(sources, targets)


def _conll(args: argparse.Namespace, source: TextFile, target: TextFile) -> tuple["Projector", Iterable[str]]:
    from itgtorch.tools.projection import files
    from itgtorch.tools.projection.projecting import BIO_CONFIDENCE

    sources, entities = files.read_entities(source)
    targets = files.read_tokenized(target, len(sources))
    if len(targets) < len(sources) or any(targets[len(sources) :]):
        raise InputError(f"{source.name} has {len(sources)} sentences but {target.name} has {len(targets)}")
    targets = targets[: len(sources)]
    projector = _projector(args, f"{source.name}, sentence", sources, targets)
    default = 0.0 if args.links else BIO_CONFIDENCE
    found = projector.spans(sources, targets, entities, default if args.min_confidence is None else args.min_confidence)
    return projector, (line for each in zip(targets, found, strict=True) for line in files.bio_lines(*each))


def _json(args: argparse.Namespace, source: TextFile, target: TextFile) -> tuple["Projector", Iterable[str]]:
    from itgtorch.tools.projection import files

    records, targets = _matched(source, (each or {} for each in files.read_json_spans(source)), target, target)
    texts, spans = [each.get("text", "") for each in records], [each.get("spans", []) for each in records]
    projector = _projector(args, f"{source.name}, line", texts, targets)
    places = [[(span["start"], span["end"]) for span in own] for own in spans]
    found = projector.spans(texts, targets, places, args.min_confidence or 0.0)

    def lines() -> Iterator[str]:
        for record, text, own, projected in zip(records, targets, spans, found, strict=True):
            moved = []
            for old, new in zip(own, projected, strict=True):
                if new is not None:
                    moved.append({key: value for key, value in old.items() if not key.startswith("token_")})
                    moved[-1] |= {"start": new.start, "end": new.end, "confidence": round(new.confidence or 0, 4)}
                    moved[-1] |= {"text": text[new.start : new.end]} if "text" in old else {}
            kept = {key: value for key, value in record.items() if key != "tokens"}  # those are the source's
            yield one_line(json.dumps(kept | {"text": text, "spans": moved}, ensure_ascii=False))

    return projector, lines()


def run(args: argparse.Namespace) -> None:
    from itgtorch.tools.projection.files import source_format

    if args.links and (args.model or args.encoder):
        raise InputError("give --links, or --model or --encoder to align afresh, but not both")
    inputs = [args.source, args.target, args.links]
    check_one_standard_input(inputs)
    check_output(args.output, inputs)
    source, target = TextFile(args.source, args.encoding), TextFile(args.target, args.encoding)
    form = source_format(source)
    if form == "tags" and args.min_confidence is not None:
        raise InputError(f"{source.name} has inline tags, and every tag is placed: leave out --min-confidence")
    projector, lines = {"tags": _tags, "conll": _conll, "json": _json}[form](args, source, target)
    with open_output(args.output, inputs) as output:
        output.writelines(f"{line}\n" for line in lines)
    fate = "their tags are empty" if form == "tags" else "they are left out"
    if projector.unplaced:
        log.warning(
            "%d of %d spans have no counterpart in %s; %s", projector.unplaced, projector.total, target.name, fate
        )
    else:
        log.info("projected %d spans; 0 have no counterpart", projector.total)
