"""TMX translation memories: a record for each translation unit."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from itgtorch.corpus.readers.columns import Column, Wanted, choose_columns
from itgtorch.corpus.readers.reader import Reader, Record
from itgtorch.corpus.readers.xml_stream import elements, segment_text
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError


class Tmx(Reader):
    """The header's `srclang` is the source, or else the first language met. A unit may lack either language."""

    def __init__(self, file: TextFile, wanted: Wanted) -> None:
        self.file, found, declared = file, dict[str, None](), ""
        for element in elements(file, ["tu"], ["header"]):  # any unit can bring in another language
            declared = declared or _code(element.get("srclang", ""))
            found |= dict.fromkeys(_segments(element))
        primaries = list(dict.fromkeys(map(_primary, found)))
        # "en-US" and "en-GB" are one side beside "de", but two sides on their own, or if the user names one.
        names = (
            list(found) if len(primaries) < 2 or any("-" in _code(str(name)) for name in wanted or ()) else primaries
        )
        names.sort(key=lambda name: name not in (declared, _primary(declared)))
        if wanted is not None:
            chosen = choose_columns([Column(name, []) for name in names], wanted, file.name, "language")
            names = [names[chosen.source], names[chosen.target]]
        elif len(names) not in (0, 2):
            remedy = "choose two with --columns SOURCE TARGET" if len(names) > 2 else "a pair needs two"
            raise InputError(f"{file.name} has the languages {', '.join(names)}; {remedy}")
        elif names:
            self.notes = (f"the source is {names[0]} and the target is {names[1]}; --columns chooses otherwise",)
        self.languages = names

    def __iter__(self) -> Iterator[Record]:
        for unit in elements(self.file, ["tu"]):
            segments = _segments(unit)
            segments = {_primary(code): text for code, text in reversed(segments.items())} | segments
            source, target = (segments.get(language, "") for language in self.languages or ("", ""))
            yield {"source": source, "target": target}


def _segments(unit: Element) -> dict[str, str]:
    return {_code(each.get("lang", "")): segment_text(each.find("seg")) for each in unit.findall("tuv")}


def _code(language: str) -> str:
    return language.lower().replace("_", "-")


def _primary(code: str) -> str:
    return code.partition("-")[0]
