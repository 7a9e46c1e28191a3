"""`itgtorch align - --model DIR` as a long-lived child process, through real pipes."""

import gzip
import json
import os
import subprocess
import sys
import threading

import pytest

from itgtorch import Aligner
from itgtorch.corpus.live import LiveInput
from itgtorch.corpus.pairs import BadLineError, Corpus


@pytest.fixture(scope="module")
def stored(sample_pairs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    aligner = Aligner.load().learn(sample_pairs)
    aligner.save(folder)
    return folder, list(map(str, aligner.align(sample_pairs)))


def test_each_line_is_answered_before_the_next_is_written(stored, sample_pairs):
    folder, expected = stored
    lines = [f"{' '.join(source)} ||| {' '.join(target)}\n".encode() for source, target in sample_pairs]
    command = [sys.executable, "-m", "itgtorch", "align", "-", "--model", folder, "--skip-bad-lines"]
    with subprocess.Popen(command, **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)) as child:
        watchdog = threading.Timer(240, child.kill)  # a child that waits for more input would hang the test
        watchdog.daemon = True
        watchdog.start()

        def ask(*lines):
            child.stdin.write(b"".join(lines))
            child.stdin.flush()
            return [child.stdout.readline().decode() for _ in lines]

        assert ask(b"no separator\n") == ask(b"\n") == ["\n"]
        assert [ask(line)[0] for line in lines[:10]] == [f"{links}\n" for links in expected[:10]]
        assert ask(b"a ||| b ||| c\n") == ask(b"caf\xe9 ||| x\n") == ["\n"]
        assert ask(*lines[10:]) == [f"{links}\n" for links in expected[10:]]
        out, errors = child.communicate(lines[0].rstrip())
        watchdog.cancel()
    assert (child.returncode, out.decode()) == (0, f"{expected[0]}\n")
    assert [f"line {number}:" in errors.decode() for number in (1, 2, 13, 14)] == [True, False, True, True]


@pytest.fixture
def pipe(monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield writer


@pytest.mark.parametrize(
    "lines",
    [
        ["en\tde", "a b\tc", "", "d\te f"],
        [json.dumps({"translation": each}) for each in ({"en": "a b", "de": "c"}, {"de": "e f", "en": "d"})],
        ["\ufeffa b ||| c\r", "d ||| e f\r"],
    ],
)
def test_lines_that_come_one_by_one_are_read_as_their_file_is(lines, pipe, tmp_path):
    (tmp_path / "file").write_bytes("".join(f"{line}\n" for line in lines).encode())
    pipe.write(f"{lines[0]}\n".encode())
    live = LiveInput(None, skip_bad_lines=False)
    assert live.as_whole_file() is None
    batches = live.batches(100)
    found = [next(batches)]
    for line in lines[1:]:
        pipe.write(f"{line}\n".encode())
        found.append(next(batches))
    pipe.close()
    assert [*found, *batches] == [(number, [pair]) for number, pair in enumerate(Corpus(tmp_path / "file"), 1)]


def test_waiting_lines_are_batched_and_answered_up_to_a_bad_one(pipe):
    pipe.write(b"a ||| b\n" * 5 + b"bad\n")
    live = LiveInput(None, skip_bad_lines=False)
    assert live.as_whole_file() is None
    batches = live.batches(3)
    assert [(first, len(pairs)) for first, pairs in (next(batches), next(batches))] == [(1, 3), (4, 2)]
    with pytest.raises(BadLineError, match=r"standard input, line 6: .*--skip-bad-lines"):
        next(batches)


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"a ||| b\n", 0, mtime=0), "a ||| b\n".encode("utf-16"), b'[\n{"source": "a",\n"target": "b"}\n]\n'],
)
def test_input_that_is_not_made_of_lines_is_read_to_its_end(content, pipe):
    cut = content.index(b"\n") + 1
    pipe.write(content[:cut])
    live = LiveInput(None, skip_bad_lines=False)
    pipe.write(content[cut:])
    pipe.close()
    assert [tuple(pair) for pair in Corpus(live.as_whole_file())] == [(["a"], ["b"])]
