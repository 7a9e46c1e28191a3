"""Sentence pairs, alignments, their file formats and their scores. Nothing here imports torch."""
