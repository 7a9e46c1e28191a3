"""Pairing the sentences of documents with those of their translations.

aligning.py     the rounds, each of which learns a lexicon from the groups of the last
route.py        rare words in common show which parts belong together, and in which order
lattice.py      the groups near that route, and the probability of each
evidence.py     what the lexicon and the word aligner say of two sentences
statistics.py   the shapes, lengths and endings of groups, learned from the documents in hand
files.py        documents on disk, and their sentences
writing.py      the formats of the result
"""

from itgtorch.corpus.groups import Group
from itgtorch.tools.documents.aligning import align_documents

__all__ = ["Group", "align_documents"]
