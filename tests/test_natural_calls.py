"""What a notebook user naturally passes either works, or gets an error that names the right call."""

import numpy as np
import pytest
import torch

from itgtorch import ITG, Aligner, Alignment, InputError, invwer
from itgtorch.chart import Tree
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.tokenizer import tokenize


def test_links_in_any_container():
    rows = torch.eye(2).flip(0).nonzero()
    for given in (rows, rows.tolist(), rows.numpy(), list(rows), zip(*rows.T, strict=True), map(tuple, rows.numpy())):
        assert Alignment(given) == Alignment([(0, 1), (1, 0)])
    assert score_alignments(["0-1 1-0"], ["0-0 1-1"]).aer == 100 and score_alignments(["0-1 1p0"], [rows]).aer == 0


def test_a_tree_takes_sentences_and_a_sample_takes_a_number():
    assert Tree.from_links([(0, 1), (1, 0)], 2, 2).format("red car", "auto rojo") == "<red/rojo car/auto>"
    assert ITG(torch.zeros(2, 1, 1)).sample(3).shape == (3, 2, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: invwer("a b c", ["a b c", "a c b"]), r"invwer\(hypothesis, \*references\)"),
        (lambda: Alignment(torch.eye(2)), r"matrix\.nonzero\(\)"),
        (lambda: score_alignments("0-0", "0-0"), "one alignment for each pair"),
        (lambda: Tree.from_links([], 3, 1).format("a b", "c"), "covers 3 words"),
        (lambda: Aligner("mbert"), r"Aligner\.load\('mbert'\)"),
        (lambda: Aligner.load().align([(["a"], ["b"]), (["a"], np.nan)]), "pair 1: the target is nan"),
        (lambda: Aligner.load().learn([(torch.tensor([7]), ["b"])]), "pair 0: the source has 7 as a word"),
    ],
)
def test_errors_name_the_right_call(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "words",
    [
        ["见", "https://example.org/a", "，", "再"],
        [
            "<b>",
            "Save",
            "</b>",
            '<a href="x y">',
            "<br/>",
            "{count}",
            "{{ n }}",
            "%s",
            "%1$d",
            "%(name)s",
            "&amp;",
            ".",
        ],
        ["1", "<", "2", "50", "%", "off"],
    ],
)
def test_tokenize_keeps_urls_tags_and_placeholders_whole(words):
    assert tokenize(" ".join(words))[0] == words
    assert words[0] == "1" or tokenize("".join(words))[0] == words


@pytest.mark.parametrize(("text", "hinted"), [("ฉันชอบแมว", True), ("我爱猫", True), ("我 喜欢 猫", False)])
def test_a_short_sentence_without_spaces_draws_the_hint(text, hinted, tmp_path, caplog):
    (tmp_path / "pairs").write_text(f"I like cats\t{text}\n", "utf-8")
    len(Corpus(tmp_path / "pairs"))
    assert ("--tokenize" in caplog.text) == hinted
