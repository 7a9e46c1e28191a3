"""The weights of a group's features, which are stored with the shipped model that they were fitted to."""

import json
from functools import cache

from itgtorch.aligner.aligner import WEIGHTS
from itgtorch.errors import InputError

# `python -m benchmarks.documents tune` writes it.
PATH, FORMAT_VERSION = WEIGHTS / "statistical" / "sentences.json", 1


@cache
def shipped_weights() -> dict[str, dict[str, float]]:
    """For each search, named by its strongest evidence: "length", "lexicon", and then "links" or "vectors"."""
    stored = json.loads(PATH.read_text("utf-8"))
    if stored["format_version"] != FORMAT_VERSION:
        raise InputError(f"{PATH} has format {stored['format_version']}, not {FORMAT_VERSION}; install itgtorch again")
    return stored["weights"]
