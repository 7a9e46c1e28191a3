"""The counts of a lexicon's earlier text, to which those of a new text are added."""

from typing import NamedTuple

import numpy as np

from itgtorch.aligner.lexicon.inference import LexiconCounts
from itgtorch.aligner.lexicon.model1 import FORWARD, TOGETHER, Model1Table, assemble, keys_of
from itgtorch.aligner.lexicon.table import Table, build_table, entries
from itgtorch.aligner.words import LEVELS, Side

LOW_BITS = 0xFFFFFFFF  # of a key: the target's form


class Earlier(NamedTuple):
    """What stays fixed while the links of the new text are learned."""

    tables: tuple[Table, ...]
    linked: np.ndarray
    jumps: np.ndarray  # as counts

    @classmethod
    def of(cls, old: LexiconCounts | None, new: LexiconCounts) -> "Earlier":
        if old is None:
            return cls(new.tables, new.linked, np.zeros_like(new.jumps))
        return cls(old.tables, _padded(old.linked, new.linked), old.jumps * old.tokens.mean())

    def within(self, source: Side, target: Side) -> "Earlier":
        """Only the links between forms of this text, so that a round of training does not pay for the rest."""
        tables = []
        for level, table in zip(range(LEVELS), self.tables, strict=True):
            keys, values = entries(table)
            kept = np.isin(keys >> 32, source.ids[:, level]) & np.isin(keys & LOW_BITS, target.ids[:, level])
            tables.append(build_table(keys[kept], values[kept]))
        return self._replace(tables=tuple(tables))


def _padded(old: np.ndarray, like: np.ndarray) -> np.ndarray:
    """With zeros for the forms that are new."""
    return np.pad(old, [(0, new - size) for size, new in zip(old.shape, like.shape, strict=True)])


def with_earlier_words(new: LexiconCounts, old: LexiconCounts) -> LexiconCounts:
    """The first counts of a new text, with what the old text says of words, their co-occurrences and their jumps."""
    return new._replace(
        occurrences=new.occurrences + _padded(old.occurrences, new.occurrences),
        tokens=new.tokens + old.tokens,
        jumps=old.jumps,
        model1=_merged(new.model1, old.model1),
    )


def _merged(new: Model1Table, old: Model1Table) -> Model1Table:
    """A stem's translation probabilities are the mean of both texts', weighted by their sentences with that stem."""
    keys = np.union1d(keys_of(new), keys_of(old))
    totals = [ours + _padded(theirs, ours) for ours, theirs in zip(new[2:], old[2:], strict=True)]
    values = np.zeros((len(keys), 3), np.float32)
    for model in (new, old):
        own = keys_of(model)
        rows = keys.searchsorted(own)
        values[rows, TOGETHER] += model.values[:, TOGETHER]
        for side, stems in enumerate((own >> 32, own & LOW_BITS)):
            share = model[2 + side][stems] / np.maximum(totals[side][stems], 1)
            values[rows, FORWARD + side] += share * model.values[:, FORWARD + side]
    return assemble(keys, values, *totals)
