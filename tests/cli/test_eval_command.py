import json
import subprocess
import sys

import pytest

from itgtorch.cli.main import main
from itgtorch.corpus.gold import read_gold


@pytest.fixture
def evaluate(tmp_path, capsys):
    def evaluate(gold, hypothesis, *options):
        paths = []
        for name, content in (("gold", gold), ("found", hypothesis)):
            if isinstance(content, str):
                (tmp_path / name).write_text(content)
            paths.append(str(tmp_path / name if isinstance(content, str) else content))
        status = main(["eval", *paths, "--json", *options])
        out, err = capsys.readouterr()
        return (json.loads(out) if status == 0 else None), err

    return evaluate


def test_scores(evaluate):
    report, err = evaluate("0-0 1-1 2p2\n0-1\n", "0-0 2-2 1-2\n\n", "--multiword")
    assert [report[key] for key in ("aer", "precision", "recall", "f1")] == pytest.approx(
        [50, 200 / 3, 100 / 3, 400 / 9]
    )
    assert report["single_word"]["precision"] == 100
    assert not err


@pytest.mark.parametrize("found", ["0-1\n", "\n0-1\n"])
def test_a_header_row_may_have_a_line_in_the_hypothesis_or_not(found, evaluate):
    assert evaluate("source\ttarget\tlinks\na\tx y\t0-1\n", found)[0]["aer"] == 0


@pytest.mark.parametrize("found", ["0-0\n0-1\n", "\n\n0-0\n\n0-1\n", "3 1 1\n5 1 2\n"])
def test_naacl_gold_with_gaps_and_no_text(found, evaluate):
    assert evaluate("3 1 1\n5 1 2\n", found)[0]["aer"] == 0


@pytest.mark.parametrize(
    ("gold", "found", "cause"),
    [
        ("0-0\n0-0\n0-0\n", "0-0\n0-0\n", "has 3 lines but"),
        ("a\tx\t0-0\n", "0-0\n0-0\n", "has 2 lines but"),
        ("a\tx\t0-0\n", "0-0 0-1\n", "found, line 1: link 0-1"),
        ("0-0 0-5\n", '{"source": "a", "target": "x", "links": [[0, 0]]}', "gold, pair 1: a link is outside"),
        ("\n", "0-0\n", "holds no links"),
    ],
)
def test_faults(gold, found, cause, evaluate):
    report, err = evaluate(gold, found)
    assert report is None
    assert cause in err


def test_reversed_or_shifted_gold_never_passes_silently(evaluate):
    assert "--gold-order" in evaluate("0-1 1-2 2-3\n", "1-0 2-1 3-2\n")[1]
    assert evaluate("0-1 1-2 2-3\n", "1-0 2-1 3-2\n", "--gold-order", "target-source")[0]["aer"] == 0
    assert "--gold-base 1" in evaluate("1-2 2-1\n", "0-1 1-0\n")[1]
    assert evaluate("1-2 2-1\n", "0-1 1-0\n", "--gold-base", "1")[0]["aer"] == 0


def test_text_that_merely_lies_beside_the_gold_need_not_match_it(evaluate, tmp_path):
    (tmp_path / "set.src-tgt").write_text("a ||| x\nb ||| y\n")
    (tmp_path / "set.part.gold").write_text("0-0\n")
    report, err = evaluate(tmp_path / "set.part.gold", "0-0\n")
    assert report["aer"] == 0
    assert "not used" in err


def test_comparison(evaluate, tmp_path):
    (tmp_path / "other").write_text("0-0\n" * 20)
    report, _ = evaluate("0-0 1-1\n" * 20, "0-0 1-1\n" * 20, "--compare", str(tmp_path / "other"))
    assert report["comparison"]["difference"] == pytest.approx(-report["other"]["aer"]) == pytest.approx(-100 / 3)
    assert report["comparison"]["p_value"] < 0.001


@pytest.mark.parametrize("name", ["gold/zhen.gold", "hansards/dev.wa.nonullalign", "xl-wa/et/dev.tsv"])
def test_public_gold_matches_itself_in_either_direction(name, shared_data, evaluate):
    gold = read_gold(shared_data / name)
    for found in (gold, [each.transposed() for each in gold]):
        assert evaluate(shared_data / name, "".join(f"{each}\n" for each in found))[0]["aer"] == 0


def test_hindi_gold_is_scored_with_all_its_published_links(shared_data, evaluate):
    path = shared_data / "hindi/test.eng.hin.wa"
    report, _ = evaluate(path, path)
    assert (report["aer"], report["sure"], report["pairs"]) == (0, 1409, 90)


def test_it_reads_standard_input_and_imports_nothing_heavy(tmp_path):
    (tmp_path / "gold").write_text("0-0\n")
    check = "assert not {'torch', 'numba', 'numpy'} & set(sys.modules)"
    script = f"import sys; from itgtorch.cli.main import main; main(['eval', sys.argv[1], '-']); {check}"
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "gold"], input=b"0-0\n", capture_output=True, check=True
    )
    assert done.stdout.startswith(b"AER 0.00  precision 100.00")
