"""Several files of links over one corpus, read side by side and turned the same way round."""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.links import LinkFile
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.text import in_step

_PAIRS_TO_COMPARE = 500


def shared_text(files: Sequence[LinkFile], text: Corpus | None = None) -> Corpus | None:
    """`text`, or else the sentences of the first file that holds any."""
    return next((corpus for corpus in [text, *(file.corpus for file in files)] if corpus is not None), None)


def read_side_by_side(
    files: Sequence[LinkFile], text: Corpus | None = None, *, pool: bool = False
) -> Iterator[tuple[Alignment, ...]]:
    """For each pair, the alignment in each file. The source is that of `shared_text`."""
    text = shared_text(files, text)
    streams = [(file.name, file.read(None if text is file.corpus else text, pool=pool)) for file in files]
    rows = in_step(*streams)
    head = list(islice(rows, _PAIRS_TO_COMPARE))
    for k, file in enumerate(files[1:], 1):
        straight = sum(link in row[0] for row in head for link in row[k])
        swapped = sum((j, i) in row[0] for row in head for i, j in row[k])
        if swapped > 1.2 * straight + 1:
            message = (
                "%s and %s would share %d links, not %d, if one had its indices swapped; both must be source first"
            )
            logging.getLogger("itgtorch").warning(message, files[0].name, file.name, swapped, straight)
    return chain(head, rows)
