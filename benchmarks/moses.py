"""Building, tuning and running a phrase-based system with a Moses build. The tables come from `itgtorch phrases`.

Mend `operator==` in Moses's mert/FeatureDataIterator.cpp before building it. It compares an item with itself, so with a
recent Boost `kbmira` drops most hypotheses as copies, and tuning never beats the starting weights.
"""

import gzip
import html
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from itgtorch.cli.main import main
from itgtorch.corpus.text import read_lines

MAX_LENGTH = 7
SEARCH = "-search-algorithm 1 -cube-pruning-pop-limit {0} -stack {0} -v 0"
LATTICE_FEATURE = "InputFeature name=InputFeature0 num-features=1 num-input-features=1 real-word-count=0"


def write(path: Path, lines: Iterable[object]) -> Path:
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return path


def _phrases(sentences: Iterable[Sequence[str]]) -> set[str]:
    spans = ((words, *span) for words in sentences for span in product(range(len(words)), range(1, MAX_LENGTH + 1)))
    return {" ".join(words[start : start + length]) for words, start, length in spans}


@dataclass
class Moses:
    build: Path  # has bin/ and scripts/
    rounds: int  # of tuning
    pop_limit: int
    threads: int

    def _run(self, program: str, *arguments: object, log: Path, **streams: object) -> None:
        with log.open("a") as errors:
            command = [self.build / program, *map(str, arguments)]
            subprocess.run(command, check=True, stderr=errors, cwd=log.parent, **{"stdout": errors} | streams)

    def language_model(self, text: Path) -> Path:
        """Of 5-grams. `text` is escaped already."""
        arpa, binary, log = (text.with_suffix(suffix) for suffix in (".arpa", ".klm", ".log"))
        self._run("bin/lmplz", "-o", 5, "-S", "1G", "-T", text.parent, "--text", text, "--arpa", arpa, log=log)
        self._run("bin/build_binary", arpa, binary, log=log)
        return binary

    def tables(self, folder: Path, arguments: Sequence[object], needed: Iterable[Sequence[str]] = ()) -> int:
        """Run `phrases --moses`, and keep the lines that --test or `needed` can use. Gives the word table's size."""
        if main(["phrases", *map(str, arguments), "--moses", str(folder)]):
            raise SystemExit(1)
        tokens = [line.split() for line in read_lines(next(folder.glob("test.*")))]
        sizes = {}
        for path in folder.glob("*-table.*.gz"):
            factor = int("stems" in path.name)
            wanted = _phrases([*needed, *([token.split("|")[factor] for token in line] for line in tokens)])
            with gzip.open(path, "rt", encoding="utf-8", newline="\n") as table:
                lines = [line if line[: line.index(" |||")] in wanted else "" for line in table]
            sizes[path.name] = len(lines)
            path.write_bytes(gzip.compress("".join(lines).encode(), 1))
        return sizes["phrase-table.words.gz"]

    def translate(self, folder: Path, tune: Path, references: Path, test: Path, lattices: bool = False) -> list[str]:
        """Tune the system in `folder` by batch MIRA, and translate `test`."""
        configuration, log = folder / "moses.ini", folder / "log"
        if lattices:
            text = configuration.read_text().replace("[feature]", f"[inputtype]\n2\n\n[feature]\n{LATTICE_FEATURE}")
            configuration.write_text(f"{text}InputFeature0= 0.3\n")
        flags = f"{SEARCH.format(self.pop_limit)} -threads {self.threads}"
        self._run(
            "scripts/training/mert-moses.pl",
            *(tune, references, self.build / "bin/moses", configuration, "--mertdir", self.build / "bin"),
            *("--working-dir", folder / "tuning", "--maximum-iterations", self.rounds, "--decoder-flags", flags),
            *("--batch-mira", "--batch-mira-args=-J 30 -r 1", "--no-filter-phrase-table", "--nbest", 100),
            *("--inputtype", 2 * lattices, "--return-best-dev"),
            log=log,
        )
        if b"weights from best iteration (1," in log.read_bytes():
            print(f"warning: tuning gained nothing in {folder}; see {__file__}", file=sys.stderr)
        with (folder / "output").open("w") as output:
            self._run(
                "bin/moses", "-f", folder / "tuning/moses.ini", "-i", test, *flags.split(), log=log, stdout=output
            )
        return [html.unescape(line.strip()) for line in read_lines(folder / "output")]
