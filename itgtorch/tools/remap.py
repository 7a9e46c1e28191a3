"""Moving links from one tokenisation of a text to another, by the characters that the tokens share."""

import heapq
import html
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

from itgtorch.corpus.alignment import Alignment, Link, SentencePair
from itgtorch.corpus.text import split_words
from itgtorch.errors import InputError

__all__ = ["match_tokens", "remap"]

Tokens = str | Sequence[str]

UNKNOWN = ""  # stands for one or more characters that a tokeniser did not know
_UNKNOWN_TOKEN = re.compile(r"▁?(<unk>|<<unk>>|\[UNK\]|<UNK>|⁇)")
_BYTE = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_ESCAPE = re.compile(r"&(?:amp|lt|gt|apos|quot|#\d{1,3});|@[-,.]@")
_PLAIN_PUNCTUATION = str.maketrans("“”„‟«»‘’‚`–—−‐", '""""""\'\'\'\'----')


class Character(NamedTuple):
    """A normalised character, and the tokens that spell it: several if they are its bytes, or parts of its escape."""

    text: str
    first: int
    last: int


@lru_cache(maxsize=1 << 16)
def _normalised(character: str) -> str:
    """Without case, accents, spaces and the differences that tokenisers normalise away."""
    parts = unicodedata.normalize(
        "NFKD", unicodedata.normalize("NFKD", character.translate(_PLAIN_PUNCTUATION)).casefold()
    )
    return "".join(part for part in parts if part not in "▁\ufffd" and unicodedata.category(part)[0] not in "MCZ")


def _characters(tokens: Sequence[str], has_marks: bool) -> list[Character]:
    """With `has_marks`, `@@`, `##`, bytes and unknown tokens are a tokeniser's marks, and not text."""
    found: list[Character] = []
    for is_bytes, run in groupby(enumerate(tokens), key=lambda item: has_marks and bool(_BYTE.fullmatch(item[1]))):
        places, pieces = zip(*run, strict=True)
        if is_bytes:
            start = places[0]
            for character in bytes(int(piece[3:5], 16) for piece in pieces).decode(errors="surrogateescape"):
                size = len(character.encode(errors="surrogateescape"))
                found.append(Character(character, start, start + size - 1))
                start += size
            continue
        for place, token in zip(places, pieces, strict=True):
            if has_marks and len(token) > 2:
                token = token.removesuffix("@@") if token.endswith("@@") else token.removeprefix("##")
            texts = [UNKNOWN] if has_marks and _UNKNOWN_TOKEN.fullmatch(token) else token
            found += [Character(text, place, place) for text in texts]
    return found


def _unescaped(characters: list[Character]) -> list[Character]:
    text, result, end = "".join(each.text or "?" for each in characters), list[Character](), 0
    for match in _ESCAPE.finditer(text):
        meant = match[0][1] if match[0][0] == "@" else html.unescape(match[0])
        result += characters[end : match.start()]
        result += [Character(each, characters[match.start()].first, characters[match.end() - 1].last) for each in meant]
        end = match.end()
    return result + characters[end:]


def _readings(tokens: Sequence[str]) -> list[list[Character]]:
    """The ways to read the tokens, the most literal first. Which is right shows when one matches the other side."""
    found: list[list[Character]] = []
    for has_marks, has_escapes in product((False, True), repeat=2):
        characters = _characters(tokens, has_marks)
        characters = _unescaped(characters) if has_escapes else characters
        reading = [
            Character(part, first, last)
            for text, first, last in characters
            for part in ([UNKNOWN] if text == UNKNOWN else _normalised(text))
        ]
        found += [reading] * (reading not in found)
    return found


def _match(ours: list[Character], theirs: list[Character]) -> list[tuple[int, int]] | tuple[int, int]:
    """The places of the characters that belong together, or else the furthest place that the two agree up to.

    An unknown token takes one character or more. It prefers to end where a token of the other side does.
    """
    texts = [each.text for each in ours], [each.text for each in theirs]
    if texts[0] == texts[1]:
        return [(place, place) for place in range(len(ours))]
    waiting, came_from = [(0, (0, 0), (0, 0))], dict[tuple[int, int], tuple[int, int]]()
    while waiting:
        cost, (i, j), before = heapq.heappop(waiting)
        if (i, j) in came_from:
            continue
        came_from[i, j] = before
        if (i, j) == (len(ours), len(theirs)):
            path = [before]
            while path[-1] != (0, 0):
                path.append(came_from[path[-1]])
            return path
        if i < len(ours) and j < len(theirs) and (texts[0][i] == texts[1][j] or UNKNOWN in (texts[0][i], texts[1][j])):
            ends = [k + 1 == len(side) or side[k + 1].first > side[k].last for side, k in ((ours, i), (theirs, j))]
            unknown = UNKNOWN in (texts[0][i], texts[1][j])
            heapq.heappush(waiting, (cost + 2 * (unknown and not all(ends)), (i + 1, j + 1), (i, j)))
            if texts[0][i] == UNKNOWN:
                heapq.heappush(waiting, (cost + ends[1], (i, j + 1), (i, j)))
            if texts[1][j] == UNKNOWN:
                heapq.heappush(waiting, (cost + ends[0], (i + 1, j), (i, j)))
    return max(came_from, key=sum)


def _with_silent_tokens(characters: list[Character], tokens: Sequence[str]) -> Iterator[list[int]]:
    """Each character's tokens. A token with no character, such as a lone `▁` or an accent, goes with a neighbour."""
    for place, (_, first, last) in enumerate(characters):
        previous = characters[place - 1].last if place else -1
        following = characters[place + 1].first if place + 1 < len(characters) else len(tokens)
        before = [k for k in range(previous + 1, first) if not place or tokens[k].endswith("▁")]
        after = [k for k in range(last + 1, following) if following == len(tokens) or not tokens[k].endswith("▁")]
        yield [*before, *range(first, last + 1), *after]


def match_tokens(old: Tokens, new: Tokens) -> list[list[int]]:
    """For each old token, the new tokens that share a character with it. A string is split at its spaces.

    >>> match_tokens("the unknown", "▁The ▁un known")
    [[0], [1, 2]]
    """
    old, new = (split_words(side) if isinstance(side, str) else list(side) for side in (old, new))
    if old == new:
        return [[place] for place in range(len(old))]
    furthest, tokens_there = -1, [0, 0]
    for ours, theirs in product(_readings(old), _readings(new)):
        matched = _match(ours, theirs)
        if isinstance(matched, list):
            owners = list(_with_silent_tokens(ours, old)), list(_with_silent_tokens(theirs, new))
            found: list[set[int]] = [set() for _ in old]
            for i, j in matched:
                for token in owners[0][i]:
                    found[token].update(owners[1][j])
            return list(map(sorted, found))
        if sum(matched) > furthest:
            sides = zip((ours, theirs), matched, (old, new), strict=True)
            furthest, tokens_there = (
                sum(matched),
                [side[k].first if k < len(side) else len(all_) for side, k, all_ in sides],
            )
    here, there = (
        f"token {k} ({' '.join(side[max(k - 2, 0) : k + 3])!r})" if k < len(side) else "its end"
        for side, k in zip((old, new), tokens_there, strict=True)
    )
    raise InputError(f"the two are not the same text: the old parts from the new at {here}, and the new at {there}")


def remap(links: Iterable[Link], old: Iterable[Tokens], new: Iterable[Tokens]) -> Alignment:
    """`links` over the `old` (source, target) tokens, as links over the `new` ones.

    Two new tokens are linked if any of their characters were. A link keeps the highest probability of those it stands
    for.

    >>> print(remap([(0, 1), (1, 0)], ("red cars", "coches rojos"), ("red car@@ s", "coches ro@@ jos")))
    0-1 0-2 1-0 2-0
    """
    given = links if isinstance(links, Alignment) else Alignment(links)
    sides = [split_words(side) if isinstance(side, str) else side for side in new]
    maps = []
    for name, ours, theirs in zip(("source", "target"), old, sides, strict=True):
        try:
            maps.append(match_tokens(ours, theirs))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    source, target = maps
    for i, j in given.all_links:
        if not (0 <= i < len(source) and 0 <= j < len(target)):
            raise InputError(f"link {i}-{j} is outside the old {len(source)} source and {len(target)} target tokens")

    def moved(links: Iterable[Link]) -> list[Link]:
        return [link for i, j in links for link in product(source[i], target[j])]

    weights = None
    if (known := given.probabilities) is not None:
        weights = {
            new: known[link]
            for link in sorted(known.keys() & given.all_links, key=known.__getitem__)
            for new in moved([link])
        }
    return Alignment(
        moved(given), possible=moved(given.possible), pair=SentencePair(sides[0], sides[1]), probabilities=weights
    )
