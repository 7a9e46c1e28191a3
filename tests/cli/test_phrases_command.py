import pytest

from itgtorch.cli.main import main
from itgtorch.corpus.text import read_lines


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {
        "corpus": "cats ||| x\n\ncat ||| y\n",
        "source": "cats\n\ncat\n",
        "target": "x\n\ny\n",
        "links": "0-0:0.5\n\n0-0\n",
        "both": "cats\tx\t0-0\ncat\ty\t0-0\n",
        "kbest": "0-0 ||| -1.0000\t ||| -1.0000\n ||| 0.0000\n0-0 ||| 0.0000\n",
        "outside": "0-0\n\n0-1\n",
    }.items():
        (tmp_path / name).write_text(content)


@pytest.mark.parametrize(
    "arguments", ["corpus --links links", "corpus links", "source target --links links", "both", "corpus kbest"]
)
def test_forms_of_input(arguments, capsys):
    assert main(["phrases", *arguments.split()]) == 0
    lines = [f"{pair} ||| 1 1 1 1 ||| 0-0 ||| 1 1 1" for pair in ("cat ||| y", "cats ||| x")]
    assert capsys.readouterr().out.splitlines() == lines


@pytest.mark.parametrize("links", ["links", "kbest"])
def test_weighted_counts(links, capsys):
    assert main(["phrases", "corpus", "--links", links, "--weighted"]) == 0
    assert capsys.readouterr().out.splitlines()[1].endswith("||| 0.5 0.5 0.5")


def test_the_moses_folder_holds_both_tables_and_factored_input(tmp_path):
    assert main(["phrases", "both", "--source-stems", "english", "--moses", "model", "--test", "source"]) == 0
    configuration = (tmp_path / "model/moses.ini").read_text()
    for name, factor, sources in (("words", 0, ["cat", "cats"]), ("stems", 1, ["cat", "cat"])):
        path = tmp_path / f"model/phrase-table.{name}.gz"
        assert f"path={path} input-factor={factor} output-factor=0" in configuration
        assert [line.split()[0] for line in read_lines(path)] == sources
    assert next(read_lines(path)) == "cat ||| x ||| 1 1 0.5 0.5 ||| 0-0 ||| 1 2 1"
    assert list(read_lines("model/test.factored")) == ["cats|cat", "", "cat|cat"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("corpus", "holds no links"),
        ("corpus --links outside", "outside, line 3"),
        ("corpus --links links -o links", "would overwrite"),
        ("both --moses model -o table", "takes the place of -o"),
        ("both --lm source", "need --moses"),
        ("both --moses model --lm absent", "absent: No such file"),
    ],
)
def test_faults(arguments, message, capsys):
    assert main(["phrases", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
