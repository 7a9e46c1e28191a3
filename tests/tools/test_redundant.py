import ast
import html
import itertools
import math

import pytest

from itgtorch import Alignment, InputError, SentencePair
from itgtorch.tools.redundant import Candidate, Remover, find_candidates, plf_lattice, rank, tune
from itgtorch.tools.redundant.tuning import weight_grid


def corpus(**translations):
    """One-word pairs. Each letter is a link to that target word, and a dash is no link."""
    return [
        Alignment([] if letter == "-" else [(0, 0)], pair=SentencePair([word], [letter]))
        for word, letters in translations.items()
        for letter in letters
    ]


def entropy(*counts):
    return -sum(count / sum(counts) * math.log(count / sum(counts)) for count in counts)


def test_features_and_constraints_by_hand():
    cat, of, the = find_candidates(corpus(The="aaaabbbcde" + "-" * 10, of="aaabc-", cat="k" * 8 + "lm", two="ab"))
    assert (the.constraints, of.constraints, cat.constraints) == ({"a", "b"}, {"a"}, {"k"})
    assert the.features == pytest.approx((1, 1, 1, 0))
    assert cat.features == pytest.approx((0, 0, 0, 1))
    share = (entropy(3, 1, 1) - entropy(8, 1, 1)) / (entropy(4, 3, 1, 1, 1) - entropy(8, 1, 1))
    assert of.features == pytest.approx((share, 1 / 3, 0, 1))
    assert rank([cat, of, the]) == [the, of, cat]
    assert of.score((0, 1, 0, 1)) == pytest.approx(2 / 3)
    with pytest.raises(InputError):
        rank([cat], (0, 0, 0, 0))


def test_a_rare_word_is_no_candidate_in_a_large_corpus():
    assert [each.word for each in find_candidates(corpus(the="abc" * 1500, rare="abc-"))] == ["the"]


def test_the_median_also_bounds_the_constraints():
    (word,) = find_candidates(corpus(a="x" * 10 + "y" * 9 + "z" * 8))
    assert word.constraints == {"x", "y"}


def test_removal_respects_constraints_and_links_map_back():
    remover = Remover([Candidate("a", (), frozenset({"ek"}))])
    sentences = [("A cat a dog", "billi kutta"), ("a cat", "Ek billi"), ("a", "x")]
    pairs = [SentencePair(source.split(), target.split()) for source, target in sentences]
    assert [remover.reduce(pair).source for pair in pairs] == [["cat", "dog"], ["a", "cat"], ["a"]]
    assert remover.rates(pairs) == {"a": 0.5}
    found = list(remover.realign(iter(pairs), diagonal))
    assert list(map(str, found)) == ["1-0 3-1", "0-0 1-1", "0-0"]
    assert [each.pair for each in found] == pairs


def diagonal(pairs):
    return [Alignment((k, k) for k in range(min(map(len, pair)))) for pair in pairs]


def test_the_grid_search_finds_the_feature_and_the_number_that_help():
    assert len(weight_grid()) == 56
    assert all(sum(weights) == pytest.approx(1) for weights in weight_grid())
    candidates = [Candidate("cat", (1, 0.6, 1, 1), frozenset()), Candidate("the", (0, 0.7, 0, 0), frozenset())]
    gold = [Alignment([(1, 0), (2, 1)], pair=SentencePair(["the", "cat", "sat"], ["kot", "sidel"]))]
    assert tune(candidates, [], gold, diagonal) == ((0, 1, 0, 0), 1, 100)


def paths(lattice, node=0):
    if node == len(lattice):
        yield (), 1.0
        return
    for word, score, length in lattice[node]:
        for rest, later in paths(lattice, node + length):
            yield (html.unescape(word), *rest), score * later


def test_a_lattice_has_one_path_for_each_choice_with_the_product_of_its_scores():
    words, rates = ["The", "a", "it's", "\\", "of"], {"the": 0.9, "a": 0.25, "of": 0.5}
    expected = {}
    for kept in itertools.product([True, False], repeat=len(words)):
        each = [rates.get(word.lower(), 0) for word in words]
        if score := math.prod(1 - rate if keep else rate for rate, keep in zip(each, kept, strict=True)):
            expected[tuple(itertools.compress(words, kept))] = score
    found = list(paths(ast.literal_eval(plf_lattice(words, rates))))
    assert len(found) == 8
    assert dict(found) == pytest.approx(expected)
    assert plf_lattice([], rates) == "((('&#8203;',1.0,1),),)"
