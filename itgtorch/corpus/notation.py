"""How links are written down: Pharaoh, NAACL and JSON lists. Indices come back just as they are written."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from itgtorch.chart import Tree
from itgtorch.corpus.alignment import Alignment, Link
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.corpus.text import is_blank
from itgtorch.errors import InputError

_PHARAOH = re.compile(r"(\d{1,9})([-–pP?sS])(\d{1,9})(?:-?([PSps]))?(?:[:/]([-+.\deE]+))?[,;]?")
KBEST_CELL = re.compile(r"((?: *\d++-\d++)*) *\|\|\| *(-?\d+\.\d+)")
NAACL_LINE = re.compile(r"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})(?:\s+([SPsp]))?(?:\s+[.\d]+)?\s*")


def _probability(value: Any) -> float:
    try:
        if 0 <= float(value) <= 1.0001:
            return min(float(value), 1.0)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{value!r} is not a probability")


@lru_cache(maxsize=1 << 16)
def _token(token: str) -> tuple[Link, bool, float | None]:
    """A link, whether it is sure, and its probability. The same few tokens make up most of any file."""
    match = _PHARAOH.fullmatch(token)
    if not match:
        raise ValueError(f"{token[:40]!r} is not a link such as 0-1, 0p1 or 0?1")
    i, mark, j, suffix, weight = match.groups()
    return (int(i), int(j)), mark not in "pP?" and suffix not in ("P", "p"), _probability(weight) if weight else None


def parse_pharaoh(line: str) -> Alignment:
    """`0-1` is a sure link, `0p1` or `0?1` a possible one, and `0-1:0.9` has a probability."""
    tokens = [] if is_blank(line) else list(map(_token, line.split()))
    weights = None
    if ":" in line or "/" in line:
        weights = {link: 1.0 if weight is None else weight for link, _, weight in tokens}
    sure = [link for link, is_sure, _ in tokens if is_sure]
    possible = [link for link, _, _ in tokens] if len(sure) < len(tokens) else []
    return Alignment(sure, possible=possible, probabilities=weights)


def parse_kbest(line: str) -> list[Alignment]:
    """A line of `align --kbest`: `links ||| log-probability` for each parse, with tabs between them."""
    parses = []
    for cell in line.rstrip().split("\t"):
        match = KBEST_CELL.fullmatch(cell)
        if not match:
            raise ValueError(f"{cell[:40]!r} is not 'links ||| score'")
        parses.append(parse_pharaoh(match[1]))
        parses[-1].score = float(match[2])
    return parses


def best_or_pooled(nbest: Sequence[Alignment], pool: bool) -> Alignment:
    """An n-best list's best alignment, or with `pool` all its links, with their shares as probabilities."""
    return WeightedMatrix.from_nbest(nbest).prune(0) if pool else max(nbest, key=lambda each: each.score or 0)


def _is_index(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e9 and value == int(value)


def _link_list(value: Any, key: str) -> list[Link]:
    if isinstance(value, str):
        return list(parse_pharaoh(value))
    if not isinstance(value, list):
        raise ValueError(f'"{key}" must be a list of [i, j] or a string such as "0-1 1-0"')
    links: list[Link] = []
    for link in value:
        if isinstance(link, str):
            links += parse_pharaoh(link)
        elif isinstance(link, list) and len(link) == 2 and all(map(_is_index, link)):
            links.append((int(link[0]), int(link[1])))
        else:
            raise ValueError(f'{link!r} in "{key}" is not a link such as [0, 1]')
    return links


def parse_record(record: dict[str, Any], pool: bool = False) -> Alignment:
    """The links in a row of a table or in a JSON object. With `pool`, those of its "kbest" list if it has one."""
    if pool and (kbest := record.get("kbest")):
        if not isinstance(kbest, list) or not all(isinstance(each, dict) for each in kbest):
            raise ValueError('"kbest" must be a list of objects with "links" and "score"')
        return best_or_pooled([parse_record(each) for each in kbest], pool)
    written = record.get("links") or []
    possible = _link_list(record.get("possible") or [], "possible")
    probabilities = None
    if isinstance(written, str):
        parsed = parse_pharaoh(written)
        links, probabilities = list(parsed), parsed.probabilities
        possible += parsed.possible
    else:
        links = _link_list(written, "links")
    if (weights := record.get("probabilities")) is not None:
        if not isinstance(weights, list) or len(weights) != len(links):
            raise ValueError('"probabilities" must hold one number for each link')
        probabilities = dict(zip(links, map(_probability, weights), strict=True))
    score = record.get("score")
    score = score if isinstance(score, int | float) and not math.isnan(score) else None
    tree = Tree.parse(record["tree"]) if isinstance(record.get("tree"), str) else None
    exact = record.get("exact")
    return Alignment(links, possible=possible, probabilities=probabilities, score=score, tree=tree, exact=exact)


def parse_naacl(lines: Iterable[str], name: str, *, zero_is_null: bool) -> dict[int, tuple[Alignment, dict[Link, int]]]:
    """`sentence source target [S|P] [confidence]` lines: by sentence number, the links and the line of each."""
    found: dict[int, dict[Link, int]] = defaultdict(dict)
    sure = defaultdict(set)
    for number, line in enumerate(lines, 1):
        if is_blank(line):
            continue
        match = NAACL_LINE.fullmatch(line)
        if not match:
            raise InputError(f"{name}, line {number}: expected a NAACL link, 'sentence source target [S|P]'")
        sentence, link = int(match[1]), (int(match[2]), int(match[3]))
        links = found[sentence]
        if not (zero_is_null and 0 in link):
            links[link] = number
            if match[4] not in ("P", "p"):
                sure[sentence].add(link)
    return {sentence: (Alignment(sure[sentence], possible=links), links) for sentence, links in found.items()}
