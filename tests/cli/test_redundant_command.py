from pathlib import Path

import pytest

from itgtorch.cli.main import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("corpus").write_text("the cat ||| kot\nthe dog ||| pes\nthe man ||| on\nthe man ||| on\n\n")
    Path("links").write_text("0-0 1-0\n" * 4 + "\n")
    Path("smaller").write_text("0-0\n0-0\n1-0\n1-0\n\n")
    Path("test").write_text("the end\n")
    Path("gold").write_text("the cat\tkot\t1-0\n")


def test_with_another_tools_links(capsys):
    outputs = "--reduced reduced --reduced-links smaller --realigned realigned --test test --lattices plf"
    assert main(f"redundant corpus --links links {outputs}".split()) == 0
    header, row = (line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert [dict(zip(header, row, strict=True))[key] for key in ("word", "removed", "constraints")] == [
        "the",
        "0.500",
        "on",
    ]
    assert Path("reduced").read_text().splitlines()[1:3] == ["dog ||| pes", "the man ||| on"]
    assert Path("realigned").read_text() == "1-0\n" * 4 + "\n"
    assert Path("plf").read_text() == "((('the',0.5,1),('end',0.5,2),),(('end',1.0,1),),)\n"


def test_with_our_aligner_and_tuning(capsys):
    assert (
        main(["redundant", "corpus", "--links", "links", "--tune", "gold", "--top", "1", "--realigned", "realigned"])
        == 0
    )
    assert "--top 1 gives an F1" in capsys.readouterr().err
    lines = Path("realigned").read_text().splitlines()
    assert len(lines) == 5
    assert lines[0] == "1-0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--test test", "go together"),
        ("--weights 0 0 0 0", "not all 0"),
        ("--reduced corpus", "would overwrite"),
        ("--reduced out --realigned out", "two outputs"),
        ("--reduced-links links --realigned out", "links, line 1: link 1-0"),
    ],
)
def test_faults(arguments, message, capsys):
    assert main(f"redundant corpus --links links {arguments}".split()) == 1
    assert message in capsys.readouterr().err
