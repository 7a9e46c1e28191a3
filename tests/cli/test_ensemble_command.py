import json

import pytest

from itgtorch.cli.align import SAMPLE
from itgtorch.cli.main import main
from itgtorch.corpus.pairs import Corpus
from itgtorch.tools.ensemble import ensemble

NBEST = "# Sentence pair (1) alignment score : {}\nx y\nNULL ({{ }}) a ({{ {} }}) b ({{ {} }})\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {
        "corpus": "a b ||| x y\n",
        "one": "0-0 1-1\n",
        "two": "0-0 0-1\n",
        "three": "0-0 1-1:0.2\n",
        "nbest": NBEST.format(0.3, 1, 2) + NBEST.format(0.1, "1 2", ""),
    }.items():
        (tmp_path / name).write_text(content)


@pytest.mark.parametrize(
    ("arguments", "links"),
    [
        ("--links one two three", "0-0 1-1"),
        ("--links one two", "0-0"),
        ("corpus --links one two --paired", "0-0 1-1"),
        ("corpus --links one two --quorum 0.6", "0-0"),
        ("--links two three --voting average --weights 0.7 0.3", "0-0 0-1"),
        ("--links nbest --voting average --threshold 0.25", "0-0 0-1 1-1"),
    ],
)
def test_voting_on_files(arguments, links, capsys):
    assert main(["ensemble", *arguments.split()]) == 0
    assert capsys.readouterr().out == f"{links}\n"


def test_an_nbest_list_and_a_matrix_interpolate(capsys):
    assert (
        main(["ensemble", "--links", "nbest", "three", "--voting", "average", "--threshold", "0", "--format", "jsonl"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["probabilities"] == [1, 0.125, 0.475]


def test_training_gives_the_librarys_result(capsys):
    assert (
        main(
            [
                "ensemble",
                str(SAMPLE),
                *["--method", "committee", "--replicates", "2", "--seed", "3", "--voting", "majority"],
            ]
        )
        == 0
    )
    expected = ensemble(Corpus(SAMPLE), method="committee", replicates=2, seed=3, voting="majority")
    assert capsys.readouterr().out.splitlines() == list(map(str, expected))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give a corpus"),
        ("--links one two --voting weighted", "needs the corpus"),
        ("--links one two --seed 1", "is for training"),
        ("--links one two --voting average --weights 1", "one weight for each"),
        ("corpus --links one two three --paired", "even number"),
        ("corpus --method committee --replicates 1", "a committee two"),
        ("--links one two -o two", "would overwrite"),
    ],
)
def test_faults(arguments, message, capsys):
    assert main(["ensemble", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
