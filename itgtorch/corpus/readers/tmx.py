"""TMX translation memories: a record for each translation unit."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from itgtorch.corpus.readers.columns import Column, Wanted, choose_columns
from itgtorch.corpus.readers.reader import BadRecord, Reader, Record
from itgtorch.corpus.readers.xml_stream import Placed, Segments, elements, record_of
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError


class Tmx(Reader):
    """The header's `srclang` is the source, or else the first language met. A unit may lack either language."""

    def __init__(self, file: TextFile, wanted: Wanted) -> None:
        self.file, found, declared, rivals = file, Counter[str](), "", set[str]()
        for element in elements(file, ["tu"], ["header"]):  # any unit can bring in another language
            declared = declared or _code(element.get("srclang", ""))
            found.update(codes := list(_variants(element)))
            rivals |= {name for name, times in Counter(map(_primary, codes)).items() if times > 1}
        primaries = list(dict.fromkeys(map(_primary, found)))
        # "en-US" and "en-GB" are one side beside "de", but two sides on their own, or if the user names one.
        by_variant = len(primaries) < 2 or any("-" in _code(str(name)) for name in wanted or ())
        names = sorted(found if by_variant else primaries, key=lambda name: name not in (declared, _primary(declared)))
        if wanted is not None:
            chosen = choose_columns([Column(name, []) for name in names], wanted, file.name, "language")
            names = [names[chosen.source], names[chosen.target]]
        elif len(names) not in (0, 2):
            remedy = "choose two with --columns SOURCE TARGET" if len(names) > 2 else "a pair needs two"
            raise InputError(f"{file.name} has the languages {', '.join(names)}; {remedy}")
        self.languages, notes = list[list[str]](), []  # for each side, the codes that count
        for name in names:
            codes = [name] if by_variant else [code for code, _ in found.most_common() if _primary(code) == name]
            if len(codes) > 1:  # where one unit has two of them, they are different texts
                notes.append(
                    f"of {', '.join(codes)}, " + (f"only {codes[0]} is read" if name in rivals else "any is read")
                )
            self.languages.append(codes[:1] if name in rivals else codes)
        if names and wanted is None:
            notes.insert(0, f"the source is {names[0]} and the target is {names[1]}")
        self.notes = tuple(f"{note}; --columns chooses otherwise" for note in notes)

    def segments(self) -> Iterator[Segments]:
        for unit in elements(self.file, ["tu"]):
            variants = _variants(unit)
            sides = (next((variants[code] for code in own if code in variants), None) for own in self.languages)
            yield next(sides, None), next(sides, None)

    def __iter__(self) -> Iterator[Record | BadRecord]:
        return map(record_of, self.segments())


def _variants(unit: Any) -> dict[str, Placed]:
    """Some tools write the text straight into `tuv`, with no `seg`."""
    return {_code(each.get("lang", "")): next(each.iterfind("seg"), each) for each in unit.findall("tuv")}


def _code(language: str) -> str:
    return language.lower().replace("_", "-")


def _primary(code: str) -> str:
    return code.partition("-")[0]
