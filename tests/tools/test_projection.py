import random
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import itgtorch
from itgtorch import Alignment, InputError
from itgtorch.tools.projection import scoring
from itgtorch.tools.projection.search import Wanted, choose_spans

WORDS = ["red", "car", "the", "R&amp;D", "&#233;té", "3.5", ",", "好", "l'eau", "e\u0301"]
TAG = re.compile(r"<[^<>]+>")


def random_text(rng, most):
    return "".join(rng.choice(WORDS) + rng.choice(["", " ", " ", "  "]) for _ in range(rng.randint(0, most)))


def random_markup(rng, numbers, depth=0):
    parts = []
    for _ in range(rng.randint(0, 3 - depth)):
        number = next(numbers)
        element = f"<g id='{number}' href=\"a&amp;b\">{random_markup(rng, numbers, depth + 1)}</g>"
        parts += [random_text(rng, 2), element if rng.random() < 0.7 else f'<x id="{number}"/>']
    return "".join(parts) + random_text(rng, 3)


def parents(line):
    """It is parsed as XML, so the tags must nest and no entity may be cut."""
    root = ElementTree.fromstring(f"<line>{line}</line>")
    return {child.get("id"): parent.get("id") for parent in root.iter() for child in parent}


def test_the_text_is_unchanged_and_each_tag_comes_once_inside_its_parent():
    rng = random.Random(0)
    sources = [random_markup(rng, iter(range(100))) for _ in range(300)]
    targets = [random_text(rng, 9) for _ in sources]
    for source, target, result in zip(sources, targets, itgtorch.project(sources, targets), strict=True):
        assert TAG.sub("", result) == target
        assert sorted(TAG.findall(result)) == sorted(TAG.findall(source))
        assert parents(result) == parents(source)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("the <b>red</b> <i>car</i>", "la <i>voiture</i> <b>rouge</b>"),
        ("the <a href='x'><b>red</b> car</a>", "la <a href='x'>voiture <b>rouge</b></a>"),
        ("<p>the red car</p>", "<p>la voiture rouge</p>"),
        ("<img src=a.png>the red car<br>", "<img src=a.png>la voiture rouge<br>"),
        ("the<x/> red car", "la<x/> voiture rouge"),
        ('the <bx id="1"/>red<ex id="1"/> car', 'la voiture <bx id="1"/>rouge<ex id="1"/>'),
        ("the <b>red</b> car < 3", "la voiture <b>rouge</b>"),
    ],
)
def test_tags_follow_the_links(source, expected):
    assert itgtorch.project([source], ["la voiture rouge"], links=[[(0, 0), (1, 2), (2, 1)]]) == [expected]


def test_spans_count_characters_or_words_and_one_without_a_link_is_none():
    links = [[(1, 2), (2, 1)]]
    (nothing, red) = itgtorch.project(["the red car"], ["la voiture rouge"], [[(0, 3), (4, 7, "c")]], links=links)[0]
    assert nothing is None and red[:3] == (11, 16, "c") and 0.5 < red.confidence <= 1
    words = itgtorch.project([["the", "red", "car"]], [["la", "voiture", "rouge"]], [[(1, 3)]], links=links)
    assert words[0][0][:2] == (1, 3)


def test_spans_that_are_apart_stay_apart_however_the_links_cross():
    rng = np.random.default_rng(0)
    for _ in range(50):
        wanted = [Wanted(range(2 * k, 2 * k + 2), apart=frozenset(range(k))) for k in range(3)]
        found = choose_spans(rng.random((7, 6)) ** 4, wanted, ["word"] * 7, ["word"] * 6)
        covered = [j for each in found if each for j in each.words]
        assert covered and len(covered) == len(set(covered))


def test_a_spans_scores_are_a_distribution():
    shapes = scoring.Shapes.of(["a", "Red", "car"]), scoring.Shapes.of(["la", "voiture", "rouge", "."])
    features = scoring.span_features(np.random.default_rng(0).random((3, 4)), range(1, 2), *shapes)
    spans, nothing = scoring.span_scores(features)
    assert np.exp(spans).sum() + np.exp(nothing) == pytest.approx(1)


def test_a_span_with_only_faint_links_is_given_up_but_a_tag_is_placed():
    faint = Alignment([(0, 0), (2, 2), (1, 2)], probabilities={(0, 0): 1.0, (2, 2): 1.0, (1, 2): 0.02})
    source, target = ["the", "Parliament", "voted"], ["on", "a", "voté"]
    assert itgtorch.project([source], [target], [[(1, 2)]], links=[faint]) == [[None]]
    assert itgtorch.project(["the <b>Parliament</b> voted"], ["on a voté"], links=[faint]) == ["on a <b>voté</b>"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["a", "<b>a"], ["x", "x"]), "pair 2: <b> is not closed"),
        ((["<b><i>a</b></i>"], ["x"]), "pair 1: <i> is not closed"),
        ((["a"], ["x"], [[(0, 2)]]), "pair 1: the span from 0 to 2 is outside"),
        ((["a", "b"], ["x"]), "equally many"),
        (("a", "x"), "give lists"),
    ],
)
def test_faults(arguments, message):
    with pytest.raises(InputError, match=message):
        itgtorch.project(*arguments)


def test_a_tag_can_hold_one_part_of_a_compound():
    sources, targets = ["the NATO <b>delegation</b> in London"], ["die NATO-Delegation in London"]
    assert itgtorch.project(sources, targets) == ["die NATO-<b>Delegation</b> in London"]
    links = [[(0, 0), (1, 1), (2, 1), (3, 2), (4, 3)]]  # these number the tokeniser's words, which stay whole
    assert itgtorch.project(sources, targets, links=links) == ["die <b>NATO-Delegation</b> in London"]
