"""No output destroys anything, stops short unnoticed, or leaves anything behind."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from itgtorch import Alignment, SentencePair
from itgtorch.aligner.journal import Journal
from itgtorch.corpus.pairs import Corpus
from itgtorch.tools.phrases import phrase_table

PAIRS = "the red house is small . ||| das rote Haus ist klein .\nAnna in Berlin ||| Anna in Berlin\n"
OTHER_KINDS = [
    "working tree\tArbeitsverzeichnis\n",
    "Das ist ein Satz.\n",
    "<?xml version='1.0'?>\n<tmx/>\n",
    "\0\1\2\3" * 9,
]


@pytest.mark.parametrize(
    "line",
    [
        *(f"align pairs {option} out" for option in ("-o", "--dictionary", "--filter", "--rejected")),
        "align pairs --format jsonl -o out",
        "align pairs --kbest 2 -o out",
        "phrases pairs --links links -o out",
        "symmetrize links links -o out",
        "view pairs links -o out",
        "redundant pairs --links links -o out",
        "redundant pairs --links links --reduced out",
        "invwer pairs pairs -o out",
        "clean pairs -o out",
        "clean pairs --rejected out",
    ],
)
def test_an_output_replaces_only_a_file_of_its_own_kind(command, line):
    for content in OTHER_KINDS:
        command(line, 1, pairs=PAIRS + "a b c d ||| a b c d\n", links="0-0 1-1\n0-0\n\n", out=content)
        assert Path("out").read_text() == content and "out holds" in command.errors
    command(line, out="")
    command(line)


def test_no_output_replaces_a_models_file(command):
    command("align pairs --save-model m", pairs=PAIRS)
    before = {path: path.read_bytes() for path in Path("m").iterdir()}
    for path in before:
        command(f"align pairs --model m --format jsonl -o {path}", 1)
        assert "belongs to the model" in command.errors
    command("align pairs --model m -o m/links")
    assert all(path.read_bytes() == content for path, content in before.items())


def test_kept_pairs_read_back_as_they_were_and_copies_are_rejected(command):
    odd = (
        '{"source": ["Anna", "|||", "New York", "x\\ny", ""], "target": ["Anna", "|||", "New\\tYork", "x\\ny", "e"]}\n'
    )
    command("align odd --filter kept --min-coverage 0", odd=odd)
    assert list(Corpus("kept")) == list(Corpus("odd"))
    command(
        "align pairs --filter kept",
        pairs="the red house is small ||| the red house is small\nBerlin 1990 ||| Berlin 1990\n",
    )
    assert Path("kept").read_text() == "Berlin 1990 ||| Berlin 1990\n"


def test_a_spreadsheet_reads_every_cell_as_text(command):
    words = ["=sum", "+alpha", "@home", '"quote', "-minus"]
    text = "".join(f"{word} ||| {word}\n" for word in words)
    command("align pairs --dictionary words --rejected rejected --min-coverage 1", pairs=text)
    for name in ("words", "rejected"):
        rows = list(csv.reader(Path(name).read_text().splitlines(), "excel-tab"))
        assert len(rows) == len(words) and not any(cell.startswith(tuple('=+-@"')) for row in rows for cell in row)


def test_a_short_write_is_an_error(tmp_path):
    code = "from itgtorch.cli.main import guarded\nfrom itgtorch.corpus.output import open_output\n"
    code += "def write(_):\n with open_output(None) as out: out.write('0-0\\n' * 5000)\n"
    code += "raise SystemExit(guarded(write, []))"
    with (tmp_path / "out").open("w") as out:
        result = subprocess.run(
            [sys.executable, "-u", "-B", "-c", code],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        )
    assert result.returncode == 1 and "standard output: File too large" in result.stderr


@pytest.mark.parametrize(("limit", "name"), [(100, "block-0.npz"), (20_000, "records")])
def test_a_temporary_file_of_phrases_that_cannot_be_written_is_named(limit, name):
    words = [f"w{k}" for k in range(100)]
    corpus = [Alignment([(k, k) for k in range(100)], pair=SentencePair(words, words))]
    assert list(phrase_table(corpus))  # so that no kernel is stored under the limit
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"File too large.*itgtorch-phrases-\w+/{name}"):
            list(phrase_table(corpus))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_picture_that_cannot_be_written_is_named():
    with pytest.raises(OSError, match="No space left on device: '/dev/full'"):
        Alignment([(0, 0)]).save_svg("/dev/full")


def test_sigterm_leaves_nothing_behind(tmp_path):
    (tmp_path / "text").write_text("a ||| b\n")
    line = [sys.executable, "-m", "itgtorch", "symmetrize", "-", "text", "-o", "out"]
    with subprocess.Popen(line, cwd=tmp_path, stdin=subprocess.PIPE, env=os.environ | {"TMPDIR": str(tmp_path)}) as run:
        run.stdin.write(b"0-0\n" * 200_000)  # more than a pipe holds, so it is being read by the time this returns
        assert len(list(tmp_path.iterdir())) == 3
        run.send_signal(signal.SIGTERM)
    assert run.returncode == 143 and [path.name for path in tmp_path.iterdir()] == ["text"]


def test_a_damaged_chunk_is_done_again(tmp_path):
    journal = Journal(str(tmp_path / "out"), "job")
    for text in ("a\nb\n", "c\nd\n", "e\n"):
        journal.append(text)
    os.truncate(journal.folder / "chunk-1", 2)
    assert list(Journal(str(tmp_path / "out"), "job").read()) == ["a\nb\n"]


@pytest.mark.parametrize(
    "line",
    [
        *(f"align pairs {option}" for option in ("--dictionary", "--filter", "--rejected")),
        *(f"redundant pairs --links links {option}" for option in ("-o", "--reduced", "--realigned")),
        "redundant pairs --links links --test pairs --lattices",
        *(f"combine pairs pairs {option}" for option in ("-o", "--plf", "--save-weights")),
        "combine pairs pairs --reference pairs --oracles",
        "phrases pairs --links links -o",
        "symmetrize links links -o",
        "ensemble --links links links -o",
        "remap links --from pairs --to pairs -o",
        "view pairs links -o",
        "invwer pairs pairs -o",
        "check -o",
    ],
)
@pytest.mark.parametrize("name", ["out.zst", "out.tmx"])
def test_a_name_that_says_another_format_is_refused(command, line, name):
    command(f"{line} {name}", 1, pairs=PAIRS, links="0-0 1-1\n0-0\n")
    assert f"error: {name}: " in command.errors and sorted(os.listdir()) == ["links", "pairs"]


def test_an_output_has_the_format_that_its_name_says(command):
    command("ensemble --links links links -o out.jsonl", links="0-0 1-1\n0-0\n")
    assert json.loads(Path("out.jsonl").read_text().splitlines()[1])["links"] == [[0, 0]]
    for _ in range(2):
        command("redundant pairs --links links --reduced out.tsv", pairs=PAIRS)
    assert Path("out.tsv").read_text() == PAIRS.replace(" ||| ", "\t")


@pytest.mark.parametrize(
    "line",
    [
        "align pairs -o first --filter /dev/full --min-coverage 0",
        "redundant pairs --links links --reduced first -o /dev/full",
        "combine pairs pairs --save-weights first --plf second -o /dev/full",
    ],
)
def test_a_command_replaces_all_its_outputs_or_none(command, line):
    command(line, 1, pairs=PAIRS, links="0-0 1-1\n0-0\n", first="")
    assert "/dev/full: No space left" in command.errors
    assert Path("first").read_text() == "" and sorted(os.listdir()) == ["first", "links", "pairs"]
