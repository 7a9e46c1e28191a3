import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itgtorch.chart.tree import Tree
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.links import LinkFile, read_alignments
from itgtorch.errors import InputError

A3 = """\
# Sentence pair (1) source length 2 target length 3 alignment score : 0.25
x y z
NULL ({ 2 }) a ({ 3 }) b ({ 1 })
# Sentence pair (1) source length 2 target length 3 alignment score : 0.75
x y z
NULL ({ }) a ({ 2 3 }) b ({ 1 })
# Sentence pair (3) source length 1 target length 1 alignment score : 1e-400
w
NULL ({ }) NULL ({ 1 })
"""


def shown(alignments):
    return [str(each) for each in alignments]


@pytest.mark.parametrize(
    "text",
    [
        "0-0 1p2\n\n1-0\n",
        "1?2\t0-0 \r\n \r\n1-0",
        "1 1 1 S\n1 2 3 P\n3 2 1\n3 0 2 S\n",
        "0003 2 1 S 0.9\n0001 2 3 P\n0001 1 1 S\n",
        "a b\tx y z\t0-0 1p2\n\nc d\tw\t1-0\n",
        "a b\tx y z\t0-0 1p2\t0.9\ne\tv\t\t0.1\nc d\tw\t1-0\t0.5\n",
        "a b ||| x y z ||| 1-1 2p3\n\nc d ||| w ||| 2-1\n",
        '{"links": [[0, 0]], "possible": [[1.0, 2.0]]}\n\n{"alignment": "1-0"}\n',
    ],
)
def test_notations(text, write):
    assert shown(read_alignments(write(text))) == ["0-0 1p2", "", "1-0"]


def test_a3_gives_its_best_or_pools_its_list_and_keeps_a_place_for_a_missing_pair(write):
    best = read_alignments(write(A3))
    assert shown(best) == ["0-1 0-2 1-0", "", "0-0"]
    assert tuple(best[0].pair) == (["a", "b"], ["x", "y", "z"])
    assert best[0].score == pytest.approx(math.log(0.75))
    pooled = list(LinkFile(write(A3)).read(pool=True))
    assert pooled[0].probabilities == pytest.approx({(0, 1): 0.75, (0, 2): 1, (1, 0): 1})
    assert pooled[2].probabilities == {(0, 0): 1}


def test_a3_is_turned_to_match_the_text(write):
    text = [SentencePair(["X", "y", "z"], ["a", "b"]), SentencePair([], []), SentencePair(["w"], ["NULL"])]
    assert str(read_alignments(write(A3), text)[0]) == str(read_alignments(write(A3), reverse=True)[0]) == "0-1 1-0 2-0"


def test_our_json_lines_read_back(write):
    pair = SentencePair(["a\u2028", "b"], ["x", "é"], source_tags=["D", "N"])
    tree = Tree.from_links([(1, 1)], 2, 2)
    written = Alignment([(1, 1)], pair=pair, probabilities={(1, 1): 0.5}, score=-2.0, exact=False, tree=tree)
    line = format_json(written, kbest=[{"links": [[1, 1]], "score": 0}, {"links": [[1, 0]], "score": -math.log(3)}])
    assert len(line.splitlines()) == 1
    assert json.loads(format_json(Alignment(score=-math.inf)))["score"] is None
    for read in read_alignments(write((line + "\n") * 6)):
        assert read == written
        assert (read.pair, read.probabilities, read.score, read.exact) == (pair, {(1, 1): 0.5}, -2.0, False)
        assert read.tree == tree
    assert next(LinkFile(write(line)).read(pool=True)).probabilities == pytest.approx({(1, 1): 0.75, (1, 0): 0.25})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0-0\n0-x\n", "line 2: '0-x' is not a link"),
        ("0-0\n-1-2\n", "line 2: '-1-2' is not a link"),
        ("0-0:1.5\n", "line 1: '1.5' is not a probability"),
        ("1 1 1\n1 2 2\n1 2\n", "line 3: expected a NAACL link"),
        ("a b c\tx y\t0-0\na b c\tx y\t1-2\n", "line 2: link 1-2.* outside .* 3 source and 2 target words"),
        ('{"links": [[0, -1]]}', "line 1: .* is not a link"),
        ('{"links": [[0, 1]], "probabilities": []}', "line 1: .* one number for each link"),
        ("a ||| b\n", "holds text but no links"),
        (A3.replace("{ 2 3 }", "{ 2 4 }"), "line 6: position 4 is outside"),
        (A3.rpartition("NULL ({ })")[0], "line 9: expected 'NULL"),
        ("1-1\n" * 2001 + "0-0\n", "line 2002: .*--links-base"),
    ],
    ids=range(11),
)
def test_faults_name_their_line(text, cause, write):
    with pytest.raises(InputError, match=cause):
        read_alignments(write(text))


def test_too_little_evidence_of_the_base_draws_a_warning(write, caplog):
    assert shown(read_alignments(write("1-1 2-2\n"))) == ["1-1 2-2"]
    assert "--links-base 1" in caplog.text
    assert shown(read_alignments(write("1-1 2-2\n"), base=1)) == ["0-0 1-1"]
    assert shown(read_alignments(write("1-1 2-2\n" * 5))) == ["0-0 1-1"] * 5
    assert shown(read_alignments(write("1-1 2-2\n" * 5), base=0)) == ["1-1 2-2"] * 5


LINKS = st.sets(st.tuples(st.integers(0, 2), st.integers(0, 5)))


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    rows=st.lists(st.tuples(LINKS, LINKS), min_size=3, max_size=6),
    base=st.sampled_from([0, 1]),
    reverse=st.booleans(),
    mark=st.sampled_from("p?"),
    naacl=st.booleans(),
)
def test_base_and_direction_are_found_from_the_text(tmp_path_factory, rows, base, reverse, mark, naacl):
    gold = [Alignment(sure | {(0, 0), (2, 5)}, possible=possible) for sure, possible in rows]
    base, lines = 1 if naacl else base, []
    for number, each in enumerate(gold, 1):
        links = [(link[reverse] + base, link[not reverse] + base, link in each) for link in each.all_links]
        if naacl:
            lines += [f"{number} {i} {j} {'S' if sure else 'P'}" for i, j, sure in links]
        else:
            lines.append(" ".join(f"{i}{'-' if sure else mark}{j}" for i, j, sure in links))
    path = tmp_path_factory.getbasetemp() / "links"
    path.write_text("\n".join(lines))
    assert shown(read_alignments(path, [SentencePair("abc", "uvwxyz")] * len(gold))) == shown(gold)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from([*'01 -p\t\n{}[]":,', "|||", '"links"', '{"source": "a"', A3[:70], "NULL ({ 1 })"])))
def test_any_text_reads_or_gives_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise"
    path.write_text("".join(pieces))
    try:
        assert all(min(link) >= 0 for each in read_alignments(path) for link in each)
    except InputError as error:
        assert "noise" in str(error)


def test_gold_finds_its_other_half_beside_it(write):
    links, text = write("0-1\n", "set.gold"), write("a ||| x y\n", "set.src-tgt")
    for gold in (read_gold(links), read_gold(text), read_gold(write("0-1\n"), text)):
        assert shown(gold) == ["0-1"]
        assert gold[0].pair.target == ["x", "y"]
    with pytest.raises(InputError, match="no text"):
        read_gold(write("0-1\n"))
    with pytest.raises(InputError, match=r"has 2 lines but \S+ has 1"):
        read_gold(write("0-1\n0-0\n"), text)


def test_naacl_follows_the_sentence_numbers_of_the_text(write):
    write("<s snum=26>a</s>\n<s snum=3>b c</s>\n<s snum=40>d</s>\n", "set.en")
    write("<s snum=26>x</s>\n<s snum=3>y</s>\n<s snum=40>z</s>\n", "set.hi")
    assert shown(read_gold(write("3 2 1\n26 1 1\n", "set.en.hi.wa"))) == ["0-0", "1-0", ""]
    with pytest.raises(InputError, match="line 2: sentence 4 is not among"):
        read_gold(write("3 2 1\n4 1 1\n", "set.en.hi.wa"))
    with pytest.raises(InputError, match="line 2: link 2-1"):
        read_gold(write("3 2 1\n26 2 1\n", "set.en.hi.wa"))


def test_public_gold(shared_data, caplog):
    assert shown(read_gold(shared_data / "gold/enfr.gold")) == shown(
        read_gold(shared_data / "hansards/test.wa.nonullalign")
    )
    assert len(read_gold(shared_data / "gold/jaen.src-tgt")) == 582
    assert len(read_gold(shared_data / "xl-wa/ru/test.tsv")) == 210
    assert not caplog.text
    assert sum(map(len, read_gold(shared_data / "hindi/test.eng.hin.wa"))) == 1408
    assert "line 678" in caplog.text


def test_a_real_nbest_list_gives_each_target_word_at_most_one_link_in_expectation(shared_data):
    pooled = list(LinkFile(shared_data / "giza/string2geo.A3.final5BEST").read(pool=True))
    assert len(pooled) == 880
    assert pooled[0].probabilities[3, 1] == pytest.approx(0.94751 / 0.9999997, abs=1e-5)
    for each in pooled:
        for position in range(len(each.pair.target)):
            assert sum(weight for (_, j), weight in each.probabilities.items() if j == position) <= 1 + 1e-9
