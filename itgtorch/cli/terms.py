"""List a corpus's terms of one or more words with their translations, the likeliest terms first.

It takes raw or tokenised text, and aligns it first. Each term has its counts, its other translations and an example.
`align --glossary` reads the result.

examples:
  itgtorch terms memory.tmx --top 200 -o terms.tsv
  itgtorch terms manual.en manual.de --languages en de -o terms.tbx
"""

import argparse
import logging
import re

from itgtorch.cli import options
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.output import check_output, open_output
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.readers.tmx import Tmx
from itgtorch.corpus.suffixes import choose_format
from itgtorch.errors import InputError
from itgtorch.tools.terms.tbx import tbx_lines
from itgtorch.tools.terms.term import tsv_lines

UNKNOWN_LANGUAGES = ("und-x-source", "und-x-target")

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_corpus_arguments(parser, tags=False, tokenize=False)
    options.add_output_argument(parser, Kind.TERMS, Kind.XML)
    parser.add_argument("--top", metavar="N", type=options.bounded(int, 1), default=1000, help="terms to list (1000)")
    parser.add_argument("--format", choices=("tsv", "tbx"), help="as the output's name says, or else tsv")
    meaning = "their codes for TBX, such as en de-AT (the memory's, or else recognised)"
    parser.add_argument("--languages", nargs=2, metavar=("SOURCE", "TARGET"), help=meaning)
    options.add_model_arguments(parser.add_argument_group("model"))


def _languages(corpus: Corpus, recognised: list[str | None]) -> list[str]:
    if isinstance(corpus.reader, Tmx) and corpus.reader.languages:
        return [codes[0] for codes in corpus.reader.languages]
    if recognised[0] == recognised[1]:
        recognised = [None, None]
    codes = [code or unknown for code, unknown in zip(recognised, UNKNOWN_LANGUAGES, strict=True)]
    log.info("the languages are written as %s and %s; --languages names others", *codes)
    return codes


def run(args: argparse.Namespace) -> None:
    form = choose_format(args.output, "tsv", "tbx", asked=args.format)
    is_code = re.compile(r"[A-Za-z]{2,3}(-[A-Za-z0-9]{1,8})*").fullmatch
    if args.languages and not (all(map(is_code, args.languages)) and len(set(map(str.lower, args.languages))) == 2):
        raise InputError(f"--languages takes two different codes, such as en de-AT, not {' '.join(args.languages)}")
    corpus = options.corpus_from(args)
    check_output(args.output, corpus.paths)

    from itgtorch.tools.terms.extraction import aligned_pairs, extract_terms

    sentences = ((record["source"], record["target"]) for record in corpus.records())
    pairs = aligned_pairs(sentences, options.aligner_from(args))
    terms, recognised = extract_terms(pairs, args.top)
    if not terms:
        log.warning("%s: no term is translated twice in the same way in its %d usable pairs", corpus.name, len(pairs))
    lines = tsv_lines(terms) if form == "tsv" else tbx_lines(terms, args.languages or _languages(corpus, recognised))
    with open_output(args.output, corpus.paths) as stream:
        stream.writelines(f"{line}\n" for line in lines)
