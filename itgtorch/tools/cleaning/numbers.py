"""Comparing the numbers of two sentences, whatever the digits and the separators of their languages."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product

_DIGITS = re.compile(r"\d+")
_THOUSANDS_SEPARATOR = re.compile(r"(?<=\d)[ ,.'’٬](?=\d{3}(?!\d))")


def _runs_of_digits(text: str) -> set[str]:
    """Without leading zeros, so that 08:00 has the same as 8."""
    runs = (
        run if run.isascii() else "".join(str(unicodedata.decimal(d)) for d in run) for run in _DIGITS.findall(text)
    )
    return {run.lstrip("0") for run in runs} - {""}


def has_lone_numbers(source: Sequence[str], target: Sequence[str]) -> tuple[bool, bool]:
    """For each side, whether it has a number that the other lacks.

    "1,500" may be one number or two, and it is read in the way that agrees better with the other side.
    """
    readings = (
        [_runs_of_digits(text), _runs_of_digits(_THOUSANDS_SEPARATOR.sub("", text))]
        for text in (" ".join(source), " ".join(target))
    )
    ours, theirs = min(product(*readings), key=lambda both: len(both[0] ^ both[1]))
    return bool(ours - theirs), bool(theirs - ours)
