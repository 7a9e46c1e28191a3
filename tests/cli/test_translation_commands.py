"""`itgtorch invwer` and `itgtorch combine`."""

import json
from pathlib import Path

import pytest

from itgtorch.cli.main import main

FILES = {
    "a.en": "A cat sat on the mat.\n\nCafé is open\n",
    "b.en": "The cat sits on the mat.\n\nCafé is open\n",
    "c.en": "On the mat the dog sat.\n\nIs open café\n",
    "ref.en": "A cat sat on the mat.\n\nCafé is open\n",
}
SYSTEMS = "a.en b.en c.en"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")

    def run(command, status=0):
        assert main(command.split()) == status
        output, errors = capsys.readouterr()
        return errors if status else output.splitlines()

    return run


def test_invwer_writes_the_corpus_or_each_segment(run):
    [total] = map(json.loads, run("invwer ref.en b.en"))
    assert (total["edits"], total["reference_length"], total["exact"], total["segments"]) == (2, 9, True, 3)
    assert "nrefs:1|case:lc|tok:none" in total["signature"]
    segments = [json.loads(line) for line in run("invwer ref.en b.en --segments")]
    assert [(each["edits"], each["reference_length"], each["exact"]) for each in segments] == [
        (2, 6, True),
        (0, 0, True),
        (0, 3, True),
    ]


def test_invwer_options(run):
    def last(options):
        return json.loads(run(f"invwer {options}")[-1])

    assert last("ref.en c.en --script")["alignment"] == "0-1 1-2 2-0"
    assert last("ref.en c.en --script")["script"][0]["new"] == ["café", "is", "open"]
    assert last("ref.en c.en --segments --case-sensitive")["edits"] == 3
    assert last("ref.en c.en --segments --effort 0") | {"score": 0} == dict(
        edits=2, reference_length=3, exact=False, score=0
    )
    assert last("ref.en b.en b.en")["edits"] == 0
    for name, length in {"13a": 10, "tercom": 10, "intl": 10, "char": 26}.items():
        assert last(f"ref.en b.en --tokenize {name}")["reference_length"] == length


def test_encodings_and_odd_line_breaks_change_nothing(run):
    Path("odd.en").write_bytes(FILES["ref.en"].replace("\n", "\r\n").replace("cat ", "cat\u2028").encode("utf-16"))
    assert json.loads(run("invwer ref.en odd.en")[0])["edits"] == 0
    assert run("combine odd.en odd.en") == FILES["ref.en"].splitlines()


def test_combine_writes_a_line_for_each_line(run):
    assert run(f"combine {SYSTEMS}") == ["The cat sat on the mat.", "", "Café is open"]
    assert run(f"combine {SYSTEMS} --aligner ter")[0] == "The cat sat on the mat."
    assert run(f"combine {SYSTEMS} --skeleton c.en")[0] == "On the mat the cat sat."
    assert run(f"combine {SYSTEMS} --weights 1,5,1")[0] == "The cat sits on the mat."


def test_combine_writes_nbest_lists_networks_and_oracles(run):
    lines = run(f"combine {SYSTEMS} --nbest 2 --plf n.plf --fst fst --oracles o.jsonl --reference ref.en")
    assert [line.split(" ||| ")[0] for line in lines] == ["0", "0", "1", "2"]
    assert lines[0] == "0 ||| The cat sat on the mat. ||| Network= -1.2164 ||| -1.2164"
    assert Path("n.plf").read_text("utf-8").splitlines()[1:] == [
        "((('&#8203;',1,1),),)",
        "((('café',1,1),),(('is',1,1),),(('open',1,1),),)",
    ]
    assert Path("fst/3.txt").read_text("utf-8") == "0\t1\tcafé\tcafé\t0\n1\t2\tis\tis\t0\n2\t3\topen\topen\t0\n3\n"
    assert Path("fst/words.syms").read_text("utf-8").startswith("<eps>\t0\n.\t1\n")
    first = json.loads(Path("o.jsonl").read_text("utf-8").splitlines()[0])
    assert (first["invwer_oracle"], first["bleu_oracle"], first["edits"]) == ("A cat sat on the mat.",) * 2 + (0,)
    assert first["within"][::3] == pytest.approx([4 / 27, 1])


def test_tuned_weights_follow_their_systems_names(run):
    assert run(f"combine {SYSTEMS} --tune ref.en --save-weights w.json") == FILES["ref.en"].splitlines()
    assert run("combine c.en b.en a.en --weights w.json") == FILES["ref.en"].splitlines()


def test_penalties_decide_between_a_word_and_null(run):
    Path("short.en").write_text("go home\n")
    Path("long.en").write_text("go home now\n")
    assert run("combine short.en long.en --null-penalty 0.1") == ["go home now"]
    assert run("combine long.en short.en --word-penalty 0.1") == ["go home"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("invwer ref.en one.en", "ref.en has 3 lines but one.en has 1"),
        ("invwer ref.en a.en -o a.en", "would overwrite"),
        ("combine a.en one.en", "a.en has 3 lines but one.en has 1"),
        ("combine a.en b.en --plf b.en", "would overwrite"),
        ("combine a.en b.en --plf x -o x", "two outputs"),
        ("combine a.en b.en --skeleton en", "exactly one"),
        ("combine a.en b.en --weights 1,2,3", "2 systems but 3"),
        ("combine a.en b.en --weights one.en", "one.en, line 1: not JSON"),
        ("combine a.en b.en --weights new.json", "version 2"),
        ("combine a.en b.en --oracles o", "go together"),
    ],
)
def test_faults_get_one_line_and_lose_nothing(run, command, message):
    Path("one.en").write_text("one line\n")
    Path("new.json").write_text('{"format": "itgtorch-combination-weights", "version": 2}')
    assert message in run(command, status=1)
    assert {name: Path(name).read_text("utf-8") for name in FILES} == FILES
