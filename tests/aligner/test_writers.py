"""Several real processes at one model folder. They are forked, so that none has to import torch again."""

import errno
import logging
import multiprocessing
import os
import signal
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from threading import BrokenBarrierError

import pytest
import torch

from itgtorch import Aligner
from itgtorch.aligner import storage
from itgtorch.aligner.journal import Journal
from itgtorch.aligner.locking import locked
from itgtorch.cli.main import main
from itgtorch.errors import InputError

resource = pytest.importorskip("resource")
processes = multiprocessing.get_context("fork")
SIZES = (10, 20, 30)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def aligners(sample_pairs):
    """Each has its lexicon's size in its threshold, so that a mixture of two would show."""
    result = [Aligner.load().learn(sample_pairs[:size]) for size in SIZES]
    for size, aligner in zip(SIZES, result, strict=True):
        aligner.model.settings = replace(aligner.model.settings, threshold=size / 100)
    return result


def start(work, *arguments):
    def run():
        torch.set_num_threads(1)  # the parent's threads are not there
        raise SystemExit(work(*arguments))

    process = processes.Process(target=run, daemon=True)
    process.start()
    return process


def status(process):
    process.join(120)
    return process.exitcode


def size_of(folder):
    aligner = Aligner.load(folder)
    assert aligner.model.settings.threshold == len(aligner.lexicon) / 100
    return len(aligner.lexicon)


def kinds_of_file(folder):
    return sorted(name.partition("-")[0] for name in os.listdir(folder))


def test_a_reader_sees_whole_models_while_several_processes_save(aligners):
    aligners[0].save("m")
    writers = [start(lambda own: any(own.save("m") for _ in range(8)), each) for each in aligners]
    while any(writer.is_alive() for writer in writers):
        assert size_of("m") in SIZES
    assert list(map(status, writers)) == [0, 0, 0] and size_of("m") in SIZES
    assert kinds_of_file("m") == ["lexicon", "model.json", "weights"]


def test_a_reader_starts_again_when_a_save_removes_the_parts_that_it_was_about_to_read(aligners, monkeypatch):
    aligners[0].save("m")
    checksum = storage.checksum

    def save_meanwhile(path):
        monkeypatch.setattr(storage, "checksum", checksum)
        assert status(start(aligners[1].save, "m")) == 0
        return checksum(path)

    monkeypatch.setattr(storage, "checksum", save_meanwhile)
    assert size_of("m") == SIZES[1]


def test_only_one_process_holds_the_lock_though_its_file_comes_and_goes():
    def take_turns():
        for _ in range(40):
            with locked(Path("m")), locked(Path("m")):
                os.mkdir("inside")
                time.sleep(0.001)
                os.rmdir("inside")

    os.mkdir("m")
    assert [status(each) for each in [start(take_turns) for _ in range(4)]] == [0] * 4


def test_a_writer_waits_and_then_saves_though_the_one_before_it_gave_up(aligners):
    is_waiting = processes.Event()

    def save():
        logging.getLogger("itgtorch").addFilter(lambda record: is_waiting.set())
        aligners[0].save("m")

    with locked(Path("m")):
        writer = start(save)
        assert is_waiting.wait(60) and kinds_of_file("m") == [".lock"]
    assert status(writer) == 0 and size_of("m") == SIZES[0]


def test_two_updates_at_once_are_both_kept(aligners, sample_pairs, monkeypatch):
    aligners[0].save("m")
    for name, pair in zip("ab", sample_pairs[40:], strict=False):
        Path(name).write_text(" ||| ".join(map(" ".join, pair)), "utf-8")
    assert main(["align", "a", "--model", "m", "-o", "warm"]) == 0
    load, both_have_read = storage.load, processes.Barrier(2)

    def load_and_wait_for_the_other(*arguments):
        model = load(*arguments)
        with suppress(BrokenBarrierError):  # the other is waiting for the lock
            both_have_read.wait(1)
        return model

    with monkeypatch.context() as patch:
        patch.setattr(storage, "load", load_and_wait_for_the_other)
        runs = [start(main, ["align", name, "--model", "m", "--update", "-o", f"{name}.links"]) for name in "ab"]
    assert list(map(status, runs)) == [0, 0]
    assert len(Aligner.load("m").lexicon) == SIZES[0] + 2


@pytest.mark.parametrize("exists", [True, False])
def test_the_next_save_removes_what_a_killed_one_left(aligners, exists):
    def die_while_saving():
        with storage.saving(Path("m"), aligners[1].model, aligners[1].lexicon):
            os.kill(os.getpid(), signal.SIGKILL)

    if exists:
        aligners[0].save("m")
    assert status(start(die_while_saving)) == -signal.SIGKILL
    assert ".saving" in kinds_of_file("m") and (not exists or size_of("m") == SIZES[0])
    aligners[2].save("m")
    assert kinds_of_file("m") == ["lexicon", "model.json", "weights"] and os.listdir() == ["m"]
    assert size_of("m") == SIZES[2]


def test_opening_a_model_writes_nothing_and_waits_for_no_writer(aligners):
    aligners[0].save("m")
    with locked(Path("m")):
        assert status(start(size_of, "m")) == SIZES[0]
    os.chmod("m", 0o555)
    os.utime("m", ns=(1, 1))  # root may write there all the same, which this would show
    assert size_of("m") == SIZES[0] and os.stat("m").st_mtime_ns == 1


def test_a_write_past_the_limit_on_file_size_names_the_file(aligners, tiny_encoder):
    aligners[0].save("m")
    tuned, journal = Aligner.load(encoder=tiny_encoder), Journal("out", "job")
    tuned.model.encoder.tuned = True

    def write():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        with pytest.raises(OSError, match=r"'m/lexicon-\w{8}\.safetensors'") as error:
            aligners[1].save("m")
        assert error.value.errno == errno.EFBIG
        with pytest.raises(OSError, match=r"File too large.*'m/encoder'"):
            tuned.save("m")
        with pytest.raises(OSError, match=r"'out\.resume/chunk-0'"):
            journal.append("0-0\n" * 1000)

    assert status(start(write)) == 0
    assert size_of("m") == SIZES[0] and kinds_of_file("m") == ["lexicon", "model.json", "weights"]


def test_a_run_never_takes_the_chunks_of_another_with_the_same_output():
    ours = Journal("out", "one job")
    ours.append("0-0\n")
    Journal("out", "another job").append("1-1\n")
    with pytest.raises(InputError, match="used by another run"):
        list(ours.read())
