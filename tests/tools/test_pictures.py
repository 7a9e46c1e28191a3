"""The SVG of alignments, trees and networks, and the HTML page in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from itgtorch import Alignment, SentencePair
from itgtorch.chart.tree import Tree
from itgtorch.corpus.drawing import grid_canvas, lines_canvas
from itgtorch.tools.combination import combine
from itgtorch.tools.view import html_page

MARKUP = ["<script>document.title='run'</script>", "&amp;", "$x$", "\"q'", "]]>"]
SCRIPTS = [
    "我 昨天 买了 书",
    "लड़के ने किताब पढ़ी",
    "قرأ الولد الكتاب الجديد",
    "הילד קרא ספר חדש",
    "WWW Mammal illicit ЖЩЮ",
]


def aligned(source, target, links, **details):
    return Alignment(links, pair=SentencePair(source, target), **details)


def shapes(svg, tag):
    return ElementTree.fromstring(svg).findall(f".//{{*}}{tag}")


def test_words_stay_text_in_every_picture():
    alignment = aligned(MARKUP, ["a\x00\x0c\ud800"], [(0, 0)], tree=Tree.from_links([(0, 0)], 5, 1))
    svg = alignment._repr_svg_()
    labels = [each.text for each in shapes(svg, "text")]
    assert [labels.count(word) for word in [*MARKUP, "a\ufffd\ufffd\ufffd"]] == [3] * 6
    assert "$" not in svg
    assert {"<", "&", "$", "NULL"} <= {each.text for each in shapes(combine([["<&$"], ["<&"]])[0]._repr_svg_(), "text")}


def test_everything_saves_what_a_notebook_shows(tmp_path):
    things = [
        Alignment(),
        Alignment([(2, 1)]),
        aligned(["é"], [], []),
        Tree.from_links([], 0, 0),
        *combine([["", "é"]]),
    ]
    for thing in things:
        thing.save_svg(tmp_path / "picture.svg")
        assert (tmp_path / "picture.svg").read_text("utf-8") == thing._repr_svg_() + "\n"
        assert ElementTree.parse(tmp_path / "picture.svg").getroot().tag.endswith("}svg")


def test_inversions_are_marked_even_in_a_very_deep_tree():
    order = [0]
    for k in range(1, 1200):
        order = [*order, k] if k % 2 else [k, *order]
    svg = Tree.from_links([(i, j) for j, i in enumerate(order)], 1200, 1200)._repr_svg_()
    assert [each.get("class") for each in shapes(svg, "rect")].count("inverted") == 599


def test_cells_are_shaded_by_probability():
    alignment = aligned("ab", "xy", [(0, 0)], probabilities={(0, 0): 0.8, (1, 1): 0.2})
    cells = {each[0].text: float(each.get("fill-opacity")) for each in shapes(grid_canvas(alignment).svg(), "rect")[1:]}
    assert cells == {"0-0: a – x, 0.80": pytest.approx(0.44), "1-1: b – y, 0.20": pytest.approx(0.11)}


def test_lines_show_errors_against_gold():
    gold = Alignment([(0, 0), (1, 1), (9, 9)], possible=[(2, 2), (0, 2)])
    svg = lines_canvas(aligned("abc", "xyz", [(0, 0), (1, 0), (2, 2)]), gold).svg()
    found = {each[0].text[:3]: each.get("class") for each in shapes(svg, "path")}
    assert found == {"0-0": "link", "1-0": "wrong", "1-1": "missed", "2-2": "link"}


def test_the_worst_pairs_come_first():
    gold = [aligned("ab", "xy", [(0, 0), (1, 1)])] * 3
    page = html_page([Alignment([(0, 0), (1, 1)]), Alignment([(0, 1)]), Alignment([(0, 0)])], gold, limit=2)
    assert re.findall(r"Pair (\d)</a> <span>AER ([\d.]+)", page) == [("2", "100.0"), ("3", "33.3")]
    assert "Showing 2 of 3 pairs, worst first. All pairs: AER 40.0, 1 wrong, 3 missed" in page


def test_links_outside_the_grammar_are_said_to_have_no_tree():
    assert "No ITG tree holds" in html_page([Alignment([(0, 1), (1, 3), (2, 0), (3, 2)])])


PROBE = """<iframe src="page.html" width="1400" height="900"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, box = each => each.getBoundingClientRect();
  const sticksOut = (a, b) => a.left < b.left || a.right > b.right || a.top < b.top || a.bottom > b.bottom;
  const all = selector => [...page.querySelectorAll(selector)];
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title,
    active: all("script, [src], link, use").length,
    sentences: all(".sentence").map(each => each.textContent),
    clipped: all("text").filter(each => sticksOut(box(each), box(each.ownerSVGElement))).map(each => each.textContent),
    words: all(".lines").map(svg => [...svg.querySelectorAll("text")].map(each => [box(each).left, box(each).right])),
    gaps: all(".grid").map(grid => box(grid.querySelector("rect + rect")).left - box(grid.querySelector("text")).right),
  });
};</script>"""


def test_the_page_in_chromium(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("chromium is not on PATH")
    sentences = [text.split() for text in SCRIPTS] + [MARKUP]
    alignments = [aligned(words, words, [(0, 0), (1, 2), (2, 1)]) for words in sentences]
    (tmp_path / "page.html").write_text(html_page(alignments, alignments, title="</title><b>"), encoding="utf-8")
    (tmp_path / "probe.html").write_text("<meta charset=utf-8>" + PROBE, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = [browser, *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += ["--allow-file-access-from-files", "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dump = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.+?)</pre>", dump)[1]))

    assert (seen["title"], seen["active"], seen["clipped"]) == ("</title><b>", 0, [])
    assert seen["sentences"][::2] == [" ".join(words) for words in sentences]
    for index, boxes in enumerate(seen["words"]):
        row = boxes[: len(boxes) // 2][:: -1 if index in (2, 3) else 1]  # Arabic and Hebrew start on the right
        edges = [edge for box in row for edge in box]
        assert edges == sorted(edges)
    assert [2 < gap < 10 for gap in seen["gaps"]] == [True] * len(sentences)  # row labels end at the grid
