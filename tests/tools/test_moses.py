"""The files that are written for Moses: by its rules, and through its own programs where they are on the path."""

import ast
import html
import random
import re
import shutil
import subprocess
from collections import Counter, defaultdict
from pathlib import Path

import pytest

from itgtorch import Alignment, SentencePair
from itgtorch.cli.main import main
from itgtorch.corpus.moses import Edge, escape, format_plf, with_advice
from itgtorch.corpus.text import read_lines
from itgtorch.tools.phrases import extract_phrases, phrase_table
from itgtorch.tools.phrases.table import table_lines
from itgtorch.tools.redundant import plf_lattice

AWKWARD = ["[sic]", "[X][X]", "a|b", "<s>", "</s>", "R&D", "it's", '"', "\\", "*EPS*", "#", "(", ",", "{{x}}", "é"]
LATTICE_OPTIONS = [
    *("-inputtype", "2", "-weight-add", "InputFeature0= 1"),
    *("-feature-add", "InputFeature name=InputFeature0 num-features=1 num-input-features=1 real-word-count=0"),
]


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs Moses's {', '.join(programs)}")


def test_escaping_leaves_nothing_reserved_and_happens_once():
    rng = random.Random(0)
    for word in [*AWKWARD, *("".join(rng.choices("a&|<>'\"[] \t\n*", k=rng.randint(1, 6))) for _ in range(500))]:
        assert not re.search(r"""[|<>'"\[\]\s]|^\*EPS\*$""", escape(word))
        assert escape(escape(word)) == escape(word)
        assert html.unescape(escape(word)) == word


def test_a_word_and_its_escape_are_one_word_of_the_table():
    corpus = [Alignment([(0, 0)], pair=SentencePair([word], ["x"])) for word in ("&", "&amp;")]
    assert list(phrase_table(corpus)) == ["&amp; ||| x ||| 1 1 1 1 ||| 0-0 ||| 2 2 2"]


def masses(arcs, node, last):
    total = Counter({(): 1.0} if node == last else {})
    for head, word, probability in arcs[node]:
        for words, rest in masses(arcs, head, last).items():
            total[words if word is None else (word, *words)] += probability * rest
    return total


def test_a_lattice_keeps_moses_rules_and_the_probability_of_all_words():
    rng = random.Random(0)
    for _ in range(300):
        last, given = rng.randint(1, 6), defaultdict(list)
        for tail in range(last):
            for _ in range(rng.randint(1, 3)):
                given[tail].append((min(tail + rng.randint(1, 2), last), rng.choice(["a", "[b]", None]), rng.random()))
        edges = [Edge(tail, *arc) for tail, arcs in given.items() for arc in arcs]
        nodes = ast.literal_eval(format_plf(edges))
        assert nodes and all(nodes)
        written = defaultdict(list)
        for tail, arcs in enumerate(nodes):
            assert all(probability > 0 and 0 < step <= len(nodes) - tail for _, probability, step in arcs)
            assert tail == 0 or any(head == tail for before in written.values() for head, *_ in before)
            written[tail] = [(tail + step, html.unescape(word), probability) for word, probability, step in arcs]
        expected = {words: mass for words, mass in masses(given, 0, last).items() if words} or {("\u200b",): 1}
        assert masses(written, 0, len(nodes)) == pytest.approx(expected, rel=1e-4)


def test_a_long_arc_names_the_option_that_it_needs(caplog):
    for count, advice in ((19, []), (25, ["-max-phrase-length 26"])):
        list(with_advice([plf_lattice(["the"] * count + ["end"], {"the": 0.5})], "lattices"))
        assert re.findall(r"-max-phrase-length \d+", caplog.text) == advice


@pytest.fixture(scope="module")
def random_corpus():
    rng, corpus = random.Random(0), []
    for _ in range(80):
        source, target = (rng.choices("abc", k=rng.randint(1, 6)) for _ in range(2))
        links = {(rng.randrange(len(source)), rng.randrange(len(target))) for _ in source}
        corpus.append(Alignment(links, pair=SentencePair(source, target)))
    return corpus


def reordering_of(lines):
    return {(f, e): list(map(float, scores.split())) for f, e, scores in (line.split(" ||| ") for line in lines)}


def test_the_reordering_table_equals_counting_the_corners(random_corpus):
    counts = defaultdict(lambda: [0.5] * 6)
    for links in random_corpus:
        (source, target), corners = links.pair, {*links, (-1, -1), tuple(map(len, links.pair))}
        for rows, columns, _ in extract_phrases(links, 3):
            own = counts[" ".join(source[i] for i in rows), " ".join(target[j] for j in columns)]
            left, right = rows.start - 1, rows.stop
            for first, j, near, far in ((0, columns.start - 1, left, right), (3, columns.stop, right, left)):
                own[
                    first + {(True, False): 0, (False, True): 1}.get(((near, j) in corners, (far, j) in corners), 2)
                ] += 1
    found = reordering_of(line for _, line in table_lines(random_corpus, 3, 0.1))
    assert found.keys() == counts.keys()
    assert all(found[key] == pytest.approx([n / sum(own[:3]) for n in own], rel=1e-4) for key, own in counts.items())


@needs("extract", "lexical-reordering-score")
def test_the_reordering_table_is_the_one_that_moses_makes(random_corpus, tmp_path):
    for name, side in (("f", 0), ("e", 1)):
        (tmp_path / name).write_text("".join(" ".join(tuple(each.pair)[side]) + "\n" for each in random_corpus))
    (tmp_path / "a").write_text("".join(f"{each}\n" for each in random_corpus))
    subprocess.run("extract e f a x 3 orientation --model wbe-msd".split(), cwd=tmp_path, check=True)
    (tmp_path / "sorted").write_text("".join(sorted((tmp_path / "x.o").read_text().splitlines(keepends=True))))
    score = ["lexical-reordering-score", "sorted", "0.5", "table.", "--model", "wbe msd wbe-msd-bidirectional-fe"]
    subprocess.run(score, cwd=tmp_path, check=True)
    theirs = reordering_of(read_lines(next(tmp_path.glob("table.*"))))
    ours = reordering_of(line for _, line in table_lines(random_corpus, 3, 0.1))
    assert ours == {key: pytest.approx(scores, abs=1e-5) for key, scores in theirs.items()}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Builds a system that translates each awkward word to itself with a "2" after it."""
    monkeypatch.chdir(tmp_path)
    words = [*AWKWARD, "cats"]
    Path("f").write_text("".join(f"x {word}\n" for word in words), "utf-8")
    Path("e").write_text("".join(f"x2 {word}2\n" for word in words), "utf-8")
    Path("a").write_text("0-0 1-1\n" * len(words))
    unigrams = ["<unk>", "<s>", "</s>", "x2", *(escape(f"{word}2") for word in words)]
    rows = "".join(f"-1\t{word}\t0\n" for word in unigrams)
    header = f"\\data\\\nngram 1={len(unigrams)}\nngram 2=1\n"
    Path("lm").write_text(f"{header}\n\\1-grams:\n{rows}\n\\2-grams:\n-1\t<s> x2\n\n\\end\\\n", "utf-8")

    def build(*options):
        assert main(["phrases", "f", "e", "--links", "a", "--moses", "model", "--test", "f", *options]) == 0

    return build


def moses(text, *options):
    done = subprocess.run(["moses", "-f", "model/moses.ini", *options], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]
    return [html.unescape(line.strip()) for line in done.stdout.splitlines()]


def test_a_system_without_stems_names_every_file_and_weighs_every_feature(system):
    system("--lm", "lm")
    configuration = Path("model/moses.ini").read_text()
    assert [Path(path).exists() for path in re.findall(r"path=(\S+)", configuration)] == [True] * 3
    assert all(f"\n{name}= " in configuration for name in re.findall(r"name=(\S+)", configuration))
    tables = (read_lines(f"model/{kind}-table.words.gz") for kind in ("phrase", "reordering"))
    assert all(a.split(" ||| ")[:2] == b.split(" ||| ")[:2] for a, b in zip(*tables, strict=True))
    assert next(read_lines("model/test.escaped")) == "x &#91;sic&#93;"
    assert next(read_lines("model/target.escaped")) == "x2 &#91;sic&#93;2"


@needs("moses")
@pytest.mark.parametrize("options", [[], ["--lm", "lm"], ["--lm", "lm", "--source-stems", "english", "--weighted"]])
def test_moses_translates_with_the_system(system, options):
    system(*options)
    assert moses(next(Path("model").glob("test.*")).read_text("utf-8")) == list(read_lines("e"))


@needs("moses")
def test_moses_reads_the_lattices_of_redundant_words(system):
    system("--lm", "lm")
    sentences = [[], ["the"], *(["the", "x", "the", word, "the"] for word in AWKWARD)]
    lattices = "".join(plf_lattice(words, {"the": 1.0}) + "\n" for words in sentences)
    assert moses(lattices, *LATTICE_OPTIONS) == ["\u200b", "the", *list(read_lines("e"))[:-1]]


@needs("moses", "extractor")
def test_moses_reads_the_networks_and_the_lists_of_combine(system):
    system()
    for name, text in enumerate(["so x [sic] it's\n\ncats\n", "x [sic] it's\n\n\n", "x [sic] | it's here\n\ncats\n"]):
        Path(f"system{name}").write_text(text)
    assert main(["combine", "system0", "system1", "system2", "--plf", "plf", "--nbest", "3", "-o", "nbest"]) == 0
    assert moses(Path("plf").read_text(), *LATTICE_OPTIONS)[1:] == ["\u200b", "cats2"]
    subprocess.run("extractor -r system0 -n nbest --scfile scores --ffile features".split(), check=True)
    assert Path("features").read_text().count("FEATURES_TXT_BEGIN") == 3
