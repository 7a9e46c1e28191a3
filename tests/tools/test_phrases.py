import itertools
import math
import random
from collections import Counter, defaultdict

import pytest
from nltk.translate.phrase_based import phrase_extraction

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.errors import InputError
from itgtorch.tools.phrases import blocks, extract_phrases, phrase_table, table

WORDS = ["a", "ab", "a!", "é", "~", "b"]


def random_alignment(generator, longest=7):
    source, target = ([generator.choice(WORDS) for _ in range(generator.randint(1, longest))] for _ in range(2))
    links = {(generator.randrange(len(source)), generator.randrange(len(target))) for _ in range(len(source) - 1)}
    return Alignment(links, pair=SentencePair(source, target))


def nltk_spans(alignment, max_length):
    """NLTK cuts long target phrases short rather than dropping them, so it runs without a limit."""
    found = phrase_extraction(*map(" ".join, alignment.pair), list(alignment), 100)
    spans = {(range(*source), range(*target)) for source, target, *_ in found}
    return {span for span in spans if max(map(len, span)) <= max_length}


@pytest.mark.parametrize("max_length", [1, 3, 7])
def test_plain_alignments_give_nltks_phrases_once_each(max_length):
    generator = random.Random(max_length)
    for alignment in (random_alignment(generator) for _ in range(200)):
        found = extract_phrases(alignment, max_length)
        assert sorted(found, key=str) == sorted(
            (type(found[0])(*span, 1.0) for span in nltk_spans(alignment, max_length)), key=str
        )


def test_a_fractional_count_is_the_expected_count_over_all_alignments():
    generator = random.Random(0)
    for alignment in (random_alignment(generator, 6) for _ in range(20)):
        weights = {link: generator.choice([1.0, generator.random()]) for link in alignment}
        expected = Counter()
        for present in itertools.product([False, True], repeat=len(weights)):
            chance = math.prod(p if on else 1 - p for p, on in zip(weights.values(), present, strict=True))
            for span in nltk_spans(Alignment(itertools.compress(weights, present), pair=alignment.pair), 4):
                expected[span] += chance
        found = extract_phrases(WeightedMatrix(weights, alignment.pair), 4, threshold=0.05)
        assert {each[:2]: each.weight for each in found} == pytest.approx(
            {k: v for k, v in expected.items() if v >= 0.05}
        )


def koehn_weight(words, others, links, translation):
    linked = [[others[j] for i, j in links if i == position] or [None] for position in range(len(words))]
    return math.prod(sum(translation(w, o) for o in found) / len(found) for w, found in zip(words, linked, strict=True))


def test_the_table_equals_counting_in_memory_however_many_buckets_it_takes(monkeypatch):
    generator = random.Random(0)
    corpus = [random_alignment(generator) for _ in range(150)]
    whole = list(phrase_table(corpus, 3))
    monkeypatch.setattr(table, "_BUCKET_BYTES", 4000)
    monkeypatch.setattr(table, "_LINES_AT_ONCE", 7)
    monkeypatch.setattr(blocks, "_WORDS_IN_A_BLOCK", 50)
    assert list(phrase_table(iter(corpus), 3)) == whole == sorted(whole, key=str.encode)

    pairs, words = defaultdict(Counter), Counter()
    for each in corpus:
        source, target = each.pair
        words.update((source[i], target[j]) for i, j in each)
        words.update((word, None) for k, word in enumerate(source) if all(i != k for i, _ in each))
        words.update((None, word) for k, word in enumerate(target) if all(j != k for _, j in each))
        for rows, columns in nltk_spans(each, 3):
            inner = tuple((i - rows.start, j - columns.start) for i, j in each if i in rows)
            pairs[" ".join(source[i] for i in rows), " ".join(target[j] for j in columns)][inner] += 1
    assert len(whole) == len(pairs)
    for line in whole:
        source, target, scores, links, counts = line.split(" ||| ")
        links = tuple(tuple(map(int, link.split("-"))) for link in links.split())
        assert pairs[source, target][links] == max(pairs[source, target].values())
        count = pairs[source, target].total()
        source_count = sum(variants.total() for (s, _), variants in pairs.items() if s == source)
        target_count = sum(variants.total() for (_, t), variants in pairs.items() if t == target)
        backward = koehn_weight(
            source.split(), target.split(), links, lambda s, t: words[s, t] / sum(words[w, t] for w in [*WORDS, None])
        )
        forward = koehn_weight(
            target.split(),
            source.split(),
            [link[::-1] for link in links],
            lambda t, s: words[s, t] / sum(words[s, w] for w in [*WORDS, None]),
        )
        expected = [count / target_count, backward, count / source_count, forward]
        assert list(map(float, scores.split())) == pytest.approx(expected, rel=1e-5)
        assert counts == f"{target_count} {source_count} {count}"


def test_a_weighted_table_by_hand():
    matrix = WeightedMatrix({(0, 0): 0.8}, SentencePair(["a|b"], ["x"]))
    assert list(phrase_table([matrix])) == ["a&#124;b ||| x ||| 1 0.84 1 0.84 ||| 0-0 ||| 0.8 0.8 0.8"]
    assert list(phrase_table([matrix], threshold=0.9)) == list(phrase_table([])) == []


def test_links_need_their_sentences():
    with pytest.raises(InputError, match="need their sentences"):
        list(phrase_table([Alignment([(0, 0)])]))
    with pytest.raises(InputError, match="outside"):
        list(phrase_table([Alignment([(0, 1)], pair=SentencePair(["a"], ["x"]))]))
