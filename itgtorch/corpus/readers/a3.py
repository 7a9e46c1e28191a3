"""The sentences of a GIZA++ A3 file."""

from collections.abc import Iterator

from itgtorch.corpus.giza import parse_a3
from itgtorch.corpus.readers.reader import Reader, Record
from itgtorch.corpus.text import TextFile


class A3(Reader):
    def __init__(self, file: TextFile) -> None:
        self.file = file

    def __iter__(self) -> Iterator[Record]:
        pairs = (best.pair for best, *_ in parse_a3(self.file, self.file.name))
        return ({"source": pair.source, "target": pair.target} for pair in pairs if pair)
