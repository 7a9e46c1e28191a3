"""Inline tags of HTML, XML and XLIFF: taking them out of a sentence, and writing them into another."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_VALUE = r"""(?:"[^"]*+"|'[^']*+'|[^\s"'<>]+)"""
_TAG = re.compile(
    # In XLIFF these hold the original file's markup, and not words, so the whole element is one placeholder.
    r"(?P<code><(?P<holder>bpt|ept|ph|it)\b[^<>]*(?<!/)>(?:&lt;|\{\\|<!\[CDATA\[).*?</(?P=holder)>)"
    rf"|<(?P<closes>/?)(?P<name>[^\W\d][\w:.-]*+)(?P<attributes>(?:\s++[^\s=<>/\"']++(?:\s*+=\s*+{_VALUE})?)*+)\s*+(?P<empty>/?)>"
    r"|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^<>]*>",
    re.DOTALL,
)
_VOID = frozenset("area base br col embed hr img input link meta param source track wbr".split())
_OPENERS = {"ex": "bx", "ept": "bpt", "ec": "sc"}  # XLIFF's empty elements that stand for the two ends of a span
_PAIR_ID = re.compile(r"""\b(?:rid|startRef|i|id)\s*=\s*["']([^"']*)""")
DEEPEST = 200


@dataclass
class Element:
    """`start` and `end` count the characters of the text without tags. A placeholder has no `closing` tag."""

    opening: str
    start: int
    end: int
    closing: str = ""
    children: list["Element"] = field(default_factory=list)

    def walk(self) -> Iterator["Element"]:
        """Those inside it, parents first."""
        for child in self.children:
            yield child
            yield from child.walk()


def _name(match: re.Match[str]) -> str:
    return (match["name"] or match["holder"] or "").lower()


def _partners(tags: list[re.Match[str]]) -> dict[int, int | None]:
    """For each tag, the one that closes it, or None. A closing tag, and what only looks like a tag, get no entry."""
    partners: dict[int, int | None] = {}
    unclosed: list[int] = []

    def give_up(place: int) -> None:
        """A void element needs no closing tag. Words between a lone `<` and a later `>` are prose."""
        tag = tags[place]
        if tag["name"] and not tag["empty"] and _name(tag) not in _VOID:
            if not tag["attributes"] or "=" in tag["attributes"]:
                raise ValueError(f"{tag[0]:.60} is not closed")
            del partners[place]

    def closes(tag: re.Match[str], other: re.Match[str]) -> bool:
        if tag["closes"]:
            return _name(other) == _name(tag) and not other["empty"] and not other["code"]
        ids = [set(_PAIR_ID.findall(each[0])) for each in (tag, other)]
        return _name(other) == _OPENERS[_name(tag)] and bool(ids[0] & ids[1])

    for place, tag in enumerate(tags):
        is_an_end = _name(tag) in _OPENERS and (tag["empty"] or tag["code"])
        if tag["closes"] or is_an_end:
            candidates = unclosed if tag["closes"] else unclosed[-1:]  # a pair of ends may cross other tags
            opener = next((other for other in reversed(candidates) if closes(tag, tags[other])), None)
            if opener is not None:
                while (inner := unclosed.pop()) != opener:
                    give_up(inner)
                partners[opener] = place
                continue
            if tag["closes"]:
                raise ValueError(f"{tag[0]:.60} closes nothing")
        partners[place] = None
        if _name(tag) in _OPENERS.values() or (tag["name"] and not tag["empty"]):
            unclosed.append(place)
    for place in unclosed:
        give_up(place)
    return partners


def parse_markup(line: str) -> tuple[str, Element]:
    """The text without its tags, and an element that holds them all. Raises ValueError for unbalanced tags."""
    tags = list(_TAG.finditer(line))
    partners, text, read = _partners(tags), "", 0
    root = Element("", 0, 0)
    stack: list[tuple[Element, int | None]] = [(root, None)]
    for place, tag in enumerate(tags):
        if place not in partners and place != stack[-1][1]:
            continue
        text, read = text + line[read : tag.start()], tag.end()
        if place == stack[-1][1]:
            element = stack.pop()[0]
            element.end, element.closing = len(text), tag[0]
        else:
            stack[-1][0].children.append(element := Element(tag[0], len(text), len(text)))
            stack += [(element, partners[place])] * (partners[place] is not None)
        if len(stack) > DEEPEST:
            raise ValueError(f"the tags are nested more than {DEEPEST} deep")
    text += line[read:]
    root.end = len(text)
    return text, root


def write_markup(text: str, element: Element) -> str:
    """The part of `text` that the element covers, with its tags and its children's."""
    pieces, written = [element.opening], element.start
    for child in sorted(element.children, key=lambda child: (child.start, child.end)):
        pieces += [text[written : child.start], write_markup(text, child)]
        written = child.end
    return "".join([*pieces, text[written : element.end], element.closing])
