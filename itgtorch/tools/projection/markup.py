"""Tags as a tree of elements: taking them out of a sentence, and writing them into another."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from itgtorch.tools.projection.tags import Tag, TagRole, find_tags

DEEPEST = 200
# HTML lets some of these stay open, and a part of a page may hold only one end of any.
_BLOCKS = frozenset(
    """address article aside blockquote body caption center colgroup dd details div dl dt fieldset figure footer form
    head header html li main menu nav ol optgroup option p pre rp rt section select table tbody td tfoot th thead tr
    ul""".split()
)
_TMX_MATCH = re.compile(r"""<[^>]*\sx=["']([^"']*)""")  # the same in the two languages' versions of a tag
UNNUMBERED = re.compile(r"%(?!\d+\$|\(|\d$)|\{\}|\{[:!]")  # these take their arguments in turn


@dataclass
class Element:
    """`start` and `end` count the characters of the text. An element without a `closing` tag holds nothing.

    A placeholder that is written as text, such as %s, also stays in the text, from `start` to `end`.
    """

    opening: str
    start: int
    end: int
    closing: str = ""
    children: list["Element"] = field(default_factory=list)
    is_word: bool = False  # a placeholder, which needs spaces around it
    keeps_its_turn: bool = False  # among its siblings of that kind
    is_optional: bool = False  # it is left out rather than written empty
    within: tuple[int, float] = (0, float("inf"))  # the target's characters between which its turn is

    def walk(self) -> Iterator["Element"]:
        """Those inside it, parents first."""
        for child in self.children:
            yield child
            yield from child.walk()


class Paired(NamedTuple):
    """A line's tags, and for each that opens an element in this line, the number of the one that closes it."""

    line: str
    tags: list[Tag]
    partners: dict[int, int]


class UnbalancedError(ValueError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(cause)
        self.number = number  # of the line, from 1


def _closes(tag: Tag, other: Tag) -> bool:
    if tag.role is TagRole.CLOSES:
        return other.role is TagRole.OPENS and other.name == tag.name
    return other.role is TagRole.STARTS and other.name == tag.name and bool(tag.ids & other.ids)


def paired(lines: Sequence[str], strict: bool = True) -> list[Paired]:
    """Raises UnbalancedError if `strict`. Otherwise each line stands alone, and an unbalanced tag is prose."""
    found = find_tags(lines) if strict else [find_tags([line])[0] for line in lines]
    partners, prose = [dict[int, int]() for _ in lines], set[tuple[int, int]]()
    unclosed: list[tuple[int, int]] = []

    def give_up(number: int, place: int, fault: str) -> None:
        tag = found[number][place]
        if tag.role is TagRole.OPENS and tag.name.isdigit():
            found[number][place] = tag._replace(role=TagRole.WORD)
        elif tag.may_be_an_argument and not strict:
            prose.add((number, place))
        elif tag.role in (TagRole.STARTS, TagRole.ENDS) or tag.is_void or (strict and tag.name in _BLOCKS):
            found[number][place] = tag._replace(role=TagRole.POINT) if tag.is_void else tag
        elif tag.may_be_prose or tag.is_plain or not strict:
            prose.add((number, place))
        else:
            raise UnbalancedError(number + 1, f"{tag.text:.60} {fault}")

    for number, tags in enumerate(found):
        for place, tag in enumerate(tags):
            if tag.role in (TagRole.OPENS, TagRole.STARTS):
                unclosed.append((number, place))
            elif tag.role in (TagRole.CLOSES, TagRole.ENDS):
                # The two ends of a span, and Markdown's marks, may cross other tags. Then they are no pair.
                reach = reversed(unclosed if tag.role is TagRole.CLOSES and not tag.is_plain else unclosed[-1:])
                opener = next((other for other in reach if _closes(tag, found[other[0]][other[1]])), None)
                while opener is not None and (inner := unclosed.pop()) != opener:
                    give_up(*inner, "is not closed")
                if opener is None:
                    give_up(number, place, "closes nothing")
                elif opener[0] == number:
                    partners[number][opener[1]] = place
        while unclosed and (not strict or number == len(lines) - 1):
            give_up(*unclosed.pop(0), "is not closed")
    result = []
    for number, (line, tags, own) in enumerate(zip(lines, found, partners, strict=True)):
        kept = {place: k for k, place in enumerate(p for p in range(len(tags)) if (number, p) not in prose)}
        result.append(Paired(line, [tags[place] for place in kept], {kept[a]: kept[b] for a, b in own.items()}))
    return result


def shared_tags(source: Paired, target: Paired) -> dict[int, Tag]:
    """For each of the source's tags that the target has too, the target's. It may differ in an attribute or a name."""
    likenesses: list[Callable[[Tag], object]] = [
        lambda tag: tag.text,
        lambda tag: (match := _TMX_MATCH.match(tag.text)) and (tag.name, match[1]),
        lambda tag: tag.name and (tag.name, tag.ids, tag.role, tag.is_plain and tag.text[-1]),
        lambda tag: tag.is_plain and tag.role is TagRole.WORD and tag.name,
    ]
    present: dict[int, Tag] = {}
    closers, theirs = set(source.partners.values()), set(target.partners.values())
    free = [tag for place, tag in enumerate(target.tags) if place not in theirs]
    for likeness in likenesses:
        waiting = defaultdict(list)
        for tag in free:
            waiting[likeness(tag)].append(tag)
        for place, tag in enumerate(source.tags):
            if place not in present and place not in closers and (key := likeness(tag)) and waiting[key]:
                present[place] = waiting[key].pop(0)
        free = [tag for tags in waiting.values() for tag in tags]
    return present | {source.partners[place]: tag for place, tag in present.items() if place in source.partners}


class Stripped(NamedTuple):
    """A text without the tags that are to be carried over, an element that holds those, and the other tags' places."""

    text: str
    root: Element
    others: list[tuple[int, int]]


def _takes_turns(tag: Tag) -> bool:
    return (
        bool(UNNUMBERED.match(tag.text)) if tag.role is TagRole.WORD else tag.role is not TagRole.POINT or tag.is_piece
    )


def stripped(source: Paired, target: Paired | None = None, left: Collection[int] = ()) -> Stripped:
    """The tags that `target` has already stay in the text, as do those whose numbers are in `left`.

    Raises ValueError if the others nest too deeply.
    """
    line, tags, partners = source
    present, text, read, others = shared_tags(source, target) if target else {}, "", 0, []
    turns = [
        (place, theirs)
        for place, theirs in present.items()
        if tags[place].role is TagRole.WORD and _takes_turns(theirs)
    ]
    root = Element("", 0, 0)
    stack: list[tuple[Element, int | None]] = [(root, None)]
    for place, tag in enumerate(tags):
        if tag.start < read:
            continue
        text, read = text + line[read : tag.start], tag.end
        element = Element(tag.text, len(text), len(text), is_word=tag.role is TagRole.WORD)
        if place in present or place in left:
            others.append((len(text), len(text := text + tag.text)))
            continue
        if place == stack[-1][1]:
            outer = stack.pop()[0]
            outer.end, outer.closing = len(text), tag.text
            continue
        stack[-1][0].children.append(element)
        closer = tags[partners[place]] if place in partners else None
        if closer and target and tag.text[0] == "`" and line[tag.end : closer.start] not in target.line:
            element.opening, element.is_word, read = (
                line[tag.start : closer.end],
                True,
                closer.end,
            )  # code is not translated
        elif closer:
            element.is_optional = tag.is_plain and not tag.text.endswith("[")
            stack.append((element, partners[place]))
        elif _takes_turns(tag):
            before, after = ([each for k, each in turns if (k < place) == side] for side in (True, False))
            element.keeps_its_turn = True
            element.within = (
                max([0, *(each.end for each in before)]),
                min([float("inf"), *(each.start for each in after)]),
            )
        if tag.is_plain and element.is_word:
            element.end = len(text := text + element.opening)
        if len(stack) > DEEPEST:
            raise ValueError(f"the tags are nested more than {DEEPEST} deep")
    text += line[read:]
    root.end = len(text)
    return Stripped(text, root, others)


class Insertion(NamedTuple):
    """`text` goes after so many characters."""

    place: int
    text: str


def insertions(element: Element) -> Iterator[Insertion]:
    """The tags of the element and of those inside it, in the order in which they are written."""
    if element.opening:
        yield Insertion(element.start, element.opening)
    for child in sorted(element.children, key=lambda child: (child.start, child.end)):
        yield from insertions(child)
    if element.closing:
        yield Insertion(element.end, element.closing)


def with_insertions(text: str, ordered: Iterable[Insertion]) -> str:
    pieces, written = [], 0
    for place, inserted in ordered:
        pieces += [text[written:place], inserted]
        written = max(written, place)
    return "".join(pieces) + text[written:]
