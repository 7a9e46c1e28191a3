import pytest

from itgtorch import Aligner, Alignment, InputError, SentencePair
from itgtorch.cli.align import SAMPLE
from itgtorch.corpus.pairs import Corpus
from itgtorch.tools.granularity import (
    Dictionary,
    MultiGranularity,
    Stemmer,
    WeightedMatrix,
    coverage,
    is_translation,
    tune_mix,
    weight_from_errors,
)

PAIRS = [SentencePair(["Houses", "saw"], ["evlerde"]), SentencePair([], []), SentencePair(["a", "saw"], ["x"])]


@pytest.mark.parametrize(
    ("content", "stems"),
    [
        ("houses\thouse\nsaw\tsee\n", [["house", "see"], [], ["a", "see"]]),
        ("house see\n\na saw\n", [["house", "see"], [], ["a", "saw"]]),
    ],
)
def test_stems_from_a_word_list_or_from_stemmed_text(content, stems, tmp_path):
    (tmp_path / "stems").write_text(content)
    assert [pair.source for pair in map(Stemmer(PAIRS, tmp_path / "stems"), PAIRS)] == stems


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("house\n\na saw\n", "line 1: 1 stems for 2 words"),
        ("house see\n", "has 3 lines"),
        ("a\tb\nc\td\ne\n", "line 3"),
    ],
)
def test_faulty_stems(content, cause, tmp_path):
    (tmp_path / "stems").write_text(content)
    with pytest.raises(InputError, match=cause):
        Stemmer(PAIRS, tmp_path / "stems")


def test_snowball_by_name_or_code():
    assert tuple(Stemmer(source="en", target="Turkish")(PAIRS[0])) == (["hous", "saw"], ["ev"])
    with pytest.raises(InputError, match=r"unsupervised.*hungarian"):
        Stemmer(source="uyghur")


def test_the_segmenter_strips_runs_of_uyghur_suffixes():
    stems, endings = ["kitab", "guruppa", "bala"], ["", "lar", "gha", "din", "largha"]
    words = [stem + ending for stem in stems for ending in endings] + ["2011", "20115", "shinjang"]
    stemmer = Stemmer([(words, [])], "unsupervised")
    assert stemmer((words, [])).source == [stem for stem in stems for _ in endings] + words[-3:]
    assert stemmer((["Kitablardin"], [])).source == ["kitab"]


def test_equation_7_gives_the_papers_lambda():
    assert weight_from_errors(17.55, 15.75, 20) == pytest.approx(0.304, abs=5e-4)
    assert weight_from_errors(20, 20) == weight_from_errors(10, 30, alpha=0) == 0.5


def test_tuning_finds_the_mix_that_beats_either_level():
    gold = [Alignment([(0, 0)])]
    words, stems = [WeightedMatrix({(0, 0): 0.6, (0, 1): 0.9})], [WeightedMatrix({(0, 0): 0.6, (1, 0): 0.9})]
    assert tune_mix(gold, words, stems) == (0.5, 0.5, 0)
    assert tune_mix(gold, words, stems, weight=1).aer == pytest.approx(100 / 3)
    assert tune_mix(gold, words, [WeightedMatrix({(0, 0): 1})], alpha=1).weight == pytest.approx(
        1 / (1 + 10 ** (1 / 3))
    )


def test_the_dictionary_takes_confident_one_to_one_links_between_words():
    pair = SentencePair(["Cat", "sat", "down", ",", "on"], ["Katze", "saß", ",", "auf"])
    matrix = WeightedMatrix({(0, 0): 0.95, (1, 1): 1, (2, 1): 1, (3, 2): 1, (4, 3): 0.6}, pair)
    assert Dictionary([matrix, matrix]).entries() == [("cat", "katze", 2, 1.0)]
    assert Dictionary([matrix]).entries(min_links=2) == []
    compound = SentencePair(["fan", "belt", "slips"], ["Lüfterriemen", "rutscht"])
    weights = {(0, 0): 0.95, (1, 0): 0.4, (2, 1): 0.95, (1, 1): 0.01}
    assert Dictionary([WeightedMatrix(weights, compound)]).entries() == [("slips", "rutscht", 1, 1.0)]
    words = ["Lüfter", "Lüfter", "Lüfterriemen", "Lüftern"]
    found = Dictionary(WeightedMatrix({(0, 0): 1}, SentencePair(["fan"], [word])) for word in words).entries()
    assert [entry.target for entry in found] == ["lüfter", "lüftern"]
    assert coverage(matrix) == pytest.approx(7 / 9)
    assert is_translation(matrix)
    assert not is_translation(WeightedMatrix({(0, 0): 0.5}, pair), min_coverage=0)


@pytest.fixture(scope="module")
def pairs():
    return [*list(Corpus(SAMPLE))[:20], SentencePair(["alone"], [])]


def test_the_ends_of_lambda_are_the_aligner_on_words_and_on_stems(pairs):
    aligner, stemmer = Aligner.load(), Stemmer(pairs, "english", "german")
    mixer = MultiGranularity(aligner, pairs, stemmer, weight=1)
    plain = aligner.align(pairs)
    assert mixer.align(pairs) == plain
    assert [each.score for each in mixer.align(pairs)] == pytest.approx([each.score for each in plain], abs=1e-3)
    mixer.weight = 0
    assert mixer.align(pairs) == aligner.align(map(stemmer, pairs)) != plain
    assert [each.pair for each in mixer.align(pairs)] == pairs


def test_the_ten_best_parses_mostly_agree_with_the_marginals(pairs):
    exact, listed = (
        MultiGranularity(Aligner.load(), pairs, None, matrices=kind).align(pairs) for kind in ("marginals", "nbest")
    )
    assert sum(len(one & other) for one, other in zip(exact, listed, strict=True)) > 0.8 * sum(map(len, exact)) > 0
