import json
from pathlib import Path

import pytest

from itgtorch.cli.main import main

FILES = {
    "tagged": "the <b>red</b> car\n\nNew York\n",
    "conll": "-DOCSTART- O\n\nthe O\nred B-COLOUR\ncar B-THING\n\nNew I-LOC\nYork I-LOC\n",
    "json": '{"id": 7, "text": "the red car", "spans": [{"start": 4, "end": 7, "label": "C"}, [0, 3, "D"]]}\n\n'
    '{"text": "New York", "spans": []}\n',
    "target": "la voiture  rouge\n\nNueva York\n",
    "links": "1-2 2-1\n\n0-0 1-1\n",
    "two": "la voiture rouge\nNueva York\n",
    "two.links": "1-2 2-1\n0-0 1-1\n",
    "unclosed": "a\n\n<b>a\n",
    "outside": '\n\n{"text": "a", "spans": [{"start": 0, "end": 5}]}\n',
    "words": "the red car ||| la voiture rouge\nNew York ||| Nueva York\n",
    "pieces": "▁the ▁red ▁car ||| ▁la ▁voi ture ▁rouge\n▁new ▁yor k ||| ▁nueva ▁york\n",
    "other": "the red car ||| la voiture rouge\nNew York ||| Nuevo York\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content, "utf-8")

    def run(line, status=0):
        assert main(line.split()) == status
        out, run.errors = capsys.readouterr()
        return out

    return run


def test_tags(run):
    assert run("project tagged target --links links") == "la voiture  <b>rouge</b>\n\nNueva York\n"


def test_conll(run):
    expected = "la\tO\nvoiture\tB-THING\nrouge\tB-COLOUR\n\nNueva\tB-LOC\nYork\tI-LOC\n\n"
    assert run("project conll two --links two.links -o out") == "" and Path("out").read_text() == expected
    assert run("project conll out --links two.links") == expected


def test_doubtful_spans_are_left_out_and_counted(run, monkeypatch):
    monkeypatch.setattr("itgtorch.tools.projection.files.BIO_CONFIDENCE", 1.1)
    assert "B-" not in run("project conll two") and "3 of 3 spans have no counterpart" in run.errors
    assert "B-LOC" in run("project conll two --min-confidence 0")
    assert "B-LOC" in run("project conll two --links two.links")
    assert '"start"' not in run("project json target --links links --min-confidence 1")
    assert run("project tagged target --min-confidence 0.5", status=1) == "" and "every tag is placed" in run.errors


def test_json_lines_and_the_count_of_lost_spans(run):
    first, *rest = map(json.loads, run("project json target --links links").splitlines())
    assert first["spans"][0].pop("confidence") > 0.5 and len(rest) == 2
    assert first == {"id": 7, "text": "la voiture  rouge", "spans": [{"start": 12, "end": 17, "label": "C"}]}
    assert "1 of 2 spans have no counterpart" in run.errors


def test_with_no_model_and_no_links(run, sample_pairs):
    sources, targets = ([" ".join(pair[side]) for pair in sample_pairs] for side in (0, 1))
    Path("en").write_text("\n".join([*sources, "The hotel is in <b>Berlin</b>."]), "utf-8")
    Path("de").write_text("\n".join([*targets, "Das Hotel ist in Berlin."]), "utf-8")
    assert run("project en de").splitlines() == [*targets, "Das Hotel ist in <b>Berlin</b>."]


def test_remap_there_and_back(run):
    run("remap two.links --from words --to pieces -o moved")
    assert Path("moved").read_text() == "1-3 2-1 2-2\n0-0 1-1 2-1\n"
    assert run("remap moved --from pieces --to words") == FILES["two.links"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("project unclosed target", "unclosed, line 3: <b> is not closed"),
        ("project outside target", "outside, line 3: the span from 0 to 5 is outside"),
        ("project tagged two", "tagged has 3 lines but two has 2"),
        ("project conll target", "conll has 2 sentences but target has 3"),
        ("project tagged target -o target", "would overwrite"),
        ("remap two.links --from words --to other", "words and other, line 2, target: the two are not the same text"),
    ],
)
def test_faults(run, line, message):
    run(line, status=1)
    assert message in run.errors
