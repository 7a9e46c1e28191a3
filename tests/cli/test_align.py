import json
import multiprocessing
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from itgtorch import Aligner
from itgtorch.aligner import streaming
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.cli.align import SAMPLE
from itgtorch.cli.main import COMMANDS, main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def align(capsys):
    def run(*arguments, status=0):
        assert main(["align", *map(str, arguments)]) == status
        out, run.errors = capsys.readouterr()
        return out.split("\n")[:-1]

    return run


@pytest.fixture(scope="module")
def model(sample_pairs, tmp_path_factory):
    """With the sample's lexicon, so that a test need not learn it again."""
    folder = tmp_path_factory.mktemp("model")
    Aligner.load().learn(sample_pairs).save(folder)
    return folder


@pytest.fixture(scope="module")
def expected(sample_pairs):
    return list(map(str, Aligner.load().align(sample_pairs)))


def test_every_layout_gives_the_librarys_links(align, expected, sample_pairs):
    Path("c.tsv").write_text(SAMPLE.read_text("utf-8").replace(" ||| ", "\t"), "utf-8")
    for side in (0, 1):
        Path(f"c.{side}").write_text("".join(" ".join(pair[side]) + "\n" for pair in sample_pairs), "utf-8")
    assert align("--sample") == align("c.tsv") == align("c.0", "c.1") == expected
    assert "--encoder labse or a --model" in align.errors


def test_line_n_belongs_to_line_n(align, monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK_PAIRS", 2)
    Path("c").write_text(f"Berlin ||| Berlin\n\n ||| b\n{'a ' * 1001}||| a\nbroken\nHamburg ||| Hamburg")
    assert align("c", status=1) == [] and "c, line 5" in align.errors
    assert align("c", "--skip-bad-lines") == ["0-0", "", "", "", "", "0-0"]
    assert "c, line 4 is left unaligned" in align.errors and align.errors.count("left unaligned") == 1
    assert [len(line.split("\t")) for line in align("c", "--skip-bad-lines", "--kbest", 9)] == [2, 1, 1, 1, 1, 2]
    Path("c").write_text("")
    assert align("c") == []


def test_a_saved_lexicon_gives_the_same_links_to_a_part(align, expected):
    assert align("--sample", "--save-model", "m") == expected
    Path("part").write_text("".join(SAMPLE.read_text("utf-8").splitlines(keepends=True)[10:20]), "utf-8")
    assert align("part", "--model", "m") == expected[10:20]
    assert align("part", "--model", "m", "--relearn") == align("part") != expected[10:20]


def test_json_lines_carry_probabilities_trees_and_parses(align, expected, model):
    Path("one").write_text(SAMPLE.read_text("utf-8").splitlines()[12], "utf-8")
    align = partial(align, "one", "--model", model)
    record = json.loads(align("--trees")[0])
    assert " ".join(f"{i}-{j}" for i, j in record["links"]) == expected[12]
    assert len(record["probabilities"]) == len(record["links"]) and 0.5 < record["score"] <= 1
    assert record["tree"] == "[0/0 1/1 <2/4 [3/2 4/3]> 5/5]"
    parses = json.loads(align("--kbest", 3, "--format", "jsonl")[0])["kbest"]
    first = align("--kbest", 3)[0].split("\t")[0]
    assert len(parses) == 3 and first == f"{align('--decode', 'viterbi')[0]} ||| {parses[0]['score']:.4f}"


def test_an_interrupted_run_leaves_no_output_and_resumes(align, monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK_PAIRS", 20)
    whole, calls, original = align("--sample"), [], Aligner.align

    def failing(self, pairs, **options):
        calls.append(len(pairs))
        if len(calls) in (3, 8):
            raise KeyboardInterrupt
        return original(self, pairs, **options)

    monkeypatch.setattr(Aligner, "align", failing)
    align("--sample", "-o", "out", status=130)
    assert os.listdir() == ["out.resume"]
    with monkeypatch.context() as patch:
        patch.setattr(Lexicon, "train", None)
        align("--sample", "-o", "out")
    assert "resuming after line 40" in align.errors and calls == [20] * 5 + [10]
    assert Path("out").read_text().splitlines() == whole and os.listdir() == ["out"]

    align("--sample", "-o", "out", "--threshold", 1, status=130)
    assert Path("out").read_text().splitlines() == whole
    align("--sample", "-o", "out")
    assert "starting afresh" in align.errors and Path("out").read_text().splitlines() == whole


def under_torchrun(arguments):
    Path("job.py").write_text(
        "from itgtorch.aligner import streaming\nfrom itgtorch.cli.main import main\n"
        f"streaming.CHUNK_PAIRS = {streaming.CHUNK_PAIRS}\nraise SystemExit(main())\n"
    )
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    subprocess.run([*torchrun, "--nproc-per-node=2", "job.py", *arguments], check=True, timeout=600)


def in_two_forks(arguments):
    """With the environment that torchrun gives, and without importing torch three more times."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}

    def run(rank):
        torch.set_num_threads(1)
        os.environ.update(place, RANK=rank, WORLD_SIZE="2", TORCHELASTIC_RUN_ID="test")
        raise SystemExit(main(arguments))

    processes = [multiprocessing.get_context("fork").Process(target=run, args=[rank], daemon=True) for rank in "01"]
    for process in processes:
        process.start()
    assert [process.join(300) or process.exitcode for process in processes] == [0, 0]


@pytest.mark.parametrize("launch", [in_two_forks, pytest.param(under_torchrun, marks=pytest.mark.thorough)])
def test_two_processes_give_the_result_of_one(align, monkeypatch, launch):
    monkeypatch.setattr(streaming, "CHUNK_PAIRS", 20)
    Path("twice").write_text("\n" + SAMPLE.read_text("utf-8") * 2, "utf-8")
    launch("align twice -o out --save-model two --shortlist two.lex".split())
    once = align("--sample", "--save-model", "one", "--shortlist", "one.lex")
    assert Path("out").read_text().splitlines() == ["", *once * 2]
    assert Path("one.lex").read_bytes() == Path("two.lex").read_bytes()
    Path("more").write_text("a new house\tein neues Haus\t0-0 1-1 2-2\nan old town\teine alte Stadt\t\n")
    launch("align more --model two --update -o out".split())
    align("more", "--model", "one", "--update")
    assert sorted(os.listdir("one")) == sorted(os.listdir("two"))  # the names hold the checksums


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give the corpus as INPUT"),
        ([SAMPLE, "-o", SAMPLE], "would overwrite the input"),
        (["--sample", "--save-model", SAMPLE], "a model is a folder"),
        (["--sample", "--model", "."], "it has no model.json"),
        (["--sample", "--device", "cuda:99"], "cannot use cuda:99"),
        (["--sample", "--kbest", 2, "--trees"], "--kbest goes with neither"),
        (["--sample", "--import", "absent_module"], "cannot import absent_module"),
    ],
)
def test_mistakes_get_one_line(align, arguments, message):
    assert align(*arguments, status=1) == []
    assert message in align.errors and align.errors.count("\n") == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"itgtorch {command} " in " ".join(capsys.readouterr().out.split()).partition("example")[2]


def test_help_loads_no_heavy_library():
    script = "import sys\nfrom itgtorch.cli.main import main\ntry:\n    main(sys.argv[1:])\nfinally:\n"
    script += "    assert not {'torch', 'numba'} & sys.modules.keys()"
    for arguments in (["--help"], ["align", "--help"]):
        subprocess.run([sys.executable, "-c", script, *arguments], check=True, capture_output=True)


def test_the_back_end_changes_no_link_and_the_beam_decides_what_is_exact(align, expected, model):
    align = partial(align, "--sample", "--model", model)
    assert align("--backend", "tensor") == expected
    for beam, exact in (("inf", {True}), ("0", {True, False})):
        assert {json.loads(line)["exact"] for line in align("--beam", beam, "--format", "jsonl")} == exact


def test_triton_aligns_a_whole_pair_and_a_cut_one(align, triton_device, monkeypatch):
    monkeypatch.setattr("itgtorch.chart.pruning.cuts.QUICKEST_CUT", 15_000)
    Path("two").write_text("the house ||| das Haus\nthe hotel in Berlin is old . ||| das Hotel in Berlin ist alt .\n")
    device = ["--device", triton_device]
    align("two", "--beam", 0, "--save-model", "m")  # so that the interpreter has no second pass to run
    ours, theirs = (
        [json.loads(line) for line in align("two", "--model", "m", "--format", "jsonl", "--backend", name, *device)]
        for name in ("triton", "cpu")
    )
    assert [line["exact"] for line in ours] == [True, False]
    assert [line["links"] for line in ours] == [line["links"] for line in theirs]


def test_repeats_and_empty_lines_change_no_link(align, expected, monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK_PAIRS", 100)
    Path("thrice").write_text("\n ||| \nHaus ||| \n" + SAMPLE.read_text("utf-8") * 3, "utf-8")
    assert align("thrice") == [""] * 3 + expected * 3
