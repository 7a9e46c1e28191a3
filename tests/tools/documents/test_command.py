import csv
import json
from pathlib import Path

import pytest

from itgtorch.cli.main import main

ENGLISH = ['"Gate 4, then", said Anna.', "=SUM(A1) adds 12 cells.", "Berlin has 3 airports."]
GERMAN = ['"Also Tor 4", sagte Anna.', "=SUM(A1) addiert 12 Zellen.", "Berlin hat 3 Flughäfen."]


@pytest.fixture(autouse=True)
def documents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, sentences in (("en", ENGLISH), ("de", GERMAN)):
        Path(name).mkdir()
        Path(f"{name}/logo.png").write_bytes(b"\x89PNG")
        Path(f"{name}/a.html").write_text("".join(f"<p>{sentence}" for sentence in sentences), "utf-8")


@pytest.mark.parametrize(("name", "separator"), [("out.tsv", "\t"), ("out.csv", ",")])
def test_a_table_is_what_its_name_says_and_holds_no_formula(name, separator):
    assert main(["sentences", "en", "de", "-o", name]) == 0
    rows = list(csv.reader(Path(name).read_text("utf-8").splitlines(), delimiter=separator))
    assert rows == [[side.replace("=", "'=") for side in pair] for pair in zip(ENGLISH, GERMAN, strict=True)]


@pytest.mark.parametrize("options", ["-o out.tsv --format tmx", "-o out.xliff", "-o out.docx"])
def test_a_name_that_says_another_format_is_refused(options, capsys):
    assert main(f"sentences en de {options}".split()) == 1
    assert options.split()[1] in capsys.readouterr().err and not list(Path().glob("out*"))


def test_only_plain_text_has_offsets(capsys):
    Path("a.txt").write_text("\n".join(GERMAN), "utf-8")
    assert main(["sentences", "en/a.html", "a.txt", "--format", "jsonl"]) == 0
    first = json.loads(capsys.readouterr().out.splitlines()[0])
    assert (first["source_spans"], first["target_spans"]) == (None, [[0, len(GERMAN[0])]])


@pytest.mark.parametrize("rung", ["{} {}\n", "{}\t{}\t-0.3\r\n"])
def test_a_ladder_is_scored_as_groups(rung, capsys):
    Path("ladder").write_text("".join(rung.format(*each) for each in [(0, 0), (1, 2), (3, 2), (4, 3)]))
    Path("groups").write_text("[0]:[0, 1]\n[1]:[]\n[2]:[]\n[3]:[2]\n")
    for files in (["ladder", "groups"], ["groups", "ladder"]):
        assert main(["eval", *files]) == 0 and "strict F1 100.00" in capsys.readouterr().out
    Path("ladder").write_text("0 0\n2 2\n1 3\n")
    assert main(["eval", "groups", "ladder"]) == 1 and "ladder, line 3" in capsys.readouterr().err
