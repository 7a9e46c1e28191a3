import os
import threading

import pytest

from itgtorch.corpus.output import check_output, check_outputs, open_output
from itgtorch.corpus.text import read_lines
from itgtorch.errors import InputError


@pytest.mark.parametrize(("name", "start"), [("a", b"\xc3"), ("a.gz", b"\x1f"), ("a.xz", b"\xfd"), ("a.bz2", b"B")])
def test_the_suffix_chooses_the_compression(name, start, tmp_path):
    with open_output(tmp_path / name) as output:
        print("é", file=output)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert list(read_lines(tmp_path / name)) == ["é"]
    assert os.listdir(tmp_path) == [name]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), open_output(tmp_path / "out") as output:
        output.write("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_input_is_protected_under_any_name(tmp_path, monkeypatch):
    source = tmp_path / "in"
    source.write_text("text")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("in", "soft", "hard"):
        with pytest.raises(InputError, match="would overwrite the input"):
            check_output(tmp_path / name, [None, source])
    with open(source) as redirected, pytest.raises(InputError, match="would overwrite"):
        monkeypatch.setattr("sys.stdin", redirected)
        check_output(source, ["-"])


def test_impossible_outputs_are_refused_early(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        check_output(tmp_path / "missing" / "out")
    with pytest.raises(InputError, match="not a folder"):
        check_output(tmp_path)
    with pytest.raises(InputError, match="two outputs"):
        check_outputs([tmp_path / "out", None, f"{tmp_path}/./out"])


def test_a_symlink_and_a_mode_survive(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with open_output(tmp_path / "link") as output:
        output.write("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_filled_rather_than_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append((tmp_path / "pipe").read_text()))
    reader.start()
    with open_output(tmp_path / "pipe") as output:
        output.write("links")
    reader.join()
    assert received == ["links"]
    assert (tmp_path / "pipe").is_fifo()
