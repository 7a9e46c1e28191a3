import random

import numpy as np
import pytest

from itgtorch import Alignment, SentencePair
from itgtorch.aligner.batch import Batcher
from itgtorch.aligner.features import Habits, Sounds
from itgtorch.aligner.lexicon import Lexicon, habits
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.settings import Settings


@pytest.fixture(scope="module")
def lexicon():
    """Every content word is new. "-ly" goes with "-mente", and a noun after "of" has the ending "-sk"."""
    rng, gold = random.Random(0), []
    for _ in range(100):
        a, b, c, d = ("".join(rng.choices("abcdefghij", k=6)) for _ in range(4))
        pair = SentencePair([f"{a}ly", "of", f"{b}{rng.choice('mnop')}x", "."], [f"{c}sk", f"{d}mente", "."])
        gold.append(Alignment([(0, 1), (2, 0), (3, 2)], pair=pair))
    return Lexicon.train([each.pair for each in gold], gold=gold)


def batch_of(lexicon, source, target):
    return Batcher([SentencePair(source.split(), target.split())], lexicon, Settings()).batch(np.array([0]))


def test_unknown_words_are_matched_by_their_endings_and_by_the_word_before(lexicon):
    batch = batch_of(from_arrays(to_arrays(lexicon)), "quickly of strangers", "rapidamente fremdensk 人")
    endings, previous, _, ideographs, attachment, _ = (plane[0] for plane in Habits(Settings())(batch))
    assert endings[0, 0] > 0.5 > -2 > endings[0, 1] and not endings[1:].any()
    assert previous[2, 1] > 0.5 > -2 > previous[2, 0] and not previous[1].any()
    assert ideographs.tolist() == [[0, 0, 1]] * 3 and attachment[:, 0].tolist() == [False, True, False]


def test_a_words_company_is_its_own_or_else_its_endings(lexicon):
    company = dict(zip(habits.COMPANY, batch_of(lexicon, "of quickly lynx", "x").source.company[:, 0], strict=True))
    assert (company["before_punctuation"] > 0).tolist() == [False, False, True]
    assert (company["before_function_word"] > 0).tolist() == [False, True, False]


def test_a_link_does_not_confirm_itself():
    assert habits._log_lifts(np.diag([1.0, 1000.0]))[0, 0] == pytest.approx(0, abs=1e-3)


def test_a_sample_of_a_large_text_keeps_each_pairs_own_links(monkeypatch):
    monkeypatch.setattr(habits, "MOST_PAIRS", 40)
    words = ["".join(random.Random(seed).choices("abcdefghij", k=6)) for seed in range(200)]
    gold = [
        Alignment(
            [(0, n % 3), (1, n % 3 + 1)],
            pair=SentencePair([f"{a}ly", f"{b}er"], ["-"] * (n % 3) + [f"{b}te", f"{a}sk"]),
        )
        for n, (a, b) in enumerate(zip(words[::2], words[1::2], strict=True))
    ]
    sampled = Lexicon.train([each.pair for each in gold], gold=gold)
    endings = Habits(Settings())(batch_of(sampled, "slowly writer", "lentamente skrivesk"))[0][0]
    assert (endings > 0).tolist() == [[True, False], [False, True]]


def test_sounds_see_through_vowels_and_scripts(lexicon):
    dice = Sounds(Settings())(batch_of(lexicon, "Berlin Philosophy a", "برلين filosofia a"))[0][0]
    assert dice[0, 0] == dice[1, 1] == 1 and dice[0, 1] < 0.5 and not dice[2].any()
