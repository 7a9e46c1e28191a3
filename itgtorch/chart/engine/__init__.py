"""All that happens between a question and the back end that answers it, written once for every back end.

engine.py      takes the question, and has the pairs pruned if there is a beam
choice.py      chooses the back end, and first_use.py tests the Triton kernels before they are trusted
precision.py   checks that the range of the floats sufficed, retries where it did not, and argues why that is exact
scaling.py     brings the scores into that range, with torch on a device and numpy_functions.py on the host
buckets.py     splits the batch by size and by memory
"""
