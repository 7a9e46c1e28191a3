"""Finding what is not text in the lines of a document: tags, code, placeholders and Markdown's marks."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import accumulate
from typing import NamedTuple

_VALUE = r"""(?:"[^"]*+"|'[^']*+'|[^\s"'<>]+)"""
_ATTRIBUTES = rf"""(?:\s++[^\s=<>/"']++(?:\s*+=\s*+{_VALUE})?)*+\s*+"""
_TAG = re.compile(
    # In XLIFF and TMX these hold the original file's markup. In DITA, a bare <ph> holds words.
    r"<(?P<holder>bpt|ept|ph|it|ut)(?:\s[^<>]*\b(?:id|x|i|pos|type)=[^<>]*(?<!/)>|(?:\s[^<>]*)?(?<!/)>(?=&lt;|[{%$\\]|<!\[))"
    r"(?:(?!<(?P=holder)\b).)*?</(?P=holder)>"
    rf"|<(?P<code>(?i:script|style)){_ATTRIBUTES}>.*?</(?P=code)\s*>"
    rf"|<(?P<closes>/?)(?P<name>[^\W\d][\w:.-]*+|\d{{1,4}})(?P<attributes>{_ATTRIBUTES})(?P<empty>/?)>"
    r"|<!--.*?-->|<\?.*?\?>|<!(?i:DOCTYPE)[^<>]*>",
    re.DOTALL,
)
_PLACEHOLDER = re.compile(
    r"""(?x) (?P<text> %% | (?:https?://|www\.) [^\s%{]* (?: %[0-9A-Fa-f]{2} [^\s%{]* )* )
    | \{\{ \ ? [\w.]+ \ ? \}\} | [$%]? \{ (?!\.) [\w.]*+ (?: [:!] [^\s{}]+ | , \ ? (?:number|date|time) [^{}]* )? \}
    | (?<!\d) % (?: \d+\$ | \(\w+\) )? [-+0\#']* (?: \d+ | \* )? (?: \. (?: \d+ | \* ) )?
      (?: (?: hh? | ll? | [zjt] )? [sdifuxXocgepr@] (?![A-Za-z]) | <PRI\w+> )
    | (?a: (?<![\w%]) % [1-9] (?![\w$]) | (?<![\w$]) \$ [A-Z][A-Z_]{2,} (?!\w) )"""
)
_MARKDOWN = re.compile(
    r"""(?x) (?<![\\`]) (?P<code> `+ ) (?! [\s`] ) (?: [^`'] | '\w )+? (?<!\s) (?P<code_end> (?P=code) ) (?!`)
    | (?<![\\\]A-Za-z]) (?P<link> !?\[ ) (?: [^\[\]] | \[ [^\[\]]* \] )+
      (?P<link_end> \]\( (?: [^()\s] | \( [^()\s]* \) )+ (?: \ "[^"]*" )? \) )
    | (?<![\\*A-Za-z0-9]) (?P<stars> \*{1,3} ) (?= [^\s*.] ) .+? (?<![\s\\])
      (?P<stars_end> (?P=stars) ) (?![*A-Za-z0-9])
    | (?<![\\\w~]) (?P<lines> _{1,3} | ~~ ) (?= [^\s_~] ) .+? (?<![\s\\]) (?P<lines_end> (?P=lines) ) (?![\w~])"""
)
_VOID = frozenset("area base br col embed hr img input link meta param source track wbr".split())
_BREAKS = ("br", "hr", "wbr")
_WORDS = ("x", "ph")
_ENDS = {"ex": "bx", "ept": "bpt", "ec": "sc", "em": "sm"}  # XLIFF's elements that stand for the two ends of a span
_ID = re.compile(r"""\b(?:rid|startRef|i|id|x)\s*=\s*["']([^"']*)""")
_ANGULAR_END = re.compile(r"(START|CLOSE)_(\w+?)(_\d+)?")
_FILLER = "\ue000"


class TagRole(Enum):
    OPENS = auto()
    CLOSES = auto()
    STARTS = auto()  # an empty element that stands for the start of a span, and that may lack its end
    ENDS = auto()
    POINT = auto()  # a comment, a line break or code, which takes no room among the words
    WORD = auto()  # a placeholder


class Tag(NamedTuple):
    """`start` and `end` count the characters of its line. Tags with the same `name` can close each other."""

    text: str
    start: int
    end: int
    role: TagRole
    name: str = ""
    ids: frozenset[str] = frozenset()
    may_be_prose: bool = False  # as the words between a lone < and a later > are
    is_plain: bool = False  # whether it is written as text, as %s and ** are
    is_piece: bool = False  # of one that runs over several lines

    @property
    def is_void(self) -> bool:
        return self.name in _VOID

    @property
    def may_be_an_argument(self) -> bool:
        """As in "usage: mv <source>". HTML's element of that name would mean nothing without an attribute."""
        return self.is_void and self.name not in _BREAKS and "=" not in self.text


def _tag(match: re.Match[str]) -> Tag:
    name, ids = (match["name"] or match["holder"] or "").lower(), frozenset(_ID.findall(match[0].partition(">")[0]))
    stands_alone = bool(match["empty"] or match["holder"])
    if match["closes"]:
        role = TagRole.CLOSES
    elif stands_alone and (name in _ENDS or name in _ENDS.values()):
        role, name = TagRole.ENDS if name in _ENDS else TagRole.STARTS, _ENDS.get(name, name)
    elif stands_alone and name in _WORDS and (end := _ANGULAR_END.fullmatch(min(ids, default=""))):
        role, ids = TagRole.STARTS if end[1] == "START" else TagRole.ENDS, frozenset([end[2]])
    elif stands_alone and (name in _WORDS or name.isdigit()):
        role = TagRole.WORD
    else:
        role = TagRole.POINT if stands_alone or not name else TagRole.OPENS
    attributes = (match["attributes"] or "").strip()
    return Tag(match[0], *match.span(), role, name, ids, bool(attributes) and "=" not in attributes)


def _markdown(masked: str, line: str, start: int, end: int) -> Iterator[Tag]:
    for match in _MARKDOWN.finditer(masked, start, end):
        kind = next(name for name in ("code", "link", "stars", "lines") if match[name])
        for group, role in ((kind, TagRole.OPENS), (f"{kind}_end", TagRole.CLOSES)):
            yield Tag(line[slice(*match.span(group))], *match.span(group), role, match[kind], is_plain=True)
        if kind != "code":
            yield from _markdown(masked, line, match.end(kind), match.start(f"{kind}_end"))


def _masked(line: str, tags: Sequence[Tag]) -> str:
    letters = list(line)
    for tag in tags:
        letters[tag.start : tag.end] = _FILLER * len(tag.text)
    return "".join(letters)


def _with_plain_marks(line: str, tags: list[Tag]) -> list[Tag]:
    tags = tags + list(_markdown(_masked(line, tags), line, 0, len(line)))
    for match in _PLACEHOLDER.finditer(_masked(line, tags)):
        if not match["text"] and _FILLER not in match[0]:
            tags.append(
                Tag(match[0], *match.span(), TagRole.WORD, "{" if "{" in match[0] else match[0][0], is_plain=True)
            )
    tags.sort(key=lambda tag: tag.start)
    ends = accumulate((tag.end for tag in tags), max, initial=0)  # a link's address may hold what looks like a tag
    return [tag for tag, end in zip(tags, ends, strict=False) if tag.start >= end]


def find_tags(lines: Sequence[str]) -> list[list[Tag]]:
    """For each line, its tags in order. One that runs over several lines leaves a point in each."""
    starts, found = [0, *accumulate(len(line) + 1 for line in lines)], [list[Tag]() for _ in lines]
    for match in _TAG.finditer("\n".join(lines)):
        tag = _tag(match)
        first, last = bisect_right(starts, tag.start) - 1, bisect_right(starts, tag.end - 1) - 1
        if first < last and tag.may_be_prose:
            continue
        for number in range(first, last + 1):
            start, end = max(tag.start - starts[number], 0), min(tag.end - starts[number], len(lines[number]))
            role = tag.role if number == last and (first == last or tag.role is TagRole.OPENS) else TagRole.POINT
            found[number].append(
                tag._replace(text=lines[number][start:end], start=start, end=end, role=role, is_piece=first < last)
            )
    return [_with_plain_marks(line, tags) for line, tags in zip(lines, found, strict=True)]
