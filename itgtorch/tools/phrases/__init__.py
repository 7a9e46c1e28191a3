"""Phrase pairs from alignments or weighted matrices, and Moses phrase tables."""

from itgtorch.tools.phrases.extraction import PhrasePair, extract_phrases
from itgtorch.tools.phrases.moses import factored, moses_configuration
from itgtorch.tools.phrases.table import phrase_table

__all__ = ["PhrasePair", "extract_phrases", "factored", "moses_configuration", "phrase_table"]
