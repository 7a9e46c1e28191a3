"""`project` changes only what it was asked to carry."""

import json
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import pytest

from itgtorch.corpus.pairs import Corpus

HEADER = 'msgid ""\nmsgstr "Content-Type: text/plain; charset=UTF-8\\n"\n\n'


@pytest.mark.parametrize(
    ("entry", "report"),
    [
        (
            'msgid "%d cat in %s"\nmsgid_plural "%d cats in %s"\nmsgstr[0] "Eine Katze in %s"',
            "line 6: the translation lacks %d",
        ),
        (
            'msgid "%d cat"\nmsgid_plural "%d cats"\nmsgstr[0] "Katze"\nmsgstr[1] "Katzen"',
            "line 7: the translation lacks %d",
        ),
        ('msgid "on %m/%d at %I:%M %p"\nmsgstr "am %d.%m. um %H:%M"', "lacks %p"),
        ('msgid "%X %p"\nmsgstr "%X"', "lacks %p"),
        ('msgid "Anna in %s"\nmsgstr "Anna in % s"', "lacks %s"),
        ('msgid "%s in %s"\nmsgstr "in %2$s"', "lacks %s"),
        ('msgid "%s and %d and %u"\nmsgstr "%d und %s"', "lacks %u"),
        ('msgid "{name} in {city}"\nmsgstr "{Name} hier"', "lacks {name} {city} and adds {Name}"),
        ('msgid "run $SHELL now"\nmsgstr "starte ${SHELL}"', "lacks $SHELL"),
        ('msgid "{n, plural, one {{n} cat} other {{n} cats}}"\nmsgstr "{n, plural, other {{n} Katzen}}"', "lacks {n}"),
        ('#, no-c-format\nmsgid "Anna %s"\nmsgstr "Anna"', "lacks %s"),
        ('msgid "use `add` *now*"\nmsgstr "nimm add jetzt"', "lacks ` *"),
        ('msgid "Anna\\a"\nmsgstr "Anna\\033[0m"', "lacks \\x07 and adds \\x1b"),
        ('msgid "Anna in $PATH: %1"\nmsgstr "$PATH에서 Anna%1개"', "have all the tags"),
        ('msgid "mv <source> {...}"\nmsgstr "mv <Quelle> {…}"', "has no tags"),
    ],
)
def test_a_translators_choice_is_reported_and_left(command, entry, report):
    text = f"{HEADER}{entry}\n"
    assert command("project de.po", **{"de.po": text}) == text and report in command.errors


def test_a_plural_in_xliff_is_left_too(command):
    unit = '<trans-unit id="{}"><source>%d cat in <x id="1"/></source><target>Eine Katze</target></trans-unit>'
    group = f'<group restype="x-gettext-plurals">{unit.format("a[0]")}</group>'
    text = f"<xliff><file><body>{group}\n{unit.format('/cats:dict/one:dict/:string')}</body></file></xliff>"
    assert command("project file", file=text) == text and "file, line 2: the translation lacks" in command.errors


def test_lines_keep_their_own_format_and_quotation_marks(command):
    target = "um %H:%M\nnimm „add“\n"
    assert command("project s t", s="at %I:%M %p\nuse `add`\n", t=target) == target
    assert "s, line 1: " in command.errors and "s, line 2: " in command.errors


XLIFF = "<xliff><file><body><trans-unit><source>{}</source><target>{}</target></trans-unit></body></file></xliff>"


@pytest.mark.parametrize(
    "template",
    [
        HEADER + 'msgid "a <b>b</b> c\\a"\nmsgstr ""\n"\\303\\204 "\n  "[B] \\x43\\a\\033 \\\\a \\"x\\""\n',
        HEADER.replace("\n", "\r\n") + 'msgid "a <b>b</b> c"\r\nmsgstr "A [B]"\r\n" C"\r\n',
        XLIFF.format("a <b>b</b> c", "&#196; [B]<![CDATA[ C&]]>"),
        XLIFF.format("a &lt;b>b&lt;/b> c", "&quot;&#196; &(B)&\r\nC &gt; &apos;"),
        XLIFF.format("<![CDATA[a <b>b</b> c]]>", "&#196; <![CDATA[[B] C]]><!-- note -->"),
    ],
    ids=range(5),
)
def test_escapes_entities_and_wrapping_stay_as_written(command, template):
    bare = template.replace("[B]", "B").replace("&(B)&", "B")
    command("project file --links l -o out", file=bare, l="0-0 1-1 2-2\n")
    tagged = template.replace("[B]", "<b>B</b>").replace("&(B)&", "&lt;b&gt;B&lt;/b&gt;")
    assert Path("out").read_bytes() == tagged.encode()


def test_a_tag_inside_cdata_stays_an_element(command):
    found = command("project file --links l", file=XLIFF.format("a <g>b</g>", "<![CDATA[A& B]]>"), l="0-0 1-1\n")
    assert "<![CDATA[A& ]]><g><![CDATA[B]]></g>" in found


def test_a_catalogues_escapes_are_read_as_gettext_reads_them(tmp_path):
    (tmp_path / "po").write_text('msgid "\\101\\a \\\\a"\nmsgstr "\\303\\244\\x42\\042"\n')
    assert list(Corpus(tmp_path / "po").records()) == [{"source": "A\a \\a", "target": 'äB"'}]


def test_a_tag_that_would_reorder_the_arguments_is_not_placed(command):
    entry = '#, c-format\nmsgid "%d <a href=\\"%s\\">b</a>"\nmsgstr "{}"\n'
    assert '"%d <a href=\\"%s\\">B</a>"' in command("project f --links l", f=HEADER + entry.format("%d B"), l="0-0 1-1")
    Path("out.po").write_text(command("project f --links l"))
    if shutil.which("msgfmt"):
        subprocess.run(["msgfmt", "--check-format", "-o", "out.mo", "out.po"], check=True)
    text = HEADER + entry.format("B %d")
    assert command("project f --links l", f=text, l="0-1 1-0") == text and "format string" in command.errors


SOURCE, TARGET, LINKS = "the hotel in Berlin", "das neue Hotel in Berlin", "1-2 2-3 3-4\n"
UNKNOWN = {
    "meta": {"start": 4, "end": 9, "page": [[1, 2]], "spans": [[4, 9]]},
    "start": 1.5,
    "position": 3,
    "num_tokens": 4,
    "words": 4,
    "box": [[4, 9]],
    "clips": [{"start": 4, "end": 900}],
    "authors": ["a", "b", "c", "d"],
}


def projected(command, source, target=TARGET, links=LINKS):
    return json.loads(command("project s t --links l", s=json.dumps(source), t=target, l=links))


def test_an_unknown_field_is_copied_as_it_is(command):
    def record(text, start):
        span = {"start": start, "end": start + 6, "text": "Berlin", "position": 2, "meta": {"start": 0, "end": 3}}
        return {"text": text, "mine": [span], "annotations": [{"result": [{"value": span}], "ranges": [[4, 9]]}]}

    assert projected(command, record(SOURCE, 13) | UNKNOWN) == record(TARGET, 18) | UNKNOWN
    assert "copied as they are: clips" in command.errors
    words = {"tokens": SOURCE.split(), "ner_tags": ["O", "O", "O", "B-L"], "context": "a review"} | UNKNOWN
    assert projected(command, words) == words | {"tokens": TARGET.split(), "ner_tags": ["O"] * 4 + ["B-L"]}


def test_a_list_that_follows_the_words_of_every_sentence_is_left_out(command):
    records = [{"tokens": ["a"] * n, "ner_tags": ["O"] * n, "mine": [1] * n, "two": [1, 2]} for n in (2, 3)]
    found = projected(command, records, "x\ny\n", "0-0\n0-0\n")
    assert [list(each) for each in found] == [["tokens", "ner_tags", "two"]] * 2 and "left out: mine" in command.errors


def test_other_columns_of_answers_stay(command):
    def record(text, start):
        answers = {"text": ["Berlin"], "answer_start": [start], "answer_end": [start + 6], "by": ["x"], "note": "n"}
        return {"context": text, "answers": answers}

    assert projected(command, record(SOURCE, 13)) == record(TARGET, 18)


@pytest.mark.parametrize("wrap", [lambda each: each, lambda each: [each], lambda each: {"annotations": [each]}])
def test_spacys_training_format_is_answered_in_its_own_form(command, wrap):
    source, expected = (
        wrap([text, {"entities": [[start, start + 6, "LOC"]], "cats": {"A": 1}}])
        for text, start in ((SOURCE, 13), (TARGET, 18))
    )
    assert projected(command, source) == expected == projected(command, source, json.dumps(expected))


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ([1, 2], [2, 1], ["de 1", "de 0"]),
        ([1, 2], ["2", "1"], ["de 1", "de 0"]),
        ([1, 2], [2, 3], ["en 1", "de 0"]),
        ([7, 7], [7, 7], ["de 0", "de 1"]),
        (["a", "b"], ["x", "y"], ["de 0", "de 1"]),
    ],
)
def test_each_answer_keeps_its_question(command, ours, theirs, expected):
    def squad(text, ids, name, first):
        qas = [{"id": id, "question": f"{name} {k}", "answers": []} for k, id in enumerate(ids, first)]
        return {"data": [{"paragraphs": [{"context": text, "qas": qas}]}]}

    found = projected(command, squad(SOURCE, ours, "en", 1), json.dumps(squad(TARGET, theirs, "de", 0)))
    assert [each["question"] for each in found["data"][0]["paragraphs"][0]["qas"]] == expected


def test_records_in_another_order_are_matched_by_their_ids(command):
    target = json.dumps([{"id": 2, "text": "B"}, {"id": 1, "text": "A"}])
    found = projected(command, [{"id": 1, "text": "a"}, {"id": 2, "text": "b"}], target, "0-0\n0-0\n")
    assert found == [{"id": 1, "text": "A"}, {"id": 2, "text": "B"}]


@pytest.mark.parametrize("links", ["", " --links l"])
def test_a_long_pair_is_left_unaligned_without_a_matrix(command, links):
    words = "a " * 6000
    command(f"project s t{links}", s="a <b>b</b>", t="a b", l="0-0 1-1\n")  # so that no import is measured
    tracemalloc.start()
    try:
        found = command(
            f"project s t{links}", s=f"<p>{words}<b>b</b> %s c</p>\nx\n", t=f"{words}c\nx\n", l="0-0\n0-0\n"
        )
        assert found == f"<p>{words}c<b></b> %s</p>\nx\n" and "s, line 1 is left unaligned" in command.errors
        record = {"text": words, "label": [[0, 1, "X"]]}
        found = command(f"project s t{links}", s=json.dumps(record), t=words, l="0-0\n")
        assert json.loads(found)["label"] == [] and "1 of 1 spans have no counterpart" in command.errors
        assert tracemalloc.get_traced_memory()[1] < 6000 * 6000
    finally:
        tracemalloc.stop()


def test_the_answers_name_must_fit_its_form(command):
    command("project s -o out.tmx", 1, s=HEADER + 'msgid "a"\nmsgstr "b"\n')
    assert "format of this output is po" in command.errors
    command("project s t -o out.jsonl", 1, s='[{"text": "a"}]', t="b")
    assert "format of this output is json" in command.errors
