"""`terms`, and what `align` does with glossaries, corrections and shortlists."""

import csv
import gzip
import json
import os
import random
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest

from itgtorch import Aligner
from itgtorch.aligner import streaming
from itgtorch.cli.align import SAMPLE
from itgtorch.tools.terms.glossaries import read_glossary
from itgtorch.tools.terms.shortlist import LexicalTable
from itgtorch.tools.terms.words import joined, words_of

TERMS = {
    "anchor": "Anker",
    "compass": "Kompass",
    "rudder": "Ruder",
    "lantern": "Laterne",
    "winch": "Winde",
    "bilge pump": "Bilgepumpe",
    "navigation light": "Navigationslicht",
}
FRAMES = [
    ("Check the {0} and the {1}.", "Prüfen Sie die {0} und die {1}."),
    ("The {0} is beside the {1}.", "Die {0} ist neben der {1}."),
    ("We clean the {0}, but not the {1}.", "Wir reinigen die {0}, aber nicht die {1}."),
    ('= Replace the {0} with the {1} & "go" <now>.', '= Ersetzen Sie die {0} durch die {1} & "los" <jetzt>.'),
]
DRAWS = [(frame, random.Random(seed).sample(list(TERMS), 2)) for seed, frame in enumerate(FRAMES * 20)]
PAIRS = list(dict.fromkeys((en.format(*own), de.format(*map(TERMS.get, own))) for (en, de), own in DRAWS))
MANUAL = "".join(f"{source} ||| {target}\n" for source, target in PAIRS)


def stored(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(scope="module")
def learned(sample_pairs):
    return Aligner.load().learn(sample_pairs[:40])


def test_terms_come_first_with_their_counts_and_either_format_is_a_glossary(command):
    command("terms manual --top 7 -o terms.tsv", manual=MANUAL * 2 + "the anchor ||| the anchor\n")
    rows = list(csv.DictReader(Path("terms.tsv").read_text("utf-8").splitlines(), delimiter="\t"))
    assert {row["source"]: row["target"] for row in rows} == TERMS
    for row in rows:
        assert 2 <= int(row["count"]) <= int(row["occurrences"]) == sum(row["source"] in source for source, _ in PAIRS)
        assert (row["source_example"].lstrip("'"), row["target_example"].lstrip("'")) in PAIRS
        assert row["source"] in row["source_example"] and not row["source_example"].startswith("=")
    assert [float(row["score"]) for row in rows] == sorted((float(row["score"]) for row in rows), reverse=True)

    command("terms manual --top 7 -o terms.tbx")
    languages = ElementTree.parse("terms.tbx").find("text/body/termEntry").findall("langSet")
    assert [list(each.attrib.values()) for each in languages] == [["en"], ["de"]]
    assert read_glossary("terms.tbx") == read_glossary("terms.tsv") == [(row["source"], row["target"]) for row in rows]
    command("align manual --tokenize --glossary terms.tbx --save-model m")
    assert dict(Aligner.load("m").model.settings.glossary) == TERMS


def test_a_corpus_without_terms_gives_an_empty_list_and_a_warning(command):
    assert command("terms c", c="yes ||| ja\n").count("\n") == 1 and "no term" in command.errors
    ElementTree.fromstring(command("terms c --format tbx", c="").encode())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("terms c --format tbx -o out.tsv", "the name ends in .tsv"),
        ("terms c --languages en EN", "two different codes"),
        ("terms c -o c", "would overwrite the input"),
        ("align c --glossary-columns 1 2", "needs --glossary"),
        ("align c --shortlist out --kbest 2", "does not go with --kbest"),
        ("align c --shortlist out -o out", "named for two outputs"),
    ],
)
def test_mistakes_get_one_line(command, line, message):
    command(line, 1, c="a ||| b\n")
    assert message in command.errors and os.listdir() == ["c"]


@pytest.mark.parametrize("text", ["chef de l'opposition", "chef de l’opposition", "chef de l' opposition"])
def test_an_elided_article_is_a_word_of_its_own(text):
    assert words_of(text) == ["chef", "de", "l'", "opposition"] and joined(words_of(text)) == "chef de l'opposition"


def test_words_are_joined_as_their_script_writes_them():
    assert joined(["Debian", "共有", "ライブラリー"]) == "Debian 共有ライブラリー"
    assert joined(words_of("the developer's guide")) == "the developer's guide"


def test_the_glossarys_columns_are_chosen_apart_from_the_corpus(command):
    files = {"c": "1\tthe oar\tdas Ruder\n", "g": "Ruder,rame,the\n"}
    assert "0-1" in command("align c --columns 2 3 --glossary g --glossary-columns 3 1", **files).split()


def test_a_lexical_table_by_hand():
    table = LexicalTable([(["a", "b"], ["x", "y"]), ([], ["z"]), (["a", "c d"], ["z", "x", "w"])])
    table.add_lines("0-0\n\n")
    table.add_lines('{"links": [[0, 0], [0, 1], [1, 2]]}\n')
    assert list(table.lines()) == ["y NULL 1.0000000\n", "x a 0.6666667\n", "z a 0.3333333\n", "NULL b 1.0000000\n"]


def test_the_shortlist_holds_the_links_that_were_written_also_after_resuming(command, learned, monkeypatch):
    learned.save("m")
    monkeypatch.setattr(streaming, "CHUNK_PAIRS", 30)
    line, align = f"align {SAMPLE} --model m --shortlist lex.gz -o out.jsonl", Aligner.align

    def stop_after_one_chunk(self, pairs, **options):
        if os.path.exists("out.jsonl.resume/chunk-0"):
            raise KeyboardInterrupt
        return align(self, pairs, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Aligner, "align", stop_after_one_chunk)
        command(line, 130)
    assert not os.path.exists("lex.gz")
    command(line)
    assert "resuming after line 30" in command.errors
    records, partners = map(json.loads, Path("out.jsonl").read_text("utf-8").splitlines()), Counter()
    for record in records:
        for i in (i for i, word in enumerate(record["source"]) if word == "the"):
            partners.update([record["target"][j] for own, j in record["links"] if own == i] or ["NULL"])
    rows = map(str.split, gzip.decompress(Path("lex.gz").read_bytes()).decode().splitlines())
    expected = {word: count / partners.total() for word, count in partners.items()}
    assert {target: float(p) for target, source, p in rows if source == "the"} == pytest.approx(expected, abs=1e-7)
    assert len(expected) > 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("failing", ["-o", "--shortlist", "--dictionary"])
def test_a_failed_output_leaves_the_other_outputs_and_the_model(command, learned, failing):
    learned.save("m")
    before, outputs = stored("m"), {"-o": "out", "--shortlist": "lex", "--dictionary": "words", failing: "/dev/full"}
    line = "align c --model m --update " + " ".join(map(" ".join, outputs.items()))
    command(line, 1, c="Berlin 2024 ||| Berlin 2024\n", out="0-1\n")
    assert "/dev/full: No space" in command.errors and sorted(os.listdir()) == ["c", "m", "out"]
    assert stored("m") == before and Path("out").read_text() == "0-1\n"


@pytest.mark.parametrize("was_seen", [False, True])
def test_corrected_links_are_counted_once_and_mend_other_pairs_too(command, learned, was_seen):
    text, similar = "the skipper hoists flags\tder Zorb Quax Mulk", "a skipper never hoists ||| ein Quax nie Mulk\n"
    learned.save("m")
    if was_seen:
        command("align plain --model m --update", plain=text)
    assert "1-3" not in command("align similar --model m", similar=similar).split()
    assert command("align fixed --model m --update", fixed=f"{text}\t0-0 1-3 2-2 3-1\n") == "0-0 1-3 2-2 3-1\n"
    assert "the links of 1 pairs count as corrections" in command.errors
    assert {"1-3", "3-1"} <= set(command("align similar --model m").split())
    once = stored("m")
    command("align fixed --model m --update")
    assert stored("m") == once
    command("align fixed --model m --update", 1, fixed=f"{text}\t0-0 1-9\n")
    assert "fixed, line 1: link 1-9" in command.errors and stored("m") == once
