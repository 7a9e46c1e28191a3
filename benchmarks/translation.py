"""BLEU of phrase-based Moses systems that differ only in their alignments, on lower-cased `kftt`.

peers   Japanese into English: our links, eflomal's, fast_align's and the word HMM's (Huang et al.)
papers  English into Japanese: the weighted matrix and stems (Wang et al.), and redundant words (Gangadharaiah)
sizes   the share of unaligned words and the size of the phrase table at each threshold; it decodes nothing

Each system is trained on `train`, tuned on the start of `tune` and tested on `dev`. p is from sacreBLEU's paired
bootstrap against the table's first row. With --work, a system that is finished there is not made again.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path

from sacrebleu.metrics import BLEU
from sacrebleu.significance import PairedTest

from benchmarks import word_hmm
from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import kftt
from benchmarks.moses import Moses, write
from itgtorch import Aligner, Alignment, SentencePair
from itgtorch.corpus.jsonl import format_json
from itgtorch.corpus.links import read_alignments
from itgtorch.corpus.moses import escape
from itgtorch.tools.granularity import MultiGranularity, Stemmer
from itgtorch.tools.phrases import extract_phrases
from itgtorch.tools.redundant import Remover, find_candidates, plf_lattice, rank
from itgtorch.tools.redundant.ranking import TOP
from itgtorch.tools.symmetrize import symmetrize

FOR_PHRASES = 0.35  # the threshold that docs/phrases.md recommends
LONGEST_TO_TUNE_ON = 30  # source words

Result = tuple[float, int, list[str]]  # unaligned words in per cent, phrase pairs, translations


def unaligned(corpus: Sequence[Alignment]) -> float:
    linked = sum(len({link[side] for link in links}) for links in corpus for side in (0, 1))
    return 100 * (1 - linked / sum(len(words) for links in corpus for words in links.pair))


def over(threshold: float, corpus: Sequence[Alignment]) -> list[Alignment]:
    return [Alignment([k for k, p in each.probabilities.items() if p > threshold], pair=each.pair) for each in corpus]


class Direction:
    """The data of one direction, and the systems that are made from it."""

    def __init__(self, args: argparse.Namespace, folder: Path, into_japanese: bool) -> None:
        self.args, self.folder = args, folder
        self.moses = Moses(args.moses.resolve(), args.rounds, args.pop_limit, args.threads)
        self.train, tune, self.test = (
            [pair.transposed() if into_japanese else pair for pair in kftt(args.data, split)]
            for split in ("train", "tune", "dev")
        )
        self.tune = [pair for pair in tune if len(pair.source) <= LONGEST_TO_TUNE_ON][: args.tune]
        folder.mkdir(parents=True, exist_ok=True)
        self.corpus = self._text("corpus", self.train)

    def _text(self, name: str, pairs: Sequence[SentencePair]) -> Path:
        return write(self.folder / name, (" ||| ".join(map(" ".join, pair)) for pair in pairs))

    def _targets(self, name: str, pairs: Sequence[SentencePair]) -> Path:
        return write(self.folder / name, (" ".join(map(escape, pair.target)) for pair in pairs))

    @cached_property
    def language_model(self) -> Path:
        return self.moses.language_model(self._targets("target", self.train))

    @cached_property
    def aligner(self) -> Aligner:
        return Aligner.load().learn(self.train)

    @cached_property
    def matrices(self) -> list[Alignment]:
        return self.aligner.align(self.train, threshold=0.03)

    def _symmetrised(self, forward: Path, reverse: Path) -> list[Alignment]:
        directions = (read_alignments(path, base=0, reverse=False) for path in (forward, reverse))
        return [Alignment(symmetrize(*both), pair=pair) for pair, *both in zip(self.train, *directions, strict=True)]

    def eflomal(self) -> list[Alignment]:
        forward, reverse = self.folder / "eflomal.forward", self.folder / "eflomal.reverse"
        if not reverse.exists():
            program = Path(sys.executable).with_name("eflomal-align")
            subprocess.run([program, "-i", self.corpus, "-f", forward, "-r", reverse, "--overwrite"], check=True)
        return self._symmetrised(forward, reverse)

    def fast_align(self) -> list[Alignment]:
        paths = self.folder / "fast_align.forward", self.folder / "fast_align.reverse"
        for path, flags in zip(paths, ("-dov", "-dovr"), strict=True):
            run = subprocess.run([self.args.fast_align, "-i", self.corpus, flags], check=True, capture_output=True)
            path.write_bytes(run.stdout)
        return self._symmetrised(*paths)

    def system(self, name: str, links: Sequence[Alignment], *options: str, rates: dict | None = None) -> Result:
        """`options` go to `phrases`. With the `rates` of redundant words, the input is lattices."""
        folder, sources = self.folder / name, [pair.source for pair in self.tune + self.test]
        aligned = write(self.folder / f"{name}.jsonl", map(format_json, links))
        given = write(self.folder / f"{name}.input", map(" ".join, sources))
        needed = [list(map(escape, words)) for source in sources for words in _paths(source, rates or {})]
        size = self.moses.tables(folder, [aligned, "--lm", self.language_model, "--test", given, *options], needed)
        lines = next(folder.glob("test.*")).read_text("utf-8").splitlines()
        lines = lines if rates is None else [plf_lattice(words, rates) for words in sources]
        tune, test = write(folder / "tune", lines[: len(self.tune)]), write(folder / "dev", lines[len(self.tune) :])
        output = self.moses.translate(folder, tune, self._targets("references", self.tune), test, rates is not None)
        return unaligned(over(0.5, links) if "--weighted" in options else links), size, output

    def mixed(self) -> list[Alignment]:
        stemmer = Stemmer(self.train, source="english")
        return MultiGranularity(self.aligner, self.train, stemmer, threshold=0.03).align(self.train)

    def without_redundant_words(self, name: str, lattices: bool) -> Result:
        remover = Remover(rank(find_candidates(over(0.5, self.matrices)))[:TOP])
        reduced = list(map(remover.reduce, self.train))
        links = Aligner.load().align(reduced, threshold=FOR_PHRASES)
        if lattices:
            return self.system(name, links, rates=remover.rates(self.train))
        return self.system(name, list(map(remover.restore, links, self.train)))


def _paths(words: Sequence[str], rates: dict[str, float]) -> Iterator[list[str]]:
    """Every run of words that a lattice holds, within ten places."""
    for start in range(len(words) if rates else 0):
        choices = ([[word], []] if word in rates else [[word]] for word in words[start : start + 10])
        yield from ([word for part in parts for word in part] for parts in product(*choices))


System = Callable[[Direction, str], Result]
PEERS: dict[str, System] = {
    "eflomal": lambda data, name: data.system(name, data.eflomal()),
    "itgtorch": lambda data, name: data.system(name, over(FOR_PHRASES, data.matrices)),
    "word-hmm": lambda data, name: data.system(name, list(word_hmm.align(data.train))),
    "fast_align": lambda data, name: data.system(name, data.fast_align()),
}
PAPERS: dict[str, System] = {
    "itgtorch": PEERS["itgtorch"],
    "weighted": lambda data, name: data.system(name, data.mixed(), "--weighted"),
    "weighted-and-stems": lambda data, name: data.system(name, data.mixed(), "--weighted", "--source-stems", "english"),
    "redundant": lambda data, name: data.without_redundant_words(name, lattices=False),
    "redundant-lattices": lambda data, name: data.without_redundant_words(name, lattices=True),
}


def compare(data: Direction, systems: dict[str, System]) -> None:
    results = {}
    for name, make in systems.items():
        stored = data.folder / f"{name}.json"
        if not stored.exists():
            stored.write_text(json.dumps(make(data, name)))
        results[name] = json.loads(stored.read_text())
    references = [[" ".join(pair.target) for pair in data.test]]
    outputs = [(name, output) for name, (_, _, output) in results.items()]
    metric = BLEU(tokenize="none", force=True, references=references)  # the text is tokenised already
    scores = PairedTest(outputs, {"BLEU": metric}, None, test_type="bs", n_samples=1000)()[1]["BLEU"]
    rows = (
        [name, share, f"{size:,}", score.score, "" if score.p_value is None else f"{score.p_value:.3f}"]
        for (name, (share, size, _)), score in zip(results.items(), scores, strict=True)
    )
    print_table(["", "unaligned, %", "phrase pairs", "BLEU", "p"], rows, 2)


def sizes(data: Direction) -> None:
    def row(name: str, corpus: Sequence[Alignment]) -> list[object]:
        distinct = {
            hash((*each.pair.source[s.start : s.stop], None, *each.pair.target[t.start : t.stop]))
            for each in corpus
            for s, t, _ in extract_phrases(each)
        }
        return [name, unaligned(corpus), f"{len(distinct):,}"]

    rows = (row(f"--threshold {limit}", over(limit, data.matrices)) for limit in (0.45, 0.35, 0.25, 0.15))
    print_table(["", "unaligned, %", "phrase pairs"], [row("eflomal", data.eflomal()), *rows])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=("peers", "papers", "sizes"))
    parser.add_argument("--moses", type=Path, default="moses", help="the folder of a Moses build (%(default)s)")
    parser.add_argument("--fast-align", default="fast_align", help="the program (%(default)s)")
    parser.add_argument("--systems", nargs="+", choices=PEERS | PAPERS, help="only these, with the baseline first")
    parser.add_argument("--work", type=Path, help="a folder to keep the systems in")
    parser.add_argument("--tune", type=int, default=400, help="sentences to tune on (%(default)s)")
    parser.add_argument("--rounds", type=int, default=8, help="of tuning (%(default)s)")
    parser.add_argument("--pop-limit", type=int, default=100, help="of cube pruning (%(default)s)")
    parser.add_argument("--threads", type=int, default=2, help="of the decoder (%(default)s)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.work or Path(scratch)).resolve() / ("en-ja" if args.run == "papers" else "ja-en")
        data, systems = Direction(args, folder, args.run == "papers"), PAPERS if args.run == "papers" else PEERS
        if args.run == "sizes":
            sizes(data)
        else:
            compare(data, {name: systems[name] for name in args.systems or systems})


if __name__ == "__main__":
    main()
