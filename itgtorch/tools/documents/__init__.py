"""Pairing the sentences of documents with those of their translations.

files.py        matching the files of two folders
reading.py      from a file to its sentences, by way of readers/, blocks.py, unwrapping.py and splitting.py
aligning.py     the rounds, each of which learns a lexicon from the groups of the last
pair.py         the state of that search in one document and its translation
route.py        rare words in common show which parts belong together, and in which order
reordering.py   the same for a short document, from the scores of all its groups
lattice.py      the groups near that route, and the probability of each
evidence.py     what the lexicon and the word aligner say of two sentences
statistics.py   the shapes, lengths and endings of groups, learned from the documents in hand
timing.py       what the times of subtitles say of a group
vectors.py      what LaBSE's sentence vectors say of it
weights.py      the fitted weights of all those features
writing.py      the formats of the result
"""

from itgtorch.corpus.groups import Group
from itgtorch.tools.documents.aligning import align_documents

__all__ = ["Group", "align_documents"]
