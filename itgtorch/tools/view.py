"""Alignments, or documents side by side, as one HTML page that needs no script, font or other file."""

from collections.abc import Iterable, Sequence
from copy import copy
from importlib import resources
from typing import NamedTuple

from itgtorch._svg import Canvas, as_text, is_right_to_left
from itgtorch.chart import Tree, tree_canvas
from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.drawing import MOST_WORDS, grid_canvas, lines_canvas, sides
from itgtorch.corpus.groups import Group
from itgtorch.corpus.metrics import Statistics, corpus_statistics, total

LIMIT = 200  # pairs on a page
DOUBTFUL = 0.8  # the confidence under which a group of sentences is marked

_HEAD = """<!DOCTYPE html>
<html>
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<header>
<h1>{title}</h1>
<p>{summary}</p>
<ul class="legend">{legend}</ul>
</header>
"""
_KEYS = {"shade": "darker is likelier", "dot": "link", "ring": "possible link", "swap": "inverted node"}
_GOLD_KEYS = {"cross": "wrong link", "box": "missed link (dashed line)"}


class _Entry(NamedTuple):
    line: int
    alignment: Alignment
    gold: Alignment | None
    counts: Statistics | None


def _scores(counts: Statistics) -> str:
    wrong, missed = counts.predicted - counts.acceptable, counts.sure - counts.found
    return f"AER {counts.aer:.1f}, {wrong} wrong, {missed} missed"


def _badness(entry: _Entry) -> tuple[float, int]:
    assert entry.counts is not None
    return entry.counts.aer, entry.counts.predicted + entry.counts.sure


def _figure(kind: str, canvas: Canvas, caption: str = "") -> str:
    """A wide picture shrinks a little to fit the window, and then scrolls."""
    return f'<figure class="{kind}" style="--least: {0.7 * canvas.width:.0f}px">{canvas.svg()}{caption}</figure>'


def _tree(alignment: Alignment) -> str:
    """The aligner's best tree, or else the one that the links themselves determine."""
    source, target = sides(alignment)
    tree = alignment.tree
    if tree is None or (len(tree.source), len(tree.target)) != (len(source), len(target)):
        try:
            tree = Tree.from_links(alignment.all_links, len(source), len(target))
        except ValueError as cause:
            return f'<p class="note">{as_text(str(cause)[0].upper() + str(cause)[1:])}.</p>'
    differs = set(tree.links) != alignment.all_links
    caption = "<figcaption>The best ITG tree, whose links differ from those drawn.</figcaption>" * differs
    return _figure("tree", tree_canvas(tree, source, target), caption)


def _sentence(words: Sequence[str]) -> str:
    return f'<p class="sentence" dir="{"rtl" if is_right_to_left(words) else "ltr"}">{as_text(" ".join(words))}</p>'


def _section(entry: _Entry) -> str:
    line, alignment, gold, counts = entry
    notes = ([_scores(counts)] if counts else []) + ["pruned search"] * (alignment.exact is False)
    if max(map(len, alignment.pair or ()), default=0) > MOST_WORDS:
        pictures = f'<p class="note">A pair of over {MOST_WORDS:,} words a side is not drawn.</p>'
    else:
        lines, grid = _figure("lines", lines_canvas(alignment, gold)), _figure("grid", grid_canvas(alignment, gold))
        pictures = f"{lines}<div>{grid}{_tree(alignment)}</div>"
    return (
        f'<section id="pair-{line}"><h2><a href="#pair-{line}">Pair {line}</a> <span>{"; ".join(notes)}</span></h2>'
        f"{''.join(map(_sentence, alignment.pair or ()))}{pictures}</section>\n"
    )


def _is_empty(alignment: Alignment) -> bool:
    return not alignment.all_links and not any(alignment.pair or ())


def html_page(
    alignments: Iterable[Alignment],
    gold: Sequence[Alignment] | None = None,
    *,
    title: str = "Alignments",
    limit: int | None = LIMIT,
) -> str:
    """A page of at most `limit` pairs: the first ones, or with `gold` those of the highest AER, worst first."""
    entries: list[_Entry] = []
    scores, count = "", 0
    if gold is None:
        for count, alignment in enumerate(alignments, 1):
            if len(entries) != limit and not _is_empty(alignment):
                entries.append(_Entry(count, alignment, None, None))
    else:
        found = list(alignments)
        counts, count = corpus_statistics(gold, found), len(found)
        for line, (alignment, truth, each) in enumerate(zip(found, gold, counts, strict=True), 1):
            if alignment.pair is None:
                alignment = copy(alignment)
                alignment.pair = truth.pair
            if not (_is_empty(alignment) and _is_empty(truth)):
                entries.append(_Entry(line, alignment, truth, each))
        entries, whole = sorted(entries, key=_badness, reverse=True)[:limit], total(counts)
        scores = (
            f", worst first. All pairs: {_scores(whole)}; precision {whole.precision:.1f}, recall {whole.recall:.1f}"
        )
    keys = _KEYS if gold is None else _KEYS | _GOLD_KEYS
    summary = f"Showing {len(entries):,} of {count:,} pair{'s' * (count != 1)}{scores}."
    return _page(title, summary, keys, map(_section, entries))


def _page(title: str, summary: str, keys: dict[str, str], sections: Iterable[str]) -> str:
    head = _HEAD.format(
        title=as_text(title),
        style=resources.files(__package__).joinpath("view.css").read_text(encoding="utf-8"),
        summary=summary,
        legend="".join(f'<li><i class="{key}"></i>{meaning}</li>' for key, meaning in keys.items()),
    )
    return head + "".join(sections) + "</body>\n</html>\n"


class Row(NamedTuple):
    """A group with the text of its two sides, and whether the gold lacks it."""

    group: Group
    texts: tuple[str, str]
    is_wrong: bool = False


def _side_by_side(name: str, rows: Sequence[Row]) -> str:
    lines, last = [], -1
    for group, texts, is_wrong in rows:
        is_paired = bool(group.source and group.target)
        marks = {"alone": not is_paired, "doubtful": is_paired and group.confidence < DOUBTFUL, "wrong": is_wrong}
        marks["moved"] = is_paired and group.target[0] < last
        last = group.target[-1] if is_paired else last
        source, target = (
            f"<th>{' '.join(str(number + 1) for number in numbers)}</th><td dir=auto>{as_text(text)}</td>"
            for numbers, text in zip((group.source, group.target), texts, strict=True)
        )
        confidence = f"{group.confidence:.2f}" * (group.confidence < 1)
        lines.append(f'<tr class="{" ".join(filter(marks.get, marks))}">{source}{target}<th>{confidence}</th></tr>\n')
    return f"<section><h2>{as_text(name)}</h2><table>\n{''.join(lines)}</table></section>\n"


def documents_page(documents: dict[str, list[Row]], title: str, limit: int | None = None) -> str:
    """Each document beside its translation, with a row for each of its first `limit` groups."""
    shown = {name: rows[:limit] for name, rows in documents.items()}
    keys = {"doubtful": f"confidence under {DOUBTFUL}", "alone": "no counterpart", "moved": "the target jumps back"}
    keys |= {"wrong": "not in the gold"} if any(row.is_wrong for rows in shown.values() for row in rows) else {}
    summary = f"Showing {sum(map(len, shown.values())):,} of {sum(map(len, documents.values())):,} groups."
    return _page(title, summary, keys, (_side_by_side(name, rows) for name, rows in shown.items()))
