"""The options of `align` for a glossary."""

import argparse
import logging
from contextlib import suppress
from itertools import islice

from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.text import TextFile
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.errors import InputError
from itgtorch.tools.terms.glossaries import read_glossary

PAIRS_TO_CHECK = 2000


def add_arguments(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--glossary", metavar="FILE", help="terms to link wherever both occur: a table, or TBX")
    meaning = "the glossary's columns or languages that hold the terms: names, or numbers from 1"
    parser.add_argument("--glossary-columns", nargs=2, metavar=("SOURCE", "TARGET"), help=meaning)


def _read(args: argparse.Namespace) -> list[tuple[str, str]]:
    """Without --glossary-columns, --columns applies if it gives names, and the glossary has them."""
    file = TextFile(args.glossary, args.encoding)
    if not args.glossary_columns and args.columns and not any(map(str.isdigit, args.columns)):
        with suppress(InputError):
            return read_glossary(file, args.columns)
    return read_glossary(file, args.glossary_columns)


def entries_from(args: argparse.Namespace) -> list[tuple[str, str]]:
    """The glossary's terms, split into words as the corpus is. There are none without --glossary."""
    if not args.glossary:
        if args.glossary_columns:
            raise InputError("--glossary-columns needs --glossary FILE")
        return []
    if not args.tokenize:
        return _read(args)
    split = ((" ".join(tokenize(source)[0]), " ".join(tokenize(target)[0])) for source, target in _read(args))
    return list(filter(all, split))


def warn_if_unused(entries: list[tuple[str, str]], corpus: Corpus, name: str) -> None:
    from itgtorch.aligner.glossary import glossary_of

    glossary = glossary_of(tuple(entries))
    if not any(map(glossary.occurs_in, islice(corpus, PAIRS_TO_CHECK))):
        head = list(islice(corpus, PAIRS_TO_CHECK))
        is_swapped = any(glossary.occurs_in(pair.transposed()) for pair in head)
        cause = "; its columns seem to be the other way round, which --glossary-columns can mend" * is_swapped
        message = "%s: no entry has both its terms in one of the first %d pairs%s"
        logging.getLogger("itgtorch").warning(message, name, len(head), cause)
