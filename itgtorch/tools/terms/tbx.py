"""TermBase eXchange (ISO 30042). Both its 2008 and its 2019 form are read, and the former is written."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from xml.sax.saxutils import escape, quoteattr

from itgtorch import __version__
from itgtorch.corpus.readers.xml_stream import Placed, elements, segment_text
from itgtorch.corpus.text import TextFile
from itgtorch.errors import InputError
from itgtorch.tools.terms.languages import language_code, matching_languages
from itgtorch.tools.terms.term import Term

ROOTS = ("martif", "tbx")
_CONCEPTS, _LANGUAGE_SECTIONS = ("termEntry", "conceptEntry"), ("langSet", "langSec")


def _terms_by_language(concept: Placed, file: TextFile) -> dict[str, list[str]]:
    if concept.is_damaged:
        raise InputError(f"{file.name}, line {concept.line}: not valid XML (a control character)")
    terms: dict[str, list[str]] = {}
    for section in (each for each in concept if each.tag in _LANGUAGE_SECTIONS):
        if not (language := language_code(section.get("lang", ""))):
            raise InputError(f"{file.name}, line {concept.line}: a {section.tag} has no xml:lang")
        terms.setdefault(language, []).extend(map(segment_text, section.iter("term")))
    return terms


def read_tbx(file: TextFile, wanted: Sequence[str] | None) -> tuple[Iterator[tuple[str, str]], str | None]:
    """Each source term of a concept with each of its target terms, and a note on the languages that were chosen.

    Unless two are `wanted`, the source is the language of the file itself, or else the first that is met.
    """
    declared, concepts = "", []
    for element in elements(file, _CONCEPTS, ROOTS):
        if element.tag in ROOTS:
            declared = language_code(element.get("lang", ""))
        else:
            concepts.append(_terms_by_language(element, file))
    if not (found := list(dict.fromkeys(code for concept in concepts for code in concept))):
        return iter(()), None
    # "en-us" and "en-gb" are one side beside "de", but two sides on their own.
    primaries = list(dict.fromkeys(code.partition("-")[0] for code in found))
    names = sorted(
        primaries if len(primaries) > 1 else found, key=lambda name: not matching_languages(name, [declared])
    )
    sides = [matching_languages(name, found) for name in wanted or names]
    if len(sides) != 2 or not all(sides) or sides[0] == sides[1]:
        remedy = "choose two with --glossary-columns SOURCE TARGET" if len(found) > 1 else "a pair needs two"
        raise InputError(f"{file.name} has the languages {', '.join(found)}; {remedy}")

    def entries() -> Iterator[tuple[str, str]]:
        for concept in concepts:
            sources, targets = ([term for code in side for term in concept.get(code, ())] for side in sides)
            yield from product(sources, targets)

    return entries(), None if wanted else f"the source is {names[0]} and the target is {names[1]}"


def _text(raw: str) -> str:
    return escape(re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", raw))


def tbx_lines(terms: Iterable[Term], languages: Sequence[str]) -> Iterator[str]:
    """TBX-Basic, with a concept for each term. Its counts are in a note, and its example is each term's context."""
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield f'<martif type="TBX-Basic" xml:lang={quoteattr(languages[0])}>'
    yield f"<martifHeader><fileDesc><sourceDesc><p>itgtorch {__version__}</p></sourceDesc></fileDesc></martifHeader>"
    yield "<text><body>"
    for number, term in enumerate(terms, 1):
        note = f"So translated in {term.count} of {term.occurrences} occurrences; score {term.score:.2f}."
        note += f" Also: {term.describe_alternatives()}." if term.alternatives else ""
        yield f'<termEntry id="term-{number}">\n  <note>{_text(note)}</note>'
        for language, text, example in zip(languages, (term.source, term.target), term.example, strict=True):
            yield f"  <langSet xml:lang={quoteattr(language)}><tig>\n    <term>{_text(text)}</term>"
            yield f'    <descrip type="context">{_text(example)}</descrip>\n  </tig></langSet>'
        yield "</termEntry>"
    yield "</body></text>\n</martif>"
