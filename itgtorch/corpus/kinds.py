"""What an existing file holds, told from its first lines, so that no output replaces a file of another kind."""

import re
from contextlib import suppress
from enum import Enum
from itertools import islice

from itgtorch.corpus.streams import PathLike, display_name, read_text
from itgtorch.errors import InputError

LINES_READ, LONGEST_LINE = 50, 5000
FEWEST_WORDS = 4  # a single line of fewer words is no kind of data


class Kind(Enum):
    """A name for messages, and what most lines start like. The first that fits counts."""

    LINKS = "links", r"\s*(\d+[-pP?sS]\d+\S*\s*)+($|\|\|\| -?\d)|\s*\|\|\| -?\d+\.\d|\{.*\"(links|source_offsets)\":"
    GROUPS = "groups of sentences", r"\[[\d, ]*\]:\["
    TERMS = "a list of terms", r"source\ttarget\tcount\t|[^\t]+\t[^\t]+\t\d+\t\d+\t\d+\.\d\d\t"
    JSON = "JSON", r"\s*(\{\s*(\"|$)|\"[^\"]*\": |[\[\]}],?$|\[\s*[{\[\"])"
    DICTIONARY = "a dictionary from `align`", r"[^\t]*\t[^\t]*\t\d+\t[01]\.\d{3}$"
    REJECTED = "rejected pairs", r"\d+\t[01]\.\d{3}\t"
    RANKING = "a ranking of words", r"word\tscore\t|[^\t]*(\t-?\d+\.\d{3}){6}"
    LATTICES = "lattices", r"\(\(\("
    PHRASES = "a phrase table", r"(.*? \|\|\| ){3}"
    SHORTLIST = "a lexical table", r"[^ \t]+ [^ \t]+ [01]\.\d{7}$"
    PAIRS = "sentence pairs", r".*\|\|\|"
    TABLE = "a table", r".*\t"
    TEXT = "text", r""
    # These show in their first line.
    PAGE = "an HTML page", r"(?i)\s*<(!doctype html|html)"
    XML = "XML", r"\s*<(\?xml|tmx|xliff)"
    CATALOGUE = "a PO catalogue", r"(?s)(#[^\n]*\n)*msg(id|ctxt) "
    BINARY = "binary data", r"\0"

    def __init__(self, words: str, pattern: str) -> None:
        self.words, self.pattern = words, re.compile(pattern)


def _head(path: PathLike) -> str:
    for encoding in (None, "latin-1"):
        with suppress(InputError):
            return next(read_text(path, encoding, display_name(path)), "")
    return "\0"


def kind_of(path: PathLike) -> Kind | None:
    """None where there is nothing to lose."""
    whole = _head(path).lstrip("\ufeff").split("\n")
    lines = [line[:LONGEST_LINE].rstrip("\r") for line in islice(filter(str.strip, whole), LINES_READ)]
    for kind in (Kind.PAGE, Kind.XML, Kind.CATALOGUE, Kind.BINARY):
        if kind.pattern.match("\n".join(lines)):
            return kind
    kind = next(each for each in Kind if 2 * sum(bool(each.pattern.match(line)) for line in lines) >= len(lines))
    is_slight = kind is Kind.TEXT and len(lines) == 1 and len(lines[0].split()) < FEWEST_WORDS and lines[0].isascii()
    return None if is_slight or not lines else kind
