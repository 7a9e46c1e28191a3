"""Glossaries as tools export them and as people keep them."""

import gzip

import pytest

from itgtorch.errors import InputError
from itgtorch.tools.terms import glossaries
from itgtorch.tools.terms.glossaries import read_glossary

ENTRIES = [("oar", "Ruder"), ("life jacket", "Schwimmweste"), ("sail", "Segel")]


@pytest.fixture
def read(tmp_path):
    def run(text, *columns):
        (tmp_path / "g").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_glossary(tmp_path / "g", columns or None)

    return run


def table(row, top=""):
    return top + "".join(row.format(s=s, t=t, n=n) + "\n" for n, (s, t) in enumerate(ENTRIES, 1))


def tbx(concepts, root='martif xml:lang="en"', names=("termEntry", "langSet", "tig")):
    concept, section, group = names

    def languages(terms):
        for code, own in terms.items():
            groups = "".join(f"<{group}><term>{term}</term><note>n</note></{group}>" for term in own.split("|"))
            yield f'<{section} xml:lang="{code}">{groups}</{section}>'

    body = "".join(f"<{concept}>{''.join(languages(terms))}</{concept}>\n" for terms in concepts)
    return f"<{root}><text><body>\n{body}</body></text></{root.split()[0]}>"


@pytest.mark.parametrize(
    "text",
    [
        table("{s}\t{t}"),
        table("{s}, {t}"),
        table("{s} ||| {t}", "# boats\n"),
        table('{{"source": "{s}", "target": "{t}"}}'),
        "# Glossary in tab-separated format -*- coding: utf-8 -*-\n"
        "oar\tRuder\n\n#not checked\nlife jacket\tSchwimmweste\tnot Weste, see 3.1\nsail\tSegel\t\n",
        table("{s}\t{t}\ta remark on entry {n}"),
        table("{s}\t{t}\tnoun"),
        table("{s}\t{t}\t{n}\t0.500"),
        table("b{n},boats,{s},{t}"),
        "oar;Ruder;wood, or metal\nlife jacket;Schwimmweste\nsail;Segel\n",
        table('"{s}","{t}","EN","DE"', "\ufeff"),
        table("{s},{t},en,de", "source,target,source_lang,target_lang\n"),
        table("{s},{t}", "Term,Translation\n"),
        table("{t}\t{s}", "Translation\tTerm\n"),
        table("{s};{t}", "sep=;\nBoats;\n;\nBegriff;Übersetzung\n"),
        table("{s},{t}", "Source term,Target term\n"),
        table("{s},{t}", "Term,Definition\n"),
        table("{s},{t},{n}", "Terms,,Statistics\nsource,target,count\n"),
        table("{s},what {s} means,{t}", "Term,Definition,German\n"),
        table("{s},{t},manual {n}", "Term,Translation,Source\n"),
        table("{n},{s},{t}", "#,Vorlage,Ziel\n"),
        table('{s},"one,\nor two",{t},x', "Term [en-US],Description [en-US],Term [de],Part of Speech [de]\n"),
        table("{s}\t{t}\tsee page {n}", "English (US)\tGerman\tNotes\n"),
        table("{s},{t}", "en,de\n") * 2,
        tbx({"de-DE": t, "en": s} for s, t in ENTRIES),
        '<?xml version="1.0"?>\n<!DOCTYPE martif SYSTEM "TBXcoreStructV02.dtd">\n'
        + tbx([{"en": "mast"}, *({"EN": f"\n <hi>{s}</hi>", "de": t} for s, t in ENTRIES)]),
        tbx(
            ({"en": s, "de": t} for s, t in ENTRIES),
            'tbx xmlns="urn:iso:std:iso:30042:ed-2"',
            ("conceptEntry", "langSec", "termSec"),
        ),
    ],
)
def test_every_layout_gives_the_same_entries(read, text):
    assert read(text) == read(text.replace("\n", "\r\n").encode("utf-16")) == ENTRIES


@pytest.mark.parametrize("first", [("term", "Begriff"), ("note", "note"), ("source", "Quelle"), ("#tag", "#Marke")])
def test_an_entry_that_looks_like_a_header_or_a_comment_is_kept(read, first):
    assert read(table("{s},{t}", ",".join(first) + "\n")) == [first, *ENTRIES]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (table("{s}\tmot{t}\t{t}"), ("1", "3")),
        (table("mot{t},{s},{t}", "French,English,German\n"), ("english", "3")),
        ("oar,rame,EN,FR\noar,Ruder,EN,DE\nlife jacket,Schwimmweste,EN,DE\nSegel,sail,DE,EN\n", ("en", "de")),
        (tbx({"fr": "mot", "en-GB": s, "de": t} for s, t in ENTRIES), ("en", "DE")),
    ],
)
def test_the_user_chooses_where_it_is_unclear(read, text, columns):
    with pytest.raises(InputError, match=r"choose .* --glossary-columns"):
        read(text)
    assert read(text, *columns) == ENTRIES
    assert read(text, *columns[::-1]) == [entry[::-1] for entry in ENTRIES]
    with pytest.raises(InputError, match=r"g (has|is)"):
        read(text, "ja", "ko")


def test_each_synonym_makes_an_entry(read):
    assert read(tbx([{"en": "oar|paddle", "de": "Ruder|Riemen"}])) == [
        (source, target) for source in ("oar", "paddle") for target in ("Ruder", "Riemen")
    ]


def test_an_entry_with_one_side_is_reported_by_its_line(read, caplog):
    assert read("# boats\noar\tRuder\nmast\t\nsail\tSegel\n") == ENTRIES[::2]
    assert "1 entries lack a side, and are not used; the first is line 3" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no pair of terms"),
        ("Term,Translation\n", "holds no pair of terms"),
        ("oar\nsail\n", "line 1: no '|||' separator"),
        ('oar,Ruder\n"sail,Segel\nmast,Mast\n', "line 2: a quoted cell starts here"),
        ("Term,Translation\nbolt, hex,Schraube\n", "line 2: more cells than the header has"),
        (tbx([]), "holds no pair of terms"),
        (tbx([{"en": "oar"}]), "has the languages en; a pair needs two"),
        (tbx([{"en": "oar", "": "Ruder"}]), "line 2: a langSet has no xml:lang"),
        (tbx([{"en": "oar", "de": "R&R"}]), "line 2: not valid XML"),
        ('<?xml version="1.0"?><mtf/>', "export it as TBX"),
    ],
)
def test_a_bad_file_gets_its_cause(read, text, message):
    with pytest.raises(InputError) as error:
        read(text)
    assert message in str(error.value)


def test_a_file_past_either_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(glossaries, "MOST_ENTRIES", 3)
    monkeypatch.setattr(glossaries, "MOST_MEGABYTES", 1)
    assert read(table("{s},{t}")) == ENTRIES
    long = b"oar," + b"R" * 10**6
    for text in (table("{s},{t}") + "mast,Mast\n", tbx([{"en": "a|b", "de": "c|d"}]), long, gzip.compress(long)):
        with pytest.raises(InputError, match="too large: a glossary may have 1 MB and 3 entries"):
            read(text)
