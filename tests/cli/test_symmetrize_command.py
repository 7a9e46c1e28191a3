import pytest

from itgtorch.cli.main import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "forward").write_text("0-0 0-1 1-2 2-3 3-4\n\n")
    (tmp_path / "reverse").write_text("0-0 1-2 2-3 3-4 5-6\n\n")
    (tmp_path / "swapped").write_text("0-0 2-1 3-2 4-3 6-5\n\n")
    (tmp_path / "long").write_text("0-0\n0-0\n0-0\n")


@pytest.mark.parametrize(
    ("arguments", "links"),
    [
        ("forward reverse", "0-0 0-1 1-2 2-3 3-4 5-6"),
        ("forward swapped --swap-reverse --method grow-diag", "0-0 0-1 1-2 2-3 3-4"),
        ("-i forward -j reverse -c intersect", "0-0 1-2 2-3 3-4"),
    ],
)
def test_forms_of_the_command(arguments, links, capsys):
    assert main(["symmetrize", *arguments.split()]) == 0
    assert capsys.readouterr() == (f"{links}\n\n", "")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("forward swapped", 0, "indices swapped"),
        ("forward long", 1, "forward has 2 lines but long has 3"),
        ("forward", 1, "two files"),
        ("forward reverse -o reverse", 1, "would overwrite"),
    ],
)
def test_faults(arguments, status, message, capsys):
    assert main(["symmetrize", *arguments.split()]) == status
    assert message in capsys.readouterr().err


def test_giza_files_give_every_line_of_moses(shared_data, capsys):
    folder = shared_data / "giza"
    assert main(["symmetrize", str(folder / "en-hi.A3.final.gz"), str(folder / "hi-en.A3.final.gz")]) == 0
    ours, moses = capsys.readouterr().out, (folder / "aligned.grow-diag-final-and").read_text()
    assert [set(line.split()) for line in ours.splitlines()] == [set(line.split()) for line in moses.splitlines()]
