"""Telling the pairs of a corpus that are translations from those that are not, with no gold.

judge.py      spoils some of the corpus's own pairs, and learns to tell them from the rest
spoiling.py   the ways in which a pair can be spoiled
signs.py      the numbers by which a pair is judged
language.py   how a side's language is spelt, and which of its words follow which
strangers.py  finds other languages within a side
text.py       a corpus as the judge reads it, and a verdict as plain data
"""
