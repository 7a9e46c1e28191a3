import json
import re
from pathlib import Path

import pytest

from itgtorch.cli.main import main

RECORD = {"source": ["red", "car"], "target": ["voiture", "rouge"], "links": [[0, 1]], "probabilities": [0.75]}
FILES = {
    "text.txt": "red car ||| voiture rouge\n\nin Berlin ||| à Berlin\n",
    "text.en": "red car\n\nin Berlin\n",
    "text.fr": "voiture rouge\n\nà Berlin\n",
    "found.links": "0-1 1-0\n\n0-0 1-0\n",
    "true.links": "0-1 1-0\n\n0-0 1-1\n",
    "true.tsv": "red car\tvoiture rouge\t0-1 1-0\n\nin Berlin\tà Berlin\t0-0 1-1\n",
    "far.links": "0-1 1-0\n\n0-0 7-0\n",
    "one.jsonl": json.dumps(RECORD | {"tree": "<0/1 1/0>"}) + "\n",
}


@pytest.fixture
def view(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")

    def view(arguments, status=0):
        assert main(["view", *arguments.split()]) == status
        return capsys.readouterr()[status]

    return view


def pairs(page):
    return re.findall(r'<section id="pair-(\d+)"', page)


@pytest.mark.parametrize(
    "arguments", ["text.txt found.links", "text.en text.fr --links found.links", "found.links --text text.txt"]
)
def test_every_way_to_give_text_and_links_draws_the_same(view, arguments):
    page = view(arguments)
    assert page == view("text.txt --links found.links")
    assert pairs(page) == ["1", "3"]
    assert "1-0: Berlin – à" in page


@pytest.mark.parametrize("arguments", ["text.txt --links found.links --gold true.links", "found.links --gold true.tsv"])
def test_gold_puts_the_worst_first(view, arguments):
    page = view(arguments)
    assert pairs(page) == ["3", "1"]
    assert "1-1: Berlin – Berlin, missed" in page
    assert pairs(view(arguments + " --limit 1")) == ["3"]


def test_json_lines_bring_probabilities_and_a_tree(view):
    page = view("one.jsonl")
    assert "0-1: red – rouge, 0.75" in page
    assert 'class="inverted"' in page


def test_plain_text_is_aligned_first(view):
    assert re.search(r'"link"[^>]*><title>1-1: Berlin – Berlin, [01]\.\d\d', view("text.txt"))
    assert "Showing 1 of 3 pairs" in view("text.txt --limit 1")
    assert "All pairs: AER" in view("true.tsv --model default --gold true.tsv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("text.txt --links far.links", "far.links, line 3"),
        ("text.txt found.links -o found.links", "would overwrite"),
        ("text.txt --links found.links --encoder mbert", "not both"),
        ("found.links --model default", "no text to align"),
    ],
)
def test_faults(view, arguments, message):
    assert message in view(arguments, status=1)
