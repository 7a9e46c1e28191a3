"""The file of `align --glossary`."""

import argparse
import logging
from itertools import islice

from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError

PAIRS_TO_CHECK = 2000

log = logging.getLogger("itgtorch")


def read_glossary(args: argparse.Namespace) -> list[tuple[str, str]]:
    """--columns applies where the glossary has columns of those names, and they are not mere numbers."""
    names = args.columns if args.columns and not any(map(str.isdigit, args.columns)) else None
    try:
        table = Corpus(args.glossary, encoding=args.encoding, tokenize=args.tokenize, columns=names)
    except InputError:
        table = Corpus(args.glossary, encoding=args.encoding, tokenize=args.tokenize)
    terms = [(" ".join(source), " ".join(target)) for source, target in table]
    for note in table.reader.notes:
        log.info("%s: %s", table.name, note)
    if halves := [number for number, entry in enumerate(terms, 1) if any(entry) and not all(entry)]:
        log.warning(
            "%s: %d entries lack a side, and are not used; the first is entry %d", table.name, len(halves), halves[0]
        )
    if not any(map(all, terms)):
        raise InputError(f"{table.name} holds no pair of terms")
    return list(filter(all, terms))


def warn_if_unused(entries: list[tuple[str, str]], corpus: Corpus, name: str) -> None:
    from itgtorch.aligner.glossary import Glossary

    glossary, head = Glossary(tuple(entries)), list(islice(corpus, PAIRS_TO_CHECK))
    if not any(map(glossary.occurs_in, head)):
        is_swapped = any(glossary.occurs_in(pair.transposed()) for pair in head)
        cause = "; its columns seem to be the other way round" * is_swapped
        log.warning("%s: no entry has both its terms in one of the first %d pairs%s", name, len(head), cause)
