"""The headings, paragraphs and cells that the lines of a PDF's pages form, judged by their places and sizes."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from itgtorch.tools.documents.blocks import Block, Line
from itgtorch.tools.documents.readers.plain import BULLET, NUMBER, is_heading
from itgtorch.tools.documents.splitting import has_final_mark

SAME_SIZE = 0.12  # the share by which the font sizes of one paragraph may differ
SAME_LEADING = 1.2  # times the usual distance of two lines, within which they can be of one paragraph
WIDE = 18  # font sizes, from which a line is likelier prose than a cell
_ITEM_NUMBER = re.compile(r"(\d{1,2})[.)]\s+")


class Stretch(NamedTuple):
    """A line, or the part of it that is in one cell. `baseline` grows down the page."""

    text: str
    left: float
    right: float
    baseline: float
    size: float
    first_word: float = 0.0  # its width
    is_under_a_rule: bool = False

    def is_as_large_as(self, other: "Stretch") -> bool:
        return abs(self.size - other.size) <= SAME_SIZE * max(self.size, other.size)

    def is_wide(self) -> bool:
        return self.right - self.left > WIDE * self.size


def _without_running_heads(pages: list[list[Stretch]], body: int) -> list[list[Stretch]]:
    """Those are in the top or the bottom row of several pages, and the same but for their numbers."""

    def key(stretch: Stretch) -> tuple[str, int]:
        return re.sub(r"\d+|\b[ivxlc]+\b", "0", stretch.text), round(stretch.baseline / 4)

    edges = []
    for page in pages:
        rows = [stretch.baseline for stretch in page]
        ends = (min(rows), max(rows)) if rows else ()
        edges.append({stretch for stretch in page for end in ends if abs(stretch.baseline - end) < stretch.size / 2})
    counts = Counter(found for edge in edges for found in set(map(key, edge)))
    least = 2 if len(pages) < 5 else 3

    def is_running(stretch: Stretch) -> bool:
        is_page_number = re.fullmatch(r"[-–\s]*0(\s*/\s*0)?[-–\s]*", key(stretch)[0])
        is_repeated = counts[key(stretch)] >= least and not (
            has_final_mark(stretch.text) and round(stretch.size) == body
        )
        return bool(is_page_number or is_repeated) and stretch.size < 1.3 * body

    return [[s for s in page if not (s in edge and is_running(s))] for page, edge in zip(pages, edges, strict=True)]


def _leading(one: Stretch, other: Stretch) -> float:
    return (other.baseline - one.baseline) / max(one.size, other.size)


def _columns(page: list[Stretch], leading: float) -> list[list[Stretch]]:
    """Runs of stretches of one size, each of which stands right under the one before it."""
    columns: list[list[Stretch]] = []
    for stretch in page:
        for column in columns[:-9:-1]:  # a table may be drawn a line at a time, across its cells
            last = column[-1]
            if last.left < stretch.right and stretch.left < last.right:
                is_under = 0.5 < _leading(last, stretch) < SAME_LEADING * leading and last.is_as_large_as(stretch)
                is_under = is_under and not stretch.is_under_a_rule
                if is_under and (column is columns[-1] or abs(last.left - stretch.left) < stretch.size):
                    column.append(stretch)
                else:
                    columns.append([stretch])
                break
        else:
            columns.append([stretch])
    return columns


def _goes_on(last: Stretch, stretch: Stretch, margin: float, in_list: bool, is_prose: bool) -> bool:
    """Whether `stretch` is there only because it had no room on the line before."""
    has_ended = has_final_mark(last.text)
    marker = BULLET.match(stretch.text) or NUMBER.match(stretch.text)
    # A number or a dash may also come to the start of a line within a sentence.
    if marker and (has_ended or in_list or marker[0][0] not in "-–+(0123456789"):
        return False
    room = margin - last.right - last.size
    is_full = room < (min(stretch.first_word, 2 * last.size) if stretch.text[0] > "\u2e7f" else stretch.first_word)
    if stretch.text[0].islower() and not has_ended and last.is_wide():
        return is_full or room < (margin - last.left) / 4
    is_indented = has_ended and stretch.left > last.left + last.size / 2 and not in_list
    return is_full and not is_indented and (is_prose or last.is_wide() or not stretch.text[0].isupper())


def _paragraphs(column: list[Stretch], edge: float) -> Iterator[list[Stretch]]:
    rights = sorted(stretch.right for stretch in column)
    margin, paragraph = min(rights[len(rights) * 4 // 5], edge), [column[0]]  # a few lines may stick out
    for last, stretch in pairwise(column):
        if not _goes_on(last, stretch, margin, _is_item(paragraph), has_final_mark(column[-1].text)):
            yield paragraph
            paragraph = []
        paragraph.append(stretch)
    yield paragraph


def _is_item(paragraph: list[Stretch]) -> bool:
    return bool(BULLET.match(paragraph[0].text) or NUMBER.match(paragraph[0].text))


def _numbered_items(paragraphs: list[list[Stretch]], body: float) -> set[int]:
    """Those that are numbered 1, 2, 3 and so on in the font size of the body. A date or a heading keeps its number."""
    found, open_lists = set[int](), dict[tuple[int, int], int]()  # the last item, by its indent and its number
    for place, (first, *_) in enumerate(paragraphs):
        if (marker := _ITEM_NUMBER.match(first.text)) and first.size < body * (1 + SAME_SIZE / 2):
            indent, number = round(first.left / body / 4), int(marker[1])
            if (before := open_lists.pop((indent, number - 1), None)) is not None:
                found |= {before, place}
            if before is not None or number == 1:
                open_lists[indent, number] = place
    return found


def _block(paragraph: list[Stretch], is_numbered: bool) -> Block:
    """Without the bullet or the number of a list's item, which is no part of the text in other kinds of document."""
    bullet = (_ITEM_NUMBER if is_numbered else BULLET).match(paragraph[0].text)
    texts = [paragraph[0].text[bullet.end() if bullet else 0 :], *(stretch.text for stretch in paragraph[1:])]
    lines = [Line(text) for text in texts if text]
    return Block(lines, _is_item(paragraph) or is_heading(lines))


def page_blocks(pages: list[list[Stretch]]) -> Iterator[Block]:
    sizes = Counter(round(stretch.size) for page in pages for stretch in page for _ in stretch.text.split())
    body = max(sizes.most_common(1)[0][0], 1)
    pages = _without_running_heads(pages, body)
    rights = sorted(stretch.right for page in pages for stretch in page if stretch.is_wide())
    edge = rights[len(rights) * 9 // 10] if rights else math.inf  # of the type area
    steps = Counter(
        round(_leading(one, other), 1)
        for page in pages
        for one, other in pairwise(page)
        if one.is_wide() and not has_final_mark(one.text) and 0.8 < _leading(one, other) < 3
    )
    leading = steps.most_common(1)[0][0] if steps else 1.25
    paragraphs: list[list[Stretch]] = []
    for page in pages:
        margin = max((stretch.right - stretch.left for stretch in page), default=0)
        for number, column in enumerate(_columns(page, leading)):
            first, *rest = _paragraphs(column, edge)
            # A paragraph may go on in the next column or on the next page, after any footnotes in a smaller font.
            if paragraphs and (number == 0 or first[0].baseline < paragraphs[-1][-1].baseline - 3 * first[0].size):
                earlier = next((p for p in paragraphs[:-13:-1] if p[-1].size > 0.93 * first[0].size), paragraphs[-1])
                last = earlier[-1]
                width = max(stretch.right - stretch.left for stretch in [*earlier, *column])
                is_open = last.is_wide() and not has_final_mark(last.text) and last.is_as_large_as(first[0])
                if is_open and _goes_on(last, first[0], last.left + max(width, margin / 3), _is_item(earlier), True):
                    earlier += first
                    first = []
            paragraphs += filter(None, [first, *rest])
    numbered = _numbered_items(paragraphs, body)
    return (block for place, each in enumerate(paragraphs) if (block := _block(each, place in numbered)).lines)
