import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError

PAIRS = [(["a", "b"], ["c", "d"]), (["e"], ["f"])]


def words(corpus):
    return [tuple(pair) for pair in corpus]


@pytest.mark.parametrize(
    "text",
    [
        "a b ||| c d\ne ||| f\n",
        "a b|||c d\ne|||f",
        "  a  b  |||  c d \ne\t|||\tf\t\n",
        "a b ||| c d ||| 0-0\ne ||| f ||| \n",
        "a b\tc d\ne\tf\n",
        "a b\tc d\t\t\ne\tf\t\n",
        "a b\tc d\t0-0 1p1\ne\tf\n",
        '"a b"\t"c d"\n"e"\t"f"\n',
        '{"source": "a b", "target": ["c", "d"]}\n{"src": "e", "tgt": "f", "id": 2}\n',
        '{"translation": {"en": "a b", "fr": "c d"}}\n{"translation": {"en": "e", "fr": "f"}}\n',
    ],
)
def test_layouts(text, write):
    corpus = Corpus(write(text))
    assert len(corpus) == 2
    assert words(corpus) == words(corpus) == PAIRS


@pytest.mark.parametrize(
    "text",
    ["source\ttarget\na b\tc d\ne\tf\n", "EN\tFR\na b\tc d\ne\tf\n", "id\tTarget\tSource\n1\tc d\ta b\n2\tf\te\n"],
)
def test_a_header_row_keeps_its_line_as_an_empty_pair(text, write):
    assert words(Corpus(write(text))) == [([], []), *PAIRS]


def test_a_spreadsheets_quoting_is_undone_but_quotation_marks_stay(write):
    corpus = Corpus(write('"say "" hi """\tx\n" hi "\ty\n'))
    assert [pair.source for pair in corpus] == [["say", '"', "hi", '"'], ['"', "hi", '"']]


def test_empty_lines_and_sides_keep_their_place(write):
    assert words(Corpus(write("\na |||\n||| b\n\x0c\n"))) == [([], []), (["a"], []), ([], ["b"]), ([], [])]
    assert words(Corpus(write(""))) == []


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("a ||| b", "a b", r"no '\|\|\|'"),
        ("a ||| b\t", "a b\t", r"no '\|\|\|'"),
        ("a ||| b", "a ||| b ||| c", r"2 '\|\|\|' separators"),
        ("a\tb", "a\tb\tc", "2 tab separators"),
        ("a\tb", "a b", "no tab"),
        ('{"source": "a", "target": "b"}', '{"source": "a"', "not valid JSON"),
        ('{"source": "a", "target": "b"}', '{"source": "a"}', 'no "target"'),
        ('{"source": "a", "target": "b"}', '{"source": [1], "target": "b"}', '"source" must be'),
    ],
)
def test_a_bad_line_is_named_or_skipped(good, bad, cause, write, caplog):
    path = write(f"{good}\n{bad}\n{good}\n")
    with pytest.raises(InputError, match=f"input, line 2: {cause}"):
        len(Corpus(path))
    assert words(Corpus(path, skip_bad_lines=True)) == [(["a"], ["b"]), ([], []), (["a"], ["b"])]
    assert caplog.text.count("line 2") == 1


def test_two_files(write):
    source, target = write("<s snum=7> a b </s>\r\n<s snum=9>e</s>\r\n", "source"), write("c\td\nf\n", "target")
    assert words(Corpus(source, target)) == PAIRS
    with pytest.raises(InputError, match=r"source has 2 lines but \S+ has 3"):
        len(Corpus(source, write("c\nd\nf\n")))
    with pytest.raises(InputError, match="line 2: sentence 8 stands beside sentence 9"):
        len(Corpus(source, write("<s snum=7>c</s>\n<s snum=8>f</s>\n")))
    with pytest.raises(InputError, match="only one"):
        Corpus("-", "-")


def test_tags_come_from_files_or_keys(write):
    path = write("a b ||| c d\ne ||| f\n")
    assert [pair.target_tags for pair in Corpus(path, target_tags=write("D N\nV\n", "tags"))] == [["D", "N"], ["V"]]
    with pytest.raises(InputError, match="tags, line 2: 2 source tags for 1 words"):
        len(Corpus(path, source_tags=write("D N\nV V\n", "tags")))
    (pair,) = Corpus(write('{"source": "a b", "target": "c", "source_tags": ["D", "N"]}'))
    assert (pair.source_tags, pair.target_tags) == (["D", "N"], None)


def test_raw_text_draws_a_hint_and_tokenize_gives_offsets(write, caplog):
    path = write("Hello, world. ||| Cafe\u0301, merci.\n")
    (pair,) = list(Corpus(path, tokenize=True))
    assert not caplog.text
    assert pair.target == ["Café", ",", "merci", "."]
    assert pair.spans[1].offsets == [(0, 5), (5, 6), (7, 12), (12, 13)]
    len(Corpus(path))
    assert "--tokenize" in caplog.text


def test_words_joined_by_a_no_break_space_draw_a_hint(write, caplog):
    assert words(Corpus(write("a\xa0b ||| c\n"))) == [(["a\xa0b"], ["c"])]
    len(Corpus(write("a\xa0b ||| c\n")))
    assert "no-break" in caplog.text


SENTENCES = st.lists(st.text("xé字{<#\xa0\u2028\x85\x0c\u200b", min_size=1).map("w{}".format), min_size=1, max_size=4)
LAYOUTS = [
    lambda source, target: f"{' '.join(source)} ||| {' '.join(target)}",
    lambda source, target: f"{'  '.join(source)}|||{' '.join(target)} ",
    lambda source, target: f"{' '.join(source)}\t{' '.join(target)}\t",
    lambda source, target: json.dumps({"source": source, "target": " ".join(target)}, ensure_ascii=False),
]


@settings(derandomize=True, max_examples=80, deadline=None)
@given(pairs=st.lists(st.tuples(SENTENCES, SENTENCES), max_size=5), layout=st.sampled_from(LAYOUTS))
def test_pairs_survive_every_layout(tmp_path_factory, pairs, layout):
    path = tmp_path_factory.getbasetemp() / "pairs"
    path.write_bytes("".join(layout(*pair) + "\n" for pair in pairs).encode())
    assert words(Corpus(path)) == pairs


@pytest.mark.parametrize(
    ("names", "count"),
    [
        (["xl-wa/hu/train.tsv"], 1002),
        (["gold/jaen.src-tgt"], 582),
        (["hansards/dev.e", "hansards/dev.f"], 37),
        (["hindi/test.eng", "hindi/test.hin"], 90),
        (["hindi/corpus.en", "hindi/corpus.hi"], 3188),
        (["giza/en-hi.A3.final.gz"], 4709),
    ],
)
def test_public_text(names, count, shared_data, caplog):
    assert len(Corpus(*(shared_data / name for name in names))) == count
    assert not caplog.text
