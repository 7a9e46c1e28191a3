"""Each format as its own writer makes it, the choice of columns, and bytes that are no format at all."""

import csv
import io
import json
import logging
import sys
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.links import LinkFile, read_alignments
from itgtorch.corpus.pairs import Corpus
from itgtorch.errors import InputError

EMPTY = ("", "")
PAIRS = [("the cat sleeps", "die Katze schläft"), ("we are late", "wir sind spät")]
SEEDED = settings(derandomize=True, max_examples=40, deadline=None)


def sentences(*paths, **options):
    return [tuple(map(" ".join, pair)) for pair in Corpus(*paths, **options)]


def table(pairs, header=("en", "de"), encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([header, *pairs])
    return text.getvalue().encode(encoding), 1


def memory(pairs):
    root = ElementTree.Element("tmx")
    body = ElementTree.SubElement(root, "body")
    for pair in pairs:
        unit = ElementTree.SubElement(body, "tu")
        for language, text in zip(("en", "de"), pair, strict=True):
            ElementTree.SubElement(ElementTree.SubElement(unit, "tuv", {"xml:lang": language}), "seg").text = text
    return ElementTree.tostring(root, "utf-16"), 0


def xliff(pairs):
    root = ElementTree.Element("xliff", xmlns="urn:oasis:names:tc:xliff:document:2.0")
    for pair in pairs:
        segment = ElementTree.SubElement(ElementTree.SubElement(root, "unit"), "segment")
        for side, text in zip(("source", "target"), pair, strict=True):
            ElementTree.SubElement(segment, side).text = text
    return ElementTree.tostring(root, "iso-8859-1"), 0


def parquet(pairs):
    pyarrow, stream = pytest.importorskip("pyarrow"), io.BytesIO()
    rows = [{"id": number, "translation": {"en": a, "de": b}} for number, (a, b) in enumerate(pairs)]
    text = pyarrow.string()
    schema = pyarrow.schema({"id": pyarrow.int64(), "translation": pyarrow.struct({"en": text, "de": text})})
    pytest.importorskip("pyarrow.parquet").write_table(pyarrow.Table.from_pylist(rows, schema), stream)
    return stream.getvalue(), 0


WRITERS = {
    "csv": table,
    "semicolons": lambda pairs: table(pairs, encoding="utf-8-sig", delimiter=";"),
    "tsv": lambda pairs: table(pairs, dialect="excel-tab"),
    "quoted tsv": lambda pairs: table(pairs, encoding="utf-16", dialect="excel-tab", quoting=csv.QUOTE_ALL),
    "ids": lambda pairs: table([(n, *pair, "x") for n, pair in enumerate(pairs)], ("id", "English", "German", "note")),
    "array": lambda pairs: (json.dumps([{"en": a, "de": b} for a, b in pairs], indent=1).encode(), 0),
    "one line": lambda pairs: (json.dumps({"data": [{"src": a, "trg": b} for a, b in pairs]}).encode(), 0),
    "json lines": lambda pairs: ("".join(json.dumps({"fi": a, "ja": b}) + "\n" for a, b in pairs).encode(), 0),
    "tmx": memory,
    "xliff": xliff,
    "parquet": parquet,
}
WORDS = st.lists(st.text("xé字,;\"'<&{[1", min_size=1, max_size=3), min_size=0, max_size=3)
SENTENCES = st.builds(lambda words, gap: gap.join(["w", *words]), WORDS, st.sampled_from([" ", " ", "\n"]))


@pytest.mark.parametrize("writer", WRITERS)
@SEEDED
@given(pairs=st.lists(st.tuples(SENTENCES, SENTENCES), min_size=1, max_size=4))
def test_pairs_read_back_from_each_formats_own_writer(tmp_path_factory, writer, pairs):
    path, (contents, headers) = tmp_path_factory.getbasetemp() / "pairs", WRITERS[writer](pairs)
    path.write_bytes(contents)
    assert sentences(path) == [EMPTY] * headers + [tuple(side.replace("\n", " ") for side in pair) for pair in pairs]


PIECES = [
    *'\t\n\n,;"[]{}:<>1 a',
    "|||",
    "0-0",
    "en",
    "de",
    "source",
    "<tmx>",
    "<xliff>",
    "<tu>",
    '{"a":',
    "\t_",
    "1\t",
    "\r",
]
NEARLY_VALID = st.builds(
    lambda contents, start, length, piece: contents[:start] + piece + contents[start + length :],
    st.sampled_from([WRITERS[name](PAIRS)[0] for name in WRITERS if name != "parquet"]),
    st.integers(0, 150),
    st.integers(0, 9),
    st.binary(max_size=2),
)


@settings(derandomize=True, max_examples=600, deadline=None)
@given(
    st.one_of(
        st.binary().map(b"PAR1".__add__),
        st.binary(),
        NEARLY_VALID,
        st.lists(st.sampled_from(PIECES)).map(lambda p: "".join(p).encode()),
    )
)
def test_any_bytes_give_pairs_or_one_clear_error(tmp_path_factory, contents):
    (path := tmp_path_factory.getbasetemp() / "bytes").write_bytes(contents)
    for read in (sentences, lambda path: sentences(path, path), read_alignments):
        try:
            assert isinstance(read(path), list)
        except InputError as error:
            assert ("bytes" in str(error) or "encoding" in str(error)) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("", "{n}\t{a}\t90{n}\t{b}"),
        ("", "{a}\t{b}\tCC-BY 2.0 (France) Attribution: tatoeba.org #{n}"),
        ("", "{n}\teng\t{a}\tdeu\t{b}"),
        ("", "{a},{b}"),
        ("", "{n}\t{a} ||| {b}"),
        ("", "doc_{n} ||| {a} ||| {b}"),
        ("english\ttranslation\tsource\n", "{a}\t{b}\tnews"),
        ("source\ttext\ttranslation\n", "Europarl v7\t{a}\t{b}"),
        ("Target (de);Source (en);Status\n", "{b};{a};needs review"),
        ("Export of 3 May\n\nen\tde\n", "{a}\t{b}"),
        ("sep=;\nGlossary;;\nNr;Vorlage;Ziel\n", "{n};{a};{b}"),
        ("sep=;\n", "{a};{b}"),
        ("Exported:,2024-05-03\ntext_en,text_de\n", "{a},{b}"),
        ("", '{{"source": "web crawl", "src": "{a}", "tgt": "{b}"}}'),
        ("", '{{"source": "news", "translation": {{"en": "{a}", "de": "{b}"}}}}'),
        ("", '{{"id": "x{n}", "sentence_eng_Latn": "{a}", "sentence_deu_Latn": "{b}"}}'),
        ("", '["{a}", "{b}"]'),
    ],
)
def test_the_sentences_are_found_among_other_columns(top, row, write):
    rows = "".join(row.format(n=n, a=a, b=b) + "\n" for n, (a, b) in enumerate(PAIRS))
    assert sentences(write(top + rows)) == [EMPTY] * top.count("\n") + PAIRS


def test_a_choice_is_reported_or_asked_for(write, caplog):
    caplog.set_level(logging.INFO)
    len(Corpus(write("id\ten\tde\n1\ta b\tc d\n")))
    assert 'the source is column "en" and the target is "de"' in caplog.text
    for text in ("en,de,fr\na b,c d,e f\n", '{"en": "a b", "de": "c d", "fr": "e f"}'):
        with pytest.raises(InputError, match='"en", "de", "fr" with --columns SOURCE TARGET'):
            Corpus(write(text))
        assert (
            sentences(write(text), columns=["FR", 1])[-1]
            == sentences(write(text), columns=["3", "en"])[-1]
            == ("e f", "a b")
        )
    with pytest.raises(InputError, match="no key 'it'; it has"):
        Corpus(write(text), columns=["en", "it"])


def test_the_first_line_fixes_the_direction(write):
    assert sentences(write('{"translation": {"en": "a", "de": "b"}}\n{"translation": {"de": "d", "en": "c"}}')) == [
        ("a", "b"),
        ("c", "d"),
    ]


@pytest.mark.parametrize(
    "text", ['"Yes, we do."\tx\nHe said "no".\ty\n', '" a , b "\tx\nc\ty\n', 'a\t" b\nc "\td\n', '"Go."\tx\nb\ty\n']
)
def test_quotation_marks_that_no_spreadsheet_wrote_stay(text, write):
    assert sentences(write(text)) == [tuple(line.split("\t")) for line in text.splitlines()]


def test_prose_with_commas_is_no_table(write):
    with pytest.raises(InputError, match=r"line 1: no '\|\|\|'"):
        sentences(write("Yes, we have time.\nNo, we have not.\n"))


@pytest.mark.parametrize(("number", "lines"), [("{}\t", 2), ("     {}\t", 2), ("{}. ", 12), ("{} ", 12)])
def test_line_numbers_are_not_words(number, lines, write):
    source, target = (
        write("".join(f"{number.format(n + 1)}{text}\n" for n in range(lines)), text) for text in ("3 a", "b")
    )
    assert sentences(source, target) == [("3 a", "b")] * lines
    gold = write("".join(f"{number.format(n)}0-0 1p0\n" for n in range(lines)))
    assert list(map(str, read_alignments(gold))) == ["0-0 1p0"] * lines


@pytest.mark.parametrize("starts", [(1990, 1991, 1992), (1, 2, 3), (3, 1, 2)])
def test_a_sentence_that_starts_with_a_number_keeps_it(starts, write):
    expected = [(f"{n} cats", f"{n} Katzen") for n in starts]
    assert sentences(*(write("\n".join(side), side[0]) for side in zip(*expected, strict=True))) == expected
    assert sentences(write("\n".join(map(" ||| ".join, expected)))) == expected


def test_numbers_that_part_ways_are_an_error(write):
    with pytest.raises(InputError, match="line 2: sentence 3 stands beside sentence 2"):
        sentences(write("1\ta\n2\tb\n", "source"), write("1\tc\n3\td\n"))


def test_naacl_links_from_zero_or_to_the_null_word(write, caplog):
    assert list(map(str, read_alignments(write("1 0 0 S\n1 1 2 P\n")))) == ["0-0 1p2"]
    text = Corpus(write("a b ||| c d\n" * 3, "text"))
    assert set(map(str, read_alignments(write("1 0 1\n1 1 0\n2 0 1\n2 1 0\n3 0 1\n3 1 0\n"), text))) == {"0-1 1-0"}
    assert list(map(str, read_alignments(write("1 0 1\n1 2 2\n"), text))) == ["1-1", "", ""] and not caplog.text
    assert list(map(str, read_alignments(write("1 0 1\n1 2 2\n")))) == ["1-1"] and "--links-base 0" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        '{"src_words": ["a", "b"], "tgt_words": ["c"], "alignment": [[1, 0], [0, 0]]}',
        '[{"en": "a b", "de": "c", "gold_links": "0-0 1-0"}]',
        "id,en,de,alignment\n7,a b,c,0-0 1-0\n",
        "7\ta b\tc\t0-0 1-0\n",
    ],
)
def test_gold_comes_with_its_text_in_any_of_them(text, write):
    gold = read_gold(write(text))[-1]
    assert (str(gold), *gold.pair) == ("0-0 1-0", ["a", "b"], ["c"])
    assert LinkFile(write(text)).count() == len(read_gold(write(text)))


def test_a_memory_has_languages_and_inline_codes(write):
    units = """<tu><tuv xml:lang="de-DE"><seg>a<ph>&lt;br/></ph>b</seg></tuv>
        <tuv xml:lang="EN"><seg>x <bpt>&lt;b></bpt>y<ept>
        &lt;/b></ept> <hi>z</hi></seg></tuv></tu><tu><tuv xml:lang="en"><seg>alone</seg></tuv>{}</tu>"""
    text = '<!DOCTYPE tmx SYSTEM "tmx14.dtd"><tmx><header srclang="en"/><body>' + units + "</body></tmx>"
    assert sentences(write(text.format(""))) == [("x y z", "a b"), ("alone", "")]
    three = write(text.format('<tuv lang="fr"><seg>seul</seg></tuv>'))
    with pytest.raises(InputError, match="languages en, de, fr; choose two with --columns"):
        Corpus(three)
    assert sentences(three, columns=["fr", "en"])[1] == ("seul", "alone")


def test_xliff_passes_over_suggestions_and_can_be_turned(write):
    unit = "<trans-unit><source>a <g>b</g></source><alt-trans><target>no</target></alt-trans>"
    unit += "<target>c<x/></target></trans-unit>"
    path = write(f'<xliff><file source-language="en" target-language="de-AT">{unit}</file></xliff>')
    assert sentences(path) == [("a b", "c")] and sentences(path, columns=["de", "en"]) == [("c", "a b")]


@pytest.mark.parametrize("entity", ['<!ENTITY e "boom">', '<!ENTITY e SYSTEM "secret.txt">'])
def test_entities_are_refused(entity, write):
    with pytest.raises(InputError, match="line 1: it declares the entity e"):
        sentences(write(f"<!DOCTYPE xliff [{entity}]><xliff><segment><source>&e;</source></segment></xliff>"))


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "table").write_bytes(parquet(PAIRS)[0])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"itgtorch\[parquet\]"):
        Corpus(tmp_path / "table")


def test_conllu_gives_syntactic_words_with_their_tags(write):
    rows = [("1-2", "zum", "_"), ("1", "zu", "ADP"), ("2", "dem", "DET"), ("2.1", "ging", "VERB"), ("3", "Bad", "NOUN")]
    source = write(
        "# text = zum Bad\n" + "".join(f"{n}\t{word}\t_\t{tag}" + "\t_" * 6 + "\n" for n, word, tag in rows), "de"
    )
    (pair,) = Corpus(source, write("to the bath\n"))
    assert (pair.source, pair.source_tags, pair.target_tags) == (["zu", "dem", "Bad"], ["ADP", "DET", "NOUN"], None)
    with pytest.raises(InputError, match="CoNLL-U, which holds one language"):
        Corpus(source)


def test_the_shared_cases(shared_data):
    cases = shared_data.parent / "cases"
    expected = sentences(cases / "language-keys.jsonl")
    for name in (
        "attribution-column.tsv",
        "id-text-id-text.tsv",
        "json-array.json",
        "memory.tmx",
        "memory.xlf",
        "table.parquet",
    ):
        assert sentences(cases / name) == expected
    for name in ("spreadsheet.csv", "line-break-in-cell.tsv"):
        assert sentences(cases / name)[-4:] == expected
    assert sentences(cases / "words.en.conllu", cases / "words.de.conllu") == expected
    plain = sentences(cases / "plain.en", cases / "plain.de")
    assert (
        sentences(cases / "numbered.en", cases / "numbered.de")
        == sentences(cases / "source-key-is-provenance.jsonl")
        == plain
    )
    assert (
        sentences(cases / "source-column-is-provenance.tsv")
        == sentences(cases / "header-id-en-de.tsv")
        == [EMPTY, plain[0]]
    )
    assert sentences(cases / "excel-quoted-comma.tsv")[1] == expected[2]
    assert read_alignments(cases / "zero-based-naacl.wa") == read_alignments(cases / "diagonal.links")


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("header", [[], [["id", "en", "de", ""]]])
def test_a_last_column_may_be_mostly_empty(separator, header, write):
    pairs = [(f"The house number {n}.", f"Das Haus Nummer {n}.") for n in range(5)]
    rows = [*header, *([str(n), *pair, "checked twice" * (n == 2)] for n, pair in enumerate(pairs))]
    text = "".join(separator.join(row) + "\n" for row in rows)
    assert sentences(write(text)) == sentences(write(text), columns=[2, 3]) == [EMPTY] * len(header) + pairs
    assert [target for _, target in sentences(write(text), columns=[2, 4])][-4:] == ["", "checked twice", "", ""]
    with pytest.raises(InputError, match=r"4 \w+ separators where 3 is expected"):
        sentences(
            write(
                text
                + separator.join(
                    [
                        "5",
                        "A stray",
                        "separator.",
                        "Ein Satz.",
                        "",
                    ]
                )
                + "x\n"
            )
        )


def test_an_object_on_one_line_is_parsed_once(write, monkeypatch):
    path, parse, calls = (
        write(json.dumps({"data": [{"en": a, "de": b} for a, b in PAIRS]})),
        json.JSONDecoder.raw_decode,
        [],
    )
    monkeypatch.setattr(
        json.JSONDecoder, "raw_decode", lambda *given, **named: calls.append(1) or parse(*given, **named)
    )
    assert sentences(path) == PAIRS and len(calls) == 1
