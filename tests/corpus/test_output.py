import errno
import os
import threading
from unittest.mock import Mock

import pytest

from itgtorch.corpus.output import check_output, check_outputs, open_output
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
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


@pytest.mark.parametrize("name", ["a.zst", "a.ZIP", "a.gz.gz", "a.zst.gz", "a.parquet", "a.docx", "a.xlsx.gz"])
def test_a_name_that_no_output_can_live_up_to_is_refused(name, tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        check_output(tmp_path / name)


def test_the_name_chooses_among_the_formats():
    formats = ("pairs", "tmx", "jsonl")
    names = [None, "-", "a.de", "a.tsv.txt", "a.TMX", "a.xml", "a.tmx.gz", "a.json"]
    assert [choose_format(name, *formats) for name in names] == ["pairs"] * 4 + ["tmx"] * 3 + ["jsonl"]
    assert choose_format("a.txt", *formats, asked="tmx") == "tmx"
    for name, asked in (("a.tsv", None), ("a.tmx", "jsonl"), ("a.tar.gz", None)):
        with pytest.raises(InputError, match=f"{name}: the name ends in"):
            choose_format(name, *formats, asked=asked)


def _write_together(folder):
    with outputs_together():
        for name in "abc":
            with outputs_together(), open_output(folder / name) as output:
                output.write("new")
        assert not (folder / "b").exists()


def _contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("has_hard_links", [True, False])
@pytest.mark.parametrize("fault", [OSError(errno.EBUSY, "busy"), KeyboardInterrupt()])
@pytest.mark.parametrize("failing", "abc")
def test_a_failed_rename_undoes_those_before_it(failing, fault, has_hard_links, tmp_path, monkeypatch):
    def replace(old, new, replace=os.replace):
        if old.endswith(".partial") and os.path.basename(new) == failing:
            raise fault
        replace(old, new)

    for name in "ac":
        (tmp_path / name).write_text("old")
    with monkeypatch.context() as patch, pytest.raises(type(fault)) as caught:
        patch.setattr(os, "replace", replace)
        if not has_hard_links:
            patch.setattr(os, "link", Mock(side_effect=PermissionError))
        _write_together(tmp_path)
    assert _contents(tmp_path) == {"a": "old", "c": "old"}
    assert isinstance(fault, KeyboardInterrupt) or caught.value.filename == str(tmp_path / failing)
    _write_together(tmp_path)
    assert _contents(tmp_path) == dict.fromkeys("abc", "new")


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_failed_write_names_its_own_file_and_replaces_no_other(size, tmp_path):
    (tmp_path / "other").write_text("old")
    with (
        pytest.raises(OSError) as caught,
        outputs_together(),
        open_output("/dev/full") as full,
        open_output(tmp_path / "other") as other,
    ):
        other.write("new")
        full.write("x" * size)
    assert caught.value.filename == "/dev/full" and _contents(tmp_path) == {"other": "old"}


def test_a_file_in_a_closed_folder_is_kept_until_the_output_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("itgtorch.corpus.staging.can_rename_to", lambda path: False)
    (tmp_path / "out").write_text("old")
    inode = (tmp_path / "out").stat().st_ino
    with open_output(tmp_path / "out") as output:
        print("new", file=output, flush=True)
        assert _contents(tmp_path) == {"out": "old"}
    assert _contents(tmp_path) == {"out": "new\n"} and (tmp_path / "out").stat().st_ino == inode
