from pathlib import Path

import pytest

from itgtorch import Aligner
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.cli.align import SAMPLE
from itgtorch.cli.main import main
from itgtorch.corpus.pairs import Corpus
from itgtorch.tools.granularity import MultiGranularity, Stemmer, byproducts


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("corpus").write_text(
        "".join(SAMPLE.read_text(encoding="utf-8").splitlines(keepends=True)[:20]), encoding="utf-8"
    )
    Path("gold").write_text("the hotel in Berlin\tdas Hotel in Berlin\t0-0 1-1 2-2 3-3\n")


def test_stems_give_the_librarys_result(capsys):
    assert main(["align", "corpus", "--target-stems", "german", "--lambda", "0.3", "--threshold", "0.6"]) == 0
    pairs = list(Corpus("corpus"))
    mixer = MultiGranularity(Aligner.load(), pairs, Stemmer(target="german"), weight=0.3, threshold=0.6)
    assert capsys.readouterr().out.splitlines() == list(map(str, mixer.align(pairs)))


def test_tuning_reports_its_choice(capsys):
    assert main(["align", "corpus", "--source-stems", "unsupervised", "--tune", "gold", "--alpha", "0"]) == 0
    assert "lambda 0.5 and threshold" in capsys.readouterr().err


def test_the_filter_and_the_dictionary():
    wrong = "my grandmother never learned to swim across rivers ||| 48 Prozent"
    Path("noisy").write_text(f"{wrong}\n" + SAMPLE.read_text(encoding="utf-8"), encoding="utf-8")
    assert (
        main(["align", "noisy", "-o", "links", "--filter", "kept", "--rejected", "rejected", "--dictionary", "words"])
        == 0
    )
    links, kept, rejected, words = (
        Path(name).read_text(encoding="utf-8").splitlines() for name in ("links", "kept", "rejected", "words")
    )
    assert rejected[0].split("\t")[::2] == ["1", wrong]
    assert len(kept) + len(rejected) == len(links) < 1.1 * len(kept)
    assert ["and", "und"] in [line.split("\t")[:2] for line in words]


@pytest.mark.parametrize(("limit", "is_kept"), [(0.1, True), (0.2, False)])
def test_the_filters_limit_is_stored_with_the_model(limit, is_kept, monkeypatch):
    monkeypatch.setattr(byproducts, "coverage", lambda *_: 0.15)
    Aligner(Model(Settings(("hmm",), min_coverage=limit))).save("model")
    assert main(["align", "corpus", "--model", "model", "-o", "links", "--filter", "kept"]) == 0
    assert bool(Path("kept").read_bytes()) == is_kept


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--lambda 0.5", "need --source-stems"),
        ("--source-stems en --kbest 2", "--kbest"),
        ("--source-stems en --alpha 2", "needs --tune"),
        ("--source-stems missing.txt", "not a file of stems"),
        ("--dictionary corpus", "would overwrite"),
    ],
)
def test_faults(arguments, message, capsys):
    assert main(["align", "corpus", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
