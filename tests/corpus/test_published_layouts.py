"""Layouts that other tools write, and that are easy to misread."""

import io
import json
import zipfile

import pytest

from itgtorch import InputError
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.links import read_alignments
from itgtorch.corpus.pairs import Corpus

PAIRS = [("Open", "Öffnen"), ("Save the file", "Die Datei speichern"), ("Close all windows", "Alle Fenster schließen")]
ROWS = [{"en": source, "de": target} for source, target in PAIRS]
COLUMNS = {key: [row[key] for row in ROWS] for key in ("en", "de")}
PO = 'msgid ""\nmsgstr "Language: de\\n"\n' + "".join(f'\nmsgid "{a}"\nmsgstr ""\n"{b}"\n' for a, b in PAIRS)


def tmx(units):
    variants = ("".join(f'<tuv xml:lang="{code}">{text}</tuv>' for code, text in unit) for unit in units)
    return '<tmx><header srclang="en"/><body>\n' + "".join(f"<tu>{each}</tu>\n" for each in variants) + "</body></tmx>"


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name.replace("_", ".")), text)
    return data.getvalue()


def marks(texts):
    return "".join(f'<mrk mtype="seg" mid="{mid}">{text}</mrk>' for mid, text in texts)


SEGMENTS = marks(enumerate(COLUMNS["en"])), marks(reversed(list(enumerate(COLUMNS["de"]))))
LAYOUTS = {
    "columns": json.dumps(COLUMNS),
    "pandas columns": json.dumps({key: dict(enumerate(cells)) for key, cells in COLUMNS.items()}, indent=1),
    "pandas split": json.dumps({"columns": ["en", "de"], "index": [0, 1, 2], "data": PAIRS}),
    "pandas index": json.dumps(dict(enumerate(ROWS))),
    "wrapped": json.dumps({"version": "1.0", "name": "my set", "data": ROWS}),
    "wrapped twice": json.dumps({"source": "en", "target": "de", "set": {"rows": ROWS}}, indent=1),
    "indented lines": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "splits": json.dumps({"train": ROWS[:1], "test": ROWS[1:]}),
    "segments": "<xliff><trans-unit><seg-source>{}</seg-source><target>{}</target></trans-unit></xliff>".format(
        *SEGMENTS
    ),
    "no seg": tmx(row.items() for row in ROWS),
    "two scripts": tmx(
        [("en", a), *[("de-DE", b), ("de-CH", "x")][:: -1 if k else 1]] for k, (a, b) in enumerate(PAIRS)
    ),
    "po": PO,
    "zip": zipped(README="Read me.", de_po=PO),
    "csv without a header": "".join(f"{a},{b}\r\n" for a, b in PAIRS),
    "csv with a key": "key,en,de,comment\n" + "".join(f"btn.{a[:4]},{a},{b},shown in {a}\n" for a, b in PAIRS),
    "carriage returns": "\r".join(map(" ||| ".join, PAIRS)) + "\n",
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def texts(*paths, **options):
    return [tuple(map(" ".join, pair)) for pair in Corpus(*paths, **options) if any(pair)]


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_pairs(file, name):
    assert texts(file(LAYOUTS[name])) == PAIRS


def test_one_object_with_lists_of_words_or_of_entities_is_one_pair(file):
    for more in ({}, {"entities": [{"text": "a", "label": "X"}]}):
        assert texts(file(json.dumps({"source": ["a", "b"], "target": ["c", "d"]} | more))) == [("a b", "c d")]


def test_codes_part_words_and_deleted_text_is_gone(file):
    target = '<mrk mtype="x-sdl-deleted">alt</mrk><mrk mtype="x-sdl-added">neu</mrk>'
    unit = (
        f"<trans-unit><source>One.<ph>&lt;br/></ph>Two<x/><x/>three<x/>.</source><target>{target}</target></trans-unit>"
    )
    assert texts(file(f"<xliff>{unit}</xliff>")) == [("One. Two three.", "neu")]


@pytest.mark.parametrize("character", ["&#xB;", "&#27;", "\x0b"])
def test_a_control_character_costs_only_its_unit(file, character):
    path = file(
        tmx(
            [("en", f"<seg>{a}</seg>"), ("de", f"<seg>{b}{character * (k == 1)}</seg>")]
            for k, (a, b) in enumerate(PAIRS)
        )
    )
    assert texts(path, skip_bad_lines=True) == PAIRS[::2]
    with pytest.raises(InputError, match="line 3: not valid XML"):
        texts(path)


def test_plurals_and_fuzzy_translations(file):
    plural = 'msgid "file"\nmsgid_plural "files"\nmsgstr[0] "Datei"\nmsgstr[1] "Dateien"\n'
    path = file(f'{plural}\n#, fuzzy\nmsgid "a"\nmsgstr "b"\n\n#~ msgid "c"\n#~ msgstr "d"\n')
    assert texts(path) == [("file", "Datei"), ("files", "Dateien"), ("a", "")]
    assert "fuzzy" in Corpus(path).reader.notes[0]


def test_conllu_with_spaces_for_tabs(file):
    rows = "# sent_id = 1\n1  a  a  X  _  _  0  dep  _  _\n2  b  b  X  _  _  0  dep  _  _\n"
    assert texts(file(rows), file(rows.replace("  ", " "), "other")) == [("a b", "a b")]


@pytest.mark.parametrize(
    ("content", "message"),
    [(zipped(a_tmx="", b_tmx=""), "holds 2 files"), (zipped(de_po=PO)[:-30], "damaged"), ("no\nbars\n", "line 1: no")],
)
def test_a_file_in_which_nothing_can_be_read_is_an_error_even_when_skipping(file, content, message):
    with pytest.raises(InputError, match=message):
        texts(file(content), skip_bad_lines=True)


def test_suffixes_and_columns_of_possible_links(file):
    assert str(read_alignments(file("0-0S 1-2S 2-1P\n"))[0]) == "0-0 1-2 2p1"
    for table in ("a b\tc d\t0-0\t1-1\n", "source\ttarget\tpossible\tsure\na b\tc d\t1-1\t0-0\n"):
        assert str(read_gold(file(table))[-1]) == "0-0 1p1"


def test_a_huge_sentence_number_is_refused_at_once(file):
    with pytest.raises(InputError, match="line 2: sentence 999999999"):
        read_alignments(file("1 1 1 S\n999999999 1 1 S\n"))
