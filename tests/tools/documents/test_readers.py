import gzip
import io
import zipfile
import zlib

import pytest

from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.documents.document import Boundary
from itgtorch.tools.documents.readers import limits
from itgtorch.tools.documents.reading import read_document


def read(name, data):
    return read_document(TextFile.of_bytes([data.encode() if isinstance(data, str) else data], name), False, "en")


def zipped(parts):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return stream.getvalue()


def docx(body, notes=""):
    space = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
    return zipped(
        {
            "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types"/>',
            "word/document.xml": f"<w:document {space}><w:body>{body}</w:body></w:document>",
            "word/footnotes.xml": f"<w:footnotes {space}>{notes}</w:footnotes>",
        }
    )


def run(text):
    return f'<w:r><w:t xml:space="preserve">{text}</w:t></w:r>'


def pdf(*pages, turn="1 0 0 1 0 0", drawing=""):
    """Each page lists (x, y, font size, text), in Courier, with @ for 書. The size is set by the matrix, as in Word."""
    shared = "/MediaBox[0 0 800 800]/Resources<</Font<</F 3 0 R>>>>"
    kids = " ".join(f"{4 + 2 * k} 0 R" for k in range(len(pages)))
    objects = [
        b"<</Type/Catalog/Pages 2 0 R>>",
        f"<</Type/Pages/Kids[{kids}]/Count {len(pages)}{shared}>>".encode(),
        b"<</Type/Font/Subtype/Type1/BaseFont/Courier/Encoding<</BaseEncoding/WinAnsiEncoding/Differences[64/uni66F8]>>>>",
    ]
    for page in pages:
        text = "".join(f"BT /F 1 Tf {size} 0 0 {size} {x} {y} Tm ({text}) Tj ET\n" for x, y, size, text in page)
        stream = zlib.compress(f"{turn} cm {drawing} {text}".encode("cp1252"))
        objects.append(b"<</Type/Page/Parent 2 0 R/Contents %d 0 R>>" % (len(objects) + 2))
        objects.append(b"<</Filter/FlateDecode/Length %d>>\nstream\n%s\nendstream" % (len(stream), stream))
    body = b"".join(b"%d 0 obj\n%s\nendobj\n" % each for each in enumerate(objects, 1))
    return b"%PDF-1.4\n" + body + b"trailer\n<</Root 1 0 R>>\n%%EOF"


PAGE = """<!DOCTYPE html><html><head>{}<title>Café</title><style>p {{ }}</style><script>let a = "<p>No";</script></head>
<body><!-- no --><h1>Fans</h1><P>The <b>fa</b>n is
 on &amp; 1 &lt; 2. It<span hidden>no</span> “hums”<br>softly.<p style="display: none">No.</p>
<ul><li>One<ul><li>Two</ul><li>Three</ul><table><tr><td>Left<td>Right</table><pre>a = 1
b = 2</pre>Oslo<br>Norway</body></html><p>Last"""
UNITS = "Café|Fans|The fan is on & 1 < 2.|It “hums” softly.|One|Two|Three|Left|Right|a = 1|b = 2|Oslo|Norway|Last"
DECLARED = PAGE.format('<meta http-equiv="Content-Type" content="text/html; charset=iso-8859-1">')


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.html", PAGE.format("")),
        ("saved.en", PAGE.format("").replace("\n", "\r\n")),
        ("a.HTM", DECLARED.encode("cp1252")),
        ("a.html", DECLARED.encode("utf-16")),
        ("a.html", DECLARED.encode("utf-8-sig")),
        ("a.xhtml.gz", gzip.compress(('<?xml version="1.0" encoding="UTF-8"?>' + PAGE.format("")).encode())),
    ],
    ids=range(6),
)
def test_html_gives_what_a_browser_shows(name, data):
    assert read(name, data).sentences == UNITS.split("|")


def test_html_in_japanese_has_no_ruby_and_no_space_at_a_line_break():
    page = '<meta charset="Shift_JIS"><p><ruby>東京<rt>とうきょう</rt></ruby>の①番\nホーム。'
    assert read("a.html", page.encode("cp932")).sentences == ["東京の①番ホーム。"]


def test_markdown():
    text = "---\nid: 4\n---\n# Fans\nThe *fan* is [on](a.md)\nnow.[^1] ![](a.png)\n\n- [ ] `a_b`\n- Two\n\n"
    text += "| A | B |\n| - | - |\n| C | D |\n\n[^1]: A note.\n"
    assert read("a.md", text).sentences == "Fans|The fan is on now.|a_b|Two|A|B|C|D|A note.".split("|")


def test_docx_with_tracked_changes_a_table_and_a_footnote():
    changes = f"<w:del><w:r><w:delText>off</w:delText></w:r></w:del><w:ins>{run('on.')}</w:ins>"
    note = '<w:r><w:footnoteReference w:id="2"/></w:r>'
    body = f"<w:p>{run('Fans')}</w:p><w:p>{run('The f')}{run('an is ')}{changes}{note}{run(' Use &lt;b>.')}</w:p>"
    body += f"<w:tbl><w:tr><w:tc><w:p>{run('A')}</w:p></w:tc><w:tc><w:p>{run('b')}</w:p></w:tc></w:tr></w:tbl>"
    data = docx(body, f'<w:footnote w:id="2"><w:p>{run("A note.")}</w:p></w:footnote>')
    assert read("a.docx", data).sentences == "Fans|The fan is on.|Use <b>.|A|b|A note.".split("|")


@pytest.mark.parametrize("turn", ["1 0 0 1 0 0", "0 1 -1 0 800 0"])
def test_a_pdf_with_running_heads_a_list_a_table_and_a_paragraph_over_two_pages(turn):
    first = [
        (50, 780, 9, "Fan manual, page 1"),
        (50, 740, 14, "1.1 Care"),
        (50, 720, 10, "Clean the fan with a dry cloth, as the com-"),
        (50, 708, 10, "mittee asks. Never use water on any part of"),
        (50, 696, 10, "Model 7."),
        (50, 684, 10, "• Unplug it"),
        (50, 672, 10, "• Wipe it"),
        (50, 650, 10, "Blade"),
        (150, 650, 10, "Steel"),
        (50, 100, 10, "When the fan has been cleaned, put it back in"),
        (50, 80, 7, "A footnote."),
        (200, 30, 9, "1"),
    ]
    second = [(50, 780, 9, "Fan manual, page 2"), (50, 740, 10, "its box."), (200, 30, 9, "2")]
    assert read("a.pdf", pdf(first, second, turn=turn)).sentences == [
        "1.1 Care",
        "Clean the fan with a dry cloth, as the committee asks.",
        "Never use water on any part of Model 7.",
        *"Unplug it|Wipe it|Blade|Steel".split("|"),
        "When the fan has been cleaned, put it back in its box.",
        "A footnote.",
    ]


@pytest.mark.parametrize("turn", ["1 0 0 1 0 0", "0 1 -1 0 800 0"])
def test_the_rules_of_a_table_part_its_cells_and_an_underline_does_not(turn):
    rows = ["cools the room with a slow and", "steady stream of air", "lights the desk and the shelf"]
    page = [(50, 700, 10, "fan"), (74, 700, 10, rows[0]), (74, 688, 10, rows[1])]
    page += [(50, 676, 10, "led"), (74, 676, 10, rows[2])]
    drawing = "71 670 0.5 42 re f 46 685 220 0.5 re f 74 698 180 0.5 re f"
    expected = ["fan", " ".join(rows[:2]), "led", rows[2]]
    assert read("a.pdf", pdf(page, turn=turn, drawing=drawing)).sentences == expected
    page[2] = (74, 688, 10, rows[0])  # a full line, which only the rule parts from the next
    assert read("a.pdf", pdf(page, turn=turn, drawing=drawing)).sentences[-1] == rows[2]


def test_a_list_loses_its_numbers_as_in_html_but_a_heading_and_a_date_do_not():
    lines = [(14, "1. Care"), (10, "1. Unplug it."), (10, "2. Wipe it dry."), (14, "2. Dates"), (10, "9. Mai 2031")]
    page = [(50, 700 - 30 * k, *line) for k, line in enumerate(lines)]
    assert read("a.pdf", pdf(page)).sentences == ["1. Care", "Unplug it.", "Wipe it dry.", "2. Dates", "9. Mai 2031"]


def test_ideographs_that_are_set_wide_apart_get_no_space():
    assert read("a.pdf", pdf([(50, 700, 10, "A @"), (74, 700, 10, "@ B")])).sentences == ["A 書書 B"]


def test_a_packed_pdf_in_two_columns():
    lines = [
        "The first column has a long sentence",
        *["that goes on and on until the end of"] * 4,
        "the column, and then in the next one",
    ]
    page = [(20 + 300 * (k // 5), 700 - 12 * (k % 5), 10, text) for k, text in enumerate([*lines, "as well."])]
    assert read("a.pdf.gz", gzip.compress(pdf(page))).sentences == [" ".join(lines) + " as well."]


CUES = [
    ("01,000", "02,000", "[door slams]\n{\\an8}<i>ANNA: I left it</i>"),
    ("02,000", "03,000", "in Oslo."),
    ("04,000", "06,000", "- (sighs) Why?\n- Ask"),
    ("09,000", "10,000", "Room\n101"),
]
SRT = "".join(f"{k}\n00:00:{a} --> 00:00:{b}\n{text}\n\n" for k, (a, b, text) in enumerate(CUES, 1))
VTT = "WEBVTT\n\nSTYLE\n::cue { color: red }\n\n" + "".join(
    f"NOTE no\n\ncue {a}\n00:{a} --> 00:{b} align:start\n<v Al>{text}\n\n".replace(",", ".") for a, b, text in CUES
)


@pytest.mark.parametrize(
    ("name", "data"),
    [("a.srt", SRT), ("a.txt", SRT.replace("\n", "\r\n").encode("utf-16")), ("a.srt", SRT.strip()), ("a.vtt", VTT)],
    ids=range(4),
)
def test_subtitles_give_what_is_said_and_when(name, data):
    found = read(name, data)
    assert found.sentences == ["I left it in Oslo.", "Why?", "Ask", "Room 101"]
    assert found.times[0] == pytest.approx((1, 3)) and found.times[3] == pytest.approx((9, 10))


def test_what_is_written_on_the_screen_stands_alone():
    found = read("a.srt", SRT.replace("Room\n101", "OSLO, 1999"))
    assert found.boundaries == [Boundary.PARAGRAPH] * 2 + [Boundary.STANDALONE] * 2
    assert Boundary.STANDALONE not in read("a.srt", SRT.upper()).boundaries


def test_captions_that_roll_up_give_each_line_once():
    cues = [
        "00.000 --> 00:02.000\n \nso we<00:01.000><c> left</c>",
        "02.000 --> 00:02.010\nso we left\n ",
        "02.010 --> 00:04.000\nso we left\nand ate",
    ]
    assert read("a.vtt", "WEBVTT\n" + "".join(f"\n00:{cue}\n" for cue in cues)).sentences == ["so we left", "and ate"]


@pytest.mark.parametrize("name", ["a.html", "a.md", "a.srt"])
def test_an_empty_document_has_no_sentences(name):
    assert read(name, "").sentences == []


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.odt", zipped({"mimetype": "odt"}), "a .odt file"),
        ("sheet", zipped({"[Content_Types].xml": ""}), "an office document"),
        ("a.tex", "\\section{A}", "a .tex file"),
        ("a.txt", "{\\rtf1 A}", "RTF"),
        ("a.docx", b"\xd0\xcf\x11\xe0", "password-protected"),
        ("a.docx", docx("")[:-30], "damaged"),
        ("a.docx", docx("<w:p>"), "damaged"),
        ("a.pdf", b"%PDF-1.4\n1 0", "damaged"),
        ("a.pdf", pdf([]), "no text layer"),
        ("a.srt", SRT.replace("00:00:04,000", "00:00:04"), "line 11: expected times"),
        ("a.srt", "Only text.", "expected SRT"),
        ("a.vtt", "Only text.", "not WebVTT"),
        ("a.html", "<div>" * 3000 + "Deep.", "cannot read this HTML"),
    ],
    ids=range(13),
)
def test_other_kinds_and_damaged_files_are_refused_by_name(name, data, cause):
    with pytest.raises(InputError, match=f"^{name}.*{cause}"):
        read(name, data)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        *((f"a.{suffix}.gz", gzip.compress(b"word " * 20_000)) for suffix in ("html", "md", "srt", "vtt", "pdf")),
        ("a.docx", docx("<w:p/>" * 20_000)),
        ("a.pdf", pdf([(0, 0, 9, "word " * 20_000)])),
    ],
    ids=range(7),
)
def test_a_small_file_that_unpacks_past_the_limit_is_refused(name, data, monkeypatch):
    monkeypatch.setattr(limits, "MEGABYTE", 100)
    with pytest.raises(InputError, match=f"^{name}: this is over the limit"):
        read(name, data)
