import bz2
import gzip
import io
import lzma
import os
import threading
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itgtorch.corpus import streams
from itgtorch.corpus.text import TextFile, in_step, read_lines, split_words
from itgtorch.corpus.tokenizer import looks_untokenized, tokenize
from itgtorch.errors import InputError

LINES = ["le café est ouvert", "", "déjà tard"]
TEXT = "\n".join(LINES) + "\n"
FORMS = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "joined boms": "\ufeffle café est ouvert\n\n\ufeffdéjà tard\n".encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be with a mark": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-16-le without a mark": TEXT.encode("utf-16-le"),
    "utf-16-be without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no last newline": TEXT[:-1].encode(),
    "nfd": unicodedata.normalize("NFD", TEXT).encode(),
    "gz": gzip.compress(TEXT.encode()),
    "gz in two members": gzip.compress(TEXT[:5].encode()) + gzip.compress(TEXT[5:].encode()),
    "xz of utf-16": lzma.compress(TEXT.encode("utf-16")),
    "bz2": bz2.compress(TEXT.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lines_from_a_file_and_from_standard_input(form, tmp_path, monkeypatch):
    (tmp_path / "text").write_bytes(FORMS[form])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS[form])))
    assert list(read_lines(tmp_path / "text")) == list(read_lines("-")) == LINES


@pytest.mark.parametrize(("encoding", "line"), [("cp1252", "“déjà”"), ("cp1251", "уже поздно"), ("gb18030", "太晚了")])
def test_a_code_page_is_never_guessed(encoding, line, tmp_path):
    (tmp_path / "text").write_bytes(f"one\n{line}\n".encode(encoding))
    with pytest.raises(InputError, match=r"text, line 2: .*--encoding"):
        list(read_lines(tmp_path / "text"))
    assert list(read_lines(tmp_path / "text", encoding)) == ["one", line]


@pytest.mark.parametrize(
    ("written", "given", "warnings"),
    [
        ("utf-8", "cp1251", 1),
        ("utf-8", "utf-16", 1),
        ("utf-8-sig", "cp1251", 1),
        ("utf-16", "utf-8", 1),
        ("utf-8", "utf-8-sig", 0),
        ("utf-16", "utf-16", 0),
        ("utf-16-le", "utf-16", 0),
        ("utf-16-be", "utf-16-be", 0),
    ],
)
def test_a_file_that_the_encoding_is_not_for_is_read_with_one_warning(written, given, warnings, tmp_path, caplog):
    (tmp_path / "text").write_bytes("уже поздно\n".encode(written))
    file = TextFile(tmp_path / "text", given)
    assert list(file) == list(file) == ["уже поздно"] and caplog.text.count(f"and not as {given}") == warnings


@pytest.mark.parametrize("line", ["уже поздно", "一人", "太晚了"])
def test_utf16_whose_start_does_not_show_it_is_refused_and_not_misread(line, tmp_path):
    (tmp_path / "text").write_bytes(f"{line}\n".encode("utf-16-le"))
    with pytest.raises(InputError, match="--encoding"):
        list(read_lines(tmp_path / "text"))
    assert list(read_lines(tmp_path / "text", "utf-16-le")) == [line]


@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], None, "damaged or cut short"),
        (lzma.compress(TEXT.encode())[:-9], None, "damaged or cut short"),
        (b"PK\x03\x04 and so on", None, "zip archive"),
        (b"one line\nanother\0\n", None, "line 2: a NUL"),
        (b"text", "klingon", "unknown encoding"),
        (b"text", "hex", "unknown encoding"),
        (b"a\n" * 200_000 + b"\xff", None, "line 200001: byte 0xff"),
    ],
    ids=range(7),
)
def test_unreadable_bytes_are_named(content, encoding, cause, tmp_path):
    (tmp_path / "text").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        list(read_lines(tmp_path / "text", encoding))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    lines=st.lists(st.text("aé字 \t\xa0\u200b\u2028\u2029\x85\x0b\x0c\x1c😀"), max_size=6),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    chunk=st.integers(4, 9),
)
def test_only_line_feeds_end_lines_wherever_the_chunks_fall(tmp_path_factory, lines, end, encoding, chunk):
    path = tmp_path_factory.getbasetemp() / "lines"
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "CHUNK", chunk)
        assert list(read_lines(path)) == lines


def test_words_end_at_ascii_spaces_and_tabs_alone():
    assert split_words(" a\xa0b  \u3000\tc\u2028d\x0c ") == ["a\xa0b", "\u3000", "c\u2028d\x0c"]
    assert split_words("") == []


def test_a_pipe_can_be_read_twice_and_its_copy_is_removed(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=(FORMS["gz"],))
    writer.start()
    file = TextFile(tmp_path / "pipe")
    writer.join()
    assert list(file) == list(file) == LINES
    copy = file.path
    del file
    assert not os.path.exists(copy)


def test_parallel_files_may_differ_only_by_blank_last_lines():
    assert list(in_step(("a", ["x", "", " "]), ("b", ["y"]))) == [("x", "y")]
    with pytest.raises(InputError, match="a has 3 lines but b has 1"):
        list(in_step(("a", ["x", "", "z"]), ("b", ["y"])))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('He said: "it\'s 3.5 km, well-known..."', 'He said : " it\'s 3.5 km , well-known ... "'),
        ("我有GPU。", "我 有 GPU 。"),
        ("समय पर देना।", "समय पर देना ।"),
        ("a\xa0b\u200b\u2028c", "a b c"),
        ("see https://example.org/a?b=1.", "see https://example.org/a?b=1 ."),
    ],
)
def test_tokenizer(text, words):
    assert tokenize(text)[0] == words.split(" ")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text("ae\u0301字テ1.,-' \xa0\u200b!😀कि"))
def test_offsets_point_at_the_words_as_written_and_lose_nothing_visible(text):
    words, spans = tokenize(text)
    pieces = [text[start:end] for start, end in spans.offsets]
    assert [unicodedata.normalize("NFC", piece) for piece in pieces] == words
    assert all(" " not in word for word in words)
    assert [c for c in "".join(pieces) if c.isalnum() or c in ".,!"] == [c for c in text if c.isalnum() or c in ".,!"]


def test_raw_text_is_told_from_tokenised():
    assert looks_untokenized(["Hello, world.", "It is late."])
    assert not looks_untokenized(["Hello , world .", "Mr. Smith left the U.S."])
