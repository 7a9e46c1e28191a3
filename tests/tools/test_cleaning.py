import json
import random
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.cleaning import KINDS, with_noise
from itgtorch import Aligner, SentencePair
from itgtorch.cli.main import main
from itgtorch.tools.cleaning import judge
from itgtorch.tools.cleaning.judge import Judge, gaps_in


def made_up(letters, pairs):
    """Word for word, with a little grammar: a small word comes before each large one."""
    words, rng = random.Random(letters), random.Random(1)

    def spelt(count, size):
        return [
            ("".join(rng.choices("abcdefghi", k=size)), "".join(words.choices(letters, k=size))) for _ in range(count)
        ]

    small, large = spelt(12, 3), spelt(150, 6)
    chosen = (
        [word for _ in range(rng.randint(4, 8)) for word in (rng.choice(small), rng.choice(large))]
        for _ in range(pairs)
    )
    return [SentencePair(*([*side, "."] for side in zip(*each, strict=True))) for each in chosen]


def test_each_kind_of_noise_is_rejected_with_its_reason_and_names_are_kept():
    noisy, kinds = with_noise(made_up("rstuvwxyz", 500), made_up("jklmnopqé", 100))
    names = [SentencePair(each.split(), each.split()) for each in ("Anna Maria Berg", "1990 - 1995", "ISO 9001")]
    verdicts = Judge(Aligner.load(), [*noisy, *names])([*noisy, *names])
    assert not any(verdict.reasons for verdict in verdicts[-3:])
    assert np.mean([bool(verdicts[k].reasons) for k in np.flatnonzero(kinds < 0)]) < 0.03
    for number, kind in enumerate(KINDS):
        assert np.mean([kind in verdicts[k].reasons for k in np.flatnonzero(kinds == number)]) > 0.6, kind


def test_gaps_are_long_runs_of_unlinked_words():
    assert gaps_in(np.array([0.9, 0, 0.9, 0.9, 0.9, 0, 0, 0.5, 0, 0, 0.9, 0.9])) == [range(5, 10)]


GOOD, COPY = ("Anna lives  in Berlin.", "Anna wohnt in Berlin."), ("the house is red", "the house is red")
UNIT = '\n <tu id="é"><tuv lang="en"><seg>{}</seg></tuv><tuv lang="de"><seg>{}</seg></tuv></tu>'


@pytest.mark.parametrize(
    ("head", "record", "tail"),
    [
        ("", "{}|||{}\n", ""),
        ("id\ten\tde\r\n", "7\t{}\t{}\r\n", ""),
        ("en,de,note\n", '"{}",{},"two\nlines"\n', ""),
        ("", '{{"en":"{}","de":"{}", "n": 1.0}}\n', ""),
        ("<tmx><header/><body>", UNIT, "\n</body></tmx>"),
    ],
)
def test_kept_text_comes_out_as_it_went_in(tmp_path, monkeypatch, head, record, tail):
    monkeypatch.chdir(tmp_path)
    Path("in").write_bytes((head + "".join(record.format(*pair) for pair in (COPY, GOOD, COPY, GOOD)) + tail).encode())
    assert main("clean in -o kept --rejected rejected".split()) == 0
    assert Path("kept").read_bytes().decode() == head + 2 * record.format(*GOOD) + tail
    assert [line.split("\t")[2:] for line in Path("rejected").read_text().splitlines()] == [["copy", *COPY]] * 2


def test_two_files_and_the_spans_with_no_counterpart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    extra = "und zwar schon seit vielen langen Jahren"
    Path("en").write_text(f"{COPY[0]}\n{GOOD[0]}\nAnna Berg, Paris 1990\n")
    Path("de").write_text(f"{COPY[1]}\n{GOOD[1]}\nAnna Berg, Paris 1990 {extra}\n")
    assert main("clean en de -o kept.en --target-output kept.de".split()) == 0
    assert tuple(Path(f"kept.{side}").read_text().splitlines()[0] for side in ("en", "de")) == GOOD
    assert main("clean en de --format jsonl".split()) == 0
    copy, good, longer = map(json.loads, capsys.readouterr().out.splitlines())
    assert (copy["keep"], copy["reasons"], good["keep"], good["reasons"]) == (False, ["copy"], True, [])
    [gap] = longer["target_unmatched"]
    assert longer["target"][gap["start"] : gap["end"]] == gap["text"] and "schon seit vielen" in gap["text"]
    assert longer["source_coverage"] > longer["target_coverage"] and not longer["source_unmatched"]


def test_bad_pairs_that_are_all_alike_do_not_pass_for_good_ones():
    torch.manual_seed(0)
    kinds = torch.arange(7).repeat_interleave(600)
    signs, spoiled = torch.randn(len(kinds), 6), kinds > 0
    signs[spoiled, kinds[spoiled] - 1] = (5 + 20 * torch.rand(3600)) * (2 * torch.randint(2, [3600]) - 1)
    signs[:30, 0] = 10  # a twentieth of the corpus has one fault, always of the same size
    rejected = judge.PRIOR * judge._odds(judge._trained(signs, kinds), signs[:600]).sum(1) > 1
    assert rejected[:30].sum() >= 27 and rejected[30:].sum() <= 17
