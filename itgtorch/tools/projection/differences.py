"""Which of a source's placeholders and marks a translation lacks by its translator's choice, and so does not get.

A translator may write "one file" for "%d file", another format for a date, or quotation marks for backticks.
"""

import re
from collections import Counter
from typing import NamedTuple

from itgtorch.tools.projection.gaps import QUOTES
from itgtorch.tools.projection.markup import UNNUMBERED, Paired, shared_tags
from itgtorch.tools.projection.tags import Tag, TagRole

_SIGNS = re.compile(r"[%％{｛$]")
_OTHER_FORMAT = re.compile(
    r"(?<![\d%])%[-_0^]?[A-Za-z]|\{\w+, ?(?:plural|select)"
)  # as of a date, or of ICU's messages
_DIRECTIVE = re.compile(r"%%|%\d+(?![\d$.A-Za-z])|%(?:\(\w+\))?[-+#'\d$.*]*<?[A-Za-z@]|%|\{[^{}]*\}")
_ARGUMENT_NUMBER = re.compile(r"\d+\$")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")


class Context(NamedTuple):
    """What a localisation file says about a segment."""

    is_plural: bool = False  # it is one form of a plural
    is_format: bool | None = None  # whether gettext's flags call it a format string, if they say
    is_markdown: bool = True  # if not, backticks and single stars or underscores may be the text's own punctuation


def _prose(text: Paired) -> str:
    """The line without its tags and placeholders."""
    starts, ends = [tag.start for tag in text.tags], [tag.end for tag in text.tags]
    return " ".join(text.line[end:start] for end, start in zip([0, *ends], [*starts, None], strict=True))


def _is_placeholder(tag: Tag) -> bool:
    return tag.is_plain and tag.role is TagRole.WORD


def _placeholders(text: Paired) -> Counter[str]:
    return Counter(tag.text for tag in text.tags if _is_placeholder(tag))


def _has_its_own_format(source: Paired, target: Paired, shared: dict[int, Tag]) -> bool:
    """Whether the target is anything but the source's format string with some of its placeholders missing."""
    ours, theirs = _prose(source), _prose(target)
    turns = [tag.start for _, tag in sorted(shared.items()) if _is_placeholder(tag) and UNNUMBERED.match(tag.text)]
    return bool(
        _placeholders(target) - _placeholders(source)
        or turns != sorted(turns)
        or len(_SIGNS.findall(theirs)) > len(_SIGNS.findall(ours))
        or _OTHER_FORMAT.search(ours)
        or (_placeholders(target) and not any(map(str.isalpha, ours)))
    )


def _quotation_marks(text: Paired) -> int:
    """Without the apostrophes inside words."""
    return sum(map(re.sub(r"(?<=[A-Za-z])['’](?=\w)", "", _prose(text)).count, QUOTES))


def left_out(source: Paired, target: Paired, context: Context) -> set[int]:
    """The numbers of the source's tags that the target lacks, and that must not be added."""
    shared, closers = shared_tags(source, target), set(source.partners.values())
    lacking = [place for place in range(len(source.tags)) if place not in shared and place not in closers]
    if not lacking:
        return set()
    own_format = context.is_format is False or _has_its_own_format(source, target, shared)
    own_quotes = _quotation_marks(target) > _quotation_marks(source)

    def is_a_choice(tag: Tag) -> bool:
        if tag.role is TagRole.WORD:
            return context.is_plural or (tag.is_plain and own_format)
        return tag.text in ("`", "*", "_") and (not context.is_markdown or (tag.text == "`" and own_quotes))

    chosen = {place for place in lacking if is_a_choice(source.tags[place])}
    return chosen | {source.partners[place] for place in chosen if place in source.partners}


def difference(source: Paired, target: Paired, left: set[int]) -> str | None:
    """What to tell the user about a translation whose placeholders, marks or escapes are not the source's."""
    settled = left | shared_tags(source, target).keys()  # the other tags are going to be added
    closers, kept = set(source.partners.values()), source._replace(tags=[source.tags[k] for k in sorted(settled)])
    ours, theirs = (
        Counter(_ARGUMENT_NUMBER.sub("", each) for each in _placeholders(text).elements())
        + Counter({repr(each)[1:-1] for each in _CONTROL.findall(text.line)})
        for text in (kept, target)
    )
    lacking = (ours - theirs) | Counter(source.tags[place].text for place in sorted(left - closers))
    parts = [f"{verb} {' '.join(own):.80}" for verb, own in (("lacks", lacking), ("adds", theirs - ours)) if own]
    return f"the translation {' and '.join(parts)}" if parts else None


def is_valid(result: str, source: str, target: str, context: Context) -> bool:
    """Whether `result` has the arguments, and the line breaks at its ends, of the target or else of the source.

    `msgfmt -c` checks both. A tag can upset them, as `<a href="%s">` does if it comes before another `%d`.
    """

    def ends(text: str) -> object:
        return text.startswith("\n"), text.endswith("\n")

    def arguments(text: str) -> object:
        found = _DIRECTIVE.findall(text) if context.is_format else []
        return sorted(found), [each for each in found if each != "%%" and UNNUMBERED.match(each)]

    return all(of(result) in (of(target), of(source)) for of in (ends, arguments))
