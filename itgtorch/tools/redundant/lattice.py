"""Test sentences as Moses PLF lattices, with a path for each choice of redundant words to leave out."""

from collections.abc import Mapping, Sequence

from itgtorch.corpus.moses import Edge, format_plf


def plf_lattice(words: Sequence[str], rates: Mapping[str, float]) -> str:
    """A path scores each word that it drops by that word's removal rate, and each that it keeps by 1 minus the rate.

    No path drops every word.

    >>> print(plf_lattice(["the", "market"], {"the": 0.75}))
    ((('the',0.25,1),('market',0.75,2),),(('market',1.0,1),),)
    """
    edges = []
    for node, word in enumerate(words):
        rate = rates.get(word.lower(), 0.0)
        edges += [Edge(node, node + 1, word, 1 - rate), *[Edge(node, node + 1, None, rate)] * (rate > 0)]
    return format_plf(edges, float)
