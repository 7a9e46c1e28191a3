"""`project` on localisation and annotation files."""
# ruff: noqa: E501

import json
from pathlib import Path

import pytest

XLIFF_1 = """<?xml version="1.0" encoding="{encoding}"?>\r
<!-- kept --><xliff version='1.2' xmlns="urn:oasis:names:tc:xliff:document:1.2"><file><body>\r
<trans-unit id="1"><source>Café in <g id="1">Berlin</g> &amp; Paris</source><target a='>'>Café in {0}Berlin{1} &#38; Paris</target>
  <alt-trans><source>a <x id="9"/></source><target>b</target></alt-trans></trans-unit>
<trans-unit id="2"><source>Anna <x id="1"/></source><target/></trans-unit>
<trans-unit id="3"><source>in &lt;b>Paris&lt;/b></source><target><![CDATA[in {2}Paris{3}]]></target></trans-unit>
<trans-unit id="4"><source/><seg-source><mrk mtype="seg" mid="1">Hotel <g id="1">Adlon</g></mrk></seg-source>
<target><mrk mtype="seg" mid="1">Hotel {0}Adlon{1}</mrk></target></trans-unit>
</body></file></xliff>"""
XLIFF_2 = """<xliff version="2.0" srcLang="en" trgLang="de"><file><unit id="1"><segment>
<source>Anna in <pc id="1">Berlin</pc>: <ph id="2"/></source><target>Anna in {0}Berlin{1}:{2}</target></segment></unit></file></xliff>"""
TMX = """<tmx version="1.4"><header srclang="en"/><body><tu>
<tuv xml:lang="de"><seg>Anna in {0}Berlin{1}</seg></tuv>
<tuv xml:lang="en"><seg>Anna in <bpt i="1" x="1">&lt;b></bpt>Berlin<ept i="1">&lt;/b></ept></seg></tuv></tu></body></tmx>"""
PO = """# A comment
msgid ""
msgstr ""
"Content-Type: text/plain; charset={encoding}\\n"

#: a.c:1
msgctxt "menu"
msgid "Café in <b>Berlin</b>: %s\\n"
msgstr "Café in {0}Berlin{1}:{2}\\n"

msgid "usage: <file>"
msgstr ""
"Aufruf: "
"<Datei>"

#, fuzzy
msgid "%d in Paris"
msgstr "in Rom"

msgid "%d file"
msgid_plural "%d files"
msgstr[0] "eine Datei"
msgstr[1] "%d Dateien"

#~ msgid "old %s"
#~ msgstr "alt"
"""


@pytest.mark.parametrize(
    ("template", "tags", "encoding"),
    [
        (XLIFF_1, ['<g id="1">', "</g>", "<b>", "</b>"], "UTF-8"),
        (XLIFF_1, ['<g id="1">', "</g>", "<b>", "</b>"], "UTF-16"),
        (XLIFF_2, ['<pc id="1">', "</pc>", ' <ph id="2"/>'], "UTF-8"),
        (TMX, ['<bpt i="1" x="1">&lt;b></bpt>', '<ept i="1">&lt;/b></ept>'], "UTF-8"),
        (PO, ["<b>", "</b>", " %s"], "UTF-8"),
        (PO, ["<b>", "</b>", " %s"], "ISO-8859-1"),
    ],
    ids=["xliff 1.2", "utf-16", "xliff 2", "tmx", "po", "po in latin-1"],
)
def test_a_localisation_file_comes_back_with_its_tags_and_all_else_as_it_was(command, template, tags, encoding):
    bare, tagged = (template.format(*own, encoding=encoding).encode(encoding) for own in ([""] * 4, tags))
    command("project file -o once", file=bare)
    assert Path("once").read_bytes() == tagged and "lacks %s" not in command.errors
    command("project once -o twice")
    assert Path("twice").read_bytes() == tagged and "nothing was carried over" in command.errors


SOURCE, TARGET, LINKS = "the hotel in Berlin", "das neue Hotel in Berlin", "1-2 2-3 3-4\n"


def spans(text, start, lost):
    """A record of each tool, with Berlin at `start`, and with `lost` also "the", which has no counterpart."""
    both = [(1, start, start + 6), *[(2, 0, 3)] * lost]
    relations = [{"from_id": 1, "to_id": 2, "type": "relation"}] * lost
    values = [{"start": a, "end": b, "text": text[a:b], "labels": ["L"]} for _, a, b in both]
    results = [{"id": k, "value": value} for k, value in enumerate(values, 1)]
    answers = [{"answer_start": start, "text": "Berlin"}]
    return [
        {"id": 1, "text": text, "label": [[a, b, "L"] for _, a, b in both]},
        {
            "text": text,
            "entities": [{"id": k, "start_offset": a, "end_offset": b} for k, a, b in both],
            "relations": relations,
        },
        [{"data": {"story": text}, "annotations": [{"result": [*relations, *results]}]}],
        [{"text": text, "label": values}],
        {
            "version": "1",
            "data": [{"paragraphs": [{"context": text, "qas": [{"answers": answers}, {"answers": answers}]}]}],
        },
        {"context": text, "answers": {"text": ["Berlin"], "answer_start": [start]}},
    ]


@pytest.mark.parametrize(
    ("source", "expected"), list(zip(spans(SOURCE, 13, True), spans(TARGET, 18, False), strict=True))
)
def test_annotations_are_answered_in_their_own_form(command, source, expected):
    assert json.loads(command("project s t --links l", s=json.dumps(source), t=TARGET, l=LINKS)) == expected
    assert json.loads(command("project s t --links l", t=json.dumps(expected, indent=1))) == expected


def test_no_offset_into_the_source_survives(command):
    span = {"start": 13, "end": 19, "token_start": 3, "token_end": 3}
    record = {"text": SOURCE, "spans": [span], "tokens": [{"start": 0, "end": 3}], "word_offsets": [0, 4, 10, 13]}
    found = json.loads(command("project s t --links l", s=json.dumps(record), t=TARGET, l=LINKS))
    assert found["spans"][0].pop("confidence") and found == {"text": TARGET, "spans": [{"start": 18, "end": 24}]}
    assert "token_end, token_start, word_offsets, tokens" in command.errors


def test_squads_questions_come_from_the_target(command):
    def squad(text, question):
        qas = [{"id": "q", "question": question, "answers": [{"answer_start": 13, "text": "Berlin"}]}]
        return json.dumps({"data": [{"paragraphs": [{"context": text, "qas": qas}]}]})

    found = json.loads(command("project s t", s=squad(SOURCE, "Where?"), t=squad(TARGET, "Wo?")))
    assert found == json.loads(squad(TARGET, "Wo?").replace("13", "18"))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["O", "B-F", "I-F", "B-L"], ["O", "O", "B-F", "I-F", "B-L"]),
        (["o", "b_f", "e_f", "s_l"], ["o", "o", "b_f", "e_f", "s_l"]),
        (["O", "B-F", "L-F", "U-L"], ["O", "O", "B-F", "L-F", "U-L"]),
        ([0, 1, 2, 5], [0, 0, 1, 2, 5]),
        ([0, 4, 4, 2], [0, 0, 4, 4, 2]),
    ],
)
def test_labels_keep_their_scheme_and_their_column(command, labels, expected):
    record = {"id": "7", "tokens": SOURCE.split(), "pos_tags": [1, 2, 3, 4], "ner_tags": labels}
    found = json.loads(command("project s t --links l", s=json.dumps(record), t=TARGET, l=LINKS))
    assert found == {"id": "7", "tokens": TARGET.split(), "ner_tags": expected} and "pos_tags" in command.errors
    for layout in ("{1}\t{2}", "{2}\t{1}", "{0}\t{1}\t{2}\t_\t_") if isinstance(labels[0], str) else ():
        ours, theirs = (
            "".join(layout.format(k, *row) + "\n" for k, row in enumerate(zip(text.split(), own, strict=True), 1))
            + "\n"
            for text, own in ((SOURCE, labels), (TARGET, expected))
        )
        assert (
            command("project s t --links l", s=ours, t=TARGET) == theirs == command("project s t --links l", t=theirs)
        )


@pytest.mark.parametrize(
    ("line", "source", "message"),
    [
        ("project s t", '{"sentence_1": "a", "n": 2}', "s, line 1: expected an object with a string"),
        ("project s t", '{"tokens": ["a"], "ner_tags": ["B-X", "O"]}', "s, line 1: 2 labels for 1 tokens"),
        ("project s t", '{"tokens": ["a"], "ner_tags": ["NOUN"]}', "'NOUN' is not a label"),
        ("project s t", '{"text": "a", "entities": [{"start": "0", "end": 1}]}', "line 1: a span needs whole numbers"),
        ("project s t", '{"text": "a"', "s, line 1: not valid JSON"),
        ("project s t", "a\tDET\nb\tNOUN\n\nc\tNOUN\n", "no column of labels"),
        ("project s", "a <b>b</b>", "give its translation as TARGET"),
        ("project s t", XLIFF_2, "give it alone"),
        ("project s", 'msgid "a %s"\nmsgstr ""\n', "no translated segment"),
        ("project s", 'msgid "a"\nmsgstr "b"\nwhat\n', "s, line 3: not valid PO"),
    ],
)
def test_what_is_not_understood_is_an_error(command, line, source, message):
    assert command(line, 1, s=source, t="x\n") == "" and message in command.errors
