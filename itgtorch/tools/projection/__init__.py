"""Carrying inline tags, placeholders, entities and other spans from sentences to their translations.

projecting.py                   from texts, through the links' probabilities, to the result
tags.py, markup.py, sentence.py what is not text, its tree of elements, and the words between
scoring.py, search.py           the target span of each source span
gaps.py, placing.py             the place of each placeholder, and the tree on the target
weights.py                      the fitted weights of scoring.py and gaps.py
labels.py, conll.py             a label for each word
differences.py                  what a translation lacks by its translator's choice
annotations.py, offsets.py      records of JSON, and the spans in them
localisation.py                 XLIFF, TMX and PO files
files.py                        each form of file, from its source and its target to the answer
"""

from itgtorch.tools.projection.projecting import Projector, Span, project

__all__ = ["Projector", "Span", "project"]
