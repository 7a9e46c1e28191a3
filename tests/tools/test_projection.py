import random
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import regex

import itgtorch
from itgtorch import Alignment, InputError
from itgtorch.tools.projection import scoring, weights
from itgtorch.tools.projection.search import Wanted, choose_spans
from itgtorch.tools.projection.sentence import Sentence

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
        text = TAG.sub("", result)
        assert text.replace(" ", "") == target.replace(" ", "") and (text == target or "<x" in source)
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


def diagonal(words):
    return [[(k, k) for k in range(words)]]


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("a <b>b</b><script>if (x<y) z;</script> c", "A B C", "A <b>B</b><script>if (x<y) z;</script> C"),
        ("<STYLE>p { a: b }</STYLE>a b c", "A B C", "<STYLE>p { a: b }</STYLE>A B C"),
        ("a <1>b</1> c", "A B C", "A <1>B</1> C"),
        ("a b <2/> c", "A B C", "A B <2/> C"),
        ('a b <x id="1"/> c', "A B C", 'A B <x id="1"/> C'),
        ('a b <x id="1"/> c', "A B  C", 'A B <x id="1"/> C'),
        ('a b c <x id="1"/>', "A B C", 'A B C <x id="1"/>'),
        ('<x id="1"/> a b c', "A B C", '<x id="1"/> A B C'),
        ('a b <x id="1"/><x id="2"/> c', "A B C", 'A B <x id="1"/><x id="2"/> C'),
        ('a b <ph id="1">name</ph> c', "A B C", 'A B <ph id="1">name</ph> C'),
        ("a <ph>b</ph> c", "A B C", "A <ph>B</ph> C"),
        ('a <x id="START_B"/>b<x id="CLOSE_B"/> c', "A B C", 'A <x id="START_B"/>B<x id="CLOSE_B"/> C'),
        ('a <sc id="1"/>b<ec startRef="1"/> c', "A B C", 'A <sc id="1"/>B<ec startRef="1"/> C'),
        ("a **b** c", "A B C", "A **B** C"),
        ("a [_b_ c](http://x.org/a_b_)", "A B C", "A [_B_ C](http://x.org/a_b_)"),
        ("a `B` c", "A B C", "A `B` C"),
        ("a <b>b</b> c", "A <b>B</b> C", "A <b>B</b> C"),
        ("<a href='/en'>a</a> <i>b</i> c", "<a href='/de'>A</a> B C", "<a href='/de'>A</a> <i>B</i> C"),
        ("<ul><li>a b c</ul>", "A B C", "<ul><li>A B C</ul>"),
    ],
)
def test_markup_of_every_kind(source, target, expected):
    assert itgtorch.project([source], [target], links=diagonal(3)) == [expected]


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        (
            "Hello {name}, you have %d messages.",
            "Hallo, Sie haben Nachrichten.",
            "Hallo {name}, Sie haben %d Nachrichten.",
        ),
        ("error in '%1$s': %2$s", "Fehler in „“:", "Fehler in „%1$s“: %2$s"),
        ("Anna has %s in %s", "Anna hat %s in", "Anna hat %s in %s"),
        ("%s\nAnna in Berlin\n", "\nAnna in Berlin\n", "%s\nAnna in Berlin\n"),
        ("Anna in Berlin:\n%s", "Anna in Berlin:\n", "Anna in Berlin:\n%s"),
        ("%s in %s", "in %2$s: %1$s", "in %2$s: %1$s"),
        ("Hotel {name} in Berlin", "Hotel {Name} in Berlin", "Hotel {Name} in Berlin"),
        ("Anna runs `git pull` in Berlin", "Anna startet in Berlin", "Anna startet `git pull` in Berlin"),
        ("100% sure, a * b, snake_case_name", "ganz sicher", "ganz sicher"),
    ],
)
def test_placeholders_that_are_written_as_text(source, target, expected):
    assert itgtorch.project([source], [target]) == [expected]


def test_unnumbered_placeholders_keep_their_order_however_the_links_cross():
    links = [[(0, 2), (2, 1), (4, 0)]]
    assert re.findall("%.", itgtorch.project(["a %s b %d c"], ["C B A"], links=links)[0]) == ["%s", "%d"]


def test_html_over_several_lines():
    sources = [
        "<p>Anna <b>in",
        "Berlin</b> 1990</p>",
        "<script>",
        "var a = '<i>';",
        "</script><a",
        " href='x'>Paris</a>",
    ]
    targets = ["Anna in", "Berlin 1990", "", "var a = '<i>';", "", "Paris"]
    assert itgtorch.project(sources, targets) == sources
    with pytest.raises(InputError, match="pair 4: this is code"):
        itgtorch.project(sources, [*targets[:3], "Wort", *targets[4:]])


def test_new_tags_never_cross_those_that_the_target_has():
    rng = random.Random(1)
    sources = [random_markup(rng, iter(range(100))) for _ in range(200)]
    targets = [random_markup(rng, iter(range(100, 200))) for _ in sources]
    for source, target, result in zip(sources, targets, itgtorch.project(sources, targets), strict=True):
        assert parents(result).keys() == parents(source).keys() | parents(target).keys()


def test_no_span_splits_a_grapheme_or_a_thai_word():
    target = "ฉันรักน้ำ 👩\u200d👩\u200d👧 1\ufe0f\u20e3 ｶﾞｷﾞ e\u0301 \u0301x"
    boundaries = {0, *(match.end() for match in regex.finditer(r"\X", target))}
    sentence = Sentence.of(target)
    assert sentence.words[:3] == ["ฉัน", "รัก", "น้ำ"]
    for each in (sentence, Sentence.numbered(target, True), Sentence.numbered(target, False)):
        assert {*each.starts, *each.ends} <= boundaries


def test_a_run_with_nothing_to_carry_says_so(caplog):
    assert itgtorch.project(["a"], ["b"]) == ["b"] and "no tags or placeholders" in caplog.text


def test_the_weights_are_rewritten_a_group_at_a_time_and_another_version_is_refused(tmp_path):
    path = Path(shutil.copy(weights.PATH, tmp_path))
    weights.write_weights({"no_span": {"bias": 0.5}}, path)
    assert weights.read_weights(path) == weights.WEIGHTS | {"no_span": {"bias": 0.5}}
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match="version 2"):
        weights.read_weights(path)
