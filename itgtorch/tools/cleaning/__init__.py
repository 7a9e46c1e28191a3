"""Telling the pairs of a corpus that are translations from those that are not.

judge.py        aligns the corpus, and gives each pair a score and its likeliest faults
features.py     the classifier's features, from tokens.py, spelling.py and numbers.py
classifier.py   the logistic model, whose weights are in weights.json
reasons.py      the names of the faults
text.py         a corpus as the judge reads it, the user's rules for keeping a pair, and a verdict as plain data
"""
