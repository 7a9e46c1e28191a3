"""Projecting tags and entities: three ways to choose a target span, and the weights of the one that ships.

test    tags placed exactly and entity F1, on the test sets
dev     the same on the tuning sets: the `markup` dev sets, and spans made from gold links
tune    fit the weights of `tools/projection/scoring.py` on the tuning sets, and store them in the package

"first to last" takes the words from the first to the last that are linked. "chart" takes the target span that the
source span has most often in 100 samples of the chart, which estimates its posterior under the grammar.
"""

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import XL_WA, Dataset, load
from itgtorch import Aligner, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.text import TextFile
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.tools.projection import Projector, Span, scoring
from itgtorch.tools.projection.annotations import JsonFile, questions
from itgtorch.tools.projection.conll import Conll
from itgtorch.tools.projection.files import BIO_CONFIDENCE
from itgtorch.tools.projection.markup import paired, stripped
from itgtorch.tools.projection.offsets import spans_in
from itgtorch.tools.projection.sentence import Sentence
from itgtorch.tools.projection.weights import WEIGHTS, write_weights

SAMPLES = 100


class Task(NamedTuple):
    """Pairs of strings or of lists of words, the source's spans, and the target's true ones."""

    sources: list
    targets: list
    spans: list[list[Span]]
    truth: list[list[Span]]
    tagged: list[str] | None = None
    is_answers: bool = False

    def add(self, *items: object) -> None:
        for own, item in zip(self, items, strict=False):
            own.append(item)


def _elements(line: str) -> tuple[str, list[Span]]:
    """The text, and its elements that hold a word, without the spaces at their ends."""
    text, root, _ = stripped(paired([line])[0])
    pieces = ((each, text[each.start : each.end]) for each in root.walk())
    return text, [
        Span(each.end - len(piece.lstrip()), each.start + len(piece.rstrip()), each.opening)
        for each, piece in pieces
        if piece.strip() and each.closing
    ]


def markup(data: Path, name: str, language: str) -> Task:
    tagged = list(TextFile(data / f"markup/{name}.en"))
    sources, spans = zip(*map(_elements, tagged), strict=True)
    targets, truth = zip(*map(_elements, TextFile(data / f"markup/{name}.{language}")), strict=True)
    return Task(sources, targets, spans, truth, tagged)


def entities(data: Path, language: str) -> Task:
    source, target = (Conll(TextFile(data / f"ner/{each}.conll")) for each in ("en", language))
    return Task(source.words, target.words, source.entities()[1], target.entities()[1])


def answers(data: Path, language: str, with_questions: bool) -> Task:
    """XQuAD's paragraphs. Each answer has its number as its label. The questions are more text for the lexicon."""
    files = [JsonFile(TextFile(data / f"xquad/xquad.{each}.json.xz")) for each in ("en", language)]
    spans = [
        [[Span(*each[:2], k) for k, each in enumerate(spans_in(record))] for record in file.records] for file in files
    ]
    task = Task(files[0].texts(), files[1].texts(), *spans, is_answers=True)
    asked = ([each["question"] for record in file.records for each in questions(record)] for file in files)
    for pair in zip(*asked, strict=True) if with_questions else ():
        task.add(*pair, [], [])
    return task


def unspaced(task: Task) -> Task:
    """With the target as raw text, in which the words have to be found."""
    starts = [np.cumsum([0, *map(len, words)]).tolist() for words in task.targets]
    truth = [[Span(at[a], at[b], label) for a, b, label, _ in own] for at, own in zip(starts, task.truth, strict=True)]
    return Task(task.sources, list(map("".join, task.targets)), task.spans, truth)


def from_gold_links(dataset: Dataset, by_characters: bool) -> Task:
    """Runs of up to three English content words whose links leave no gap for others. The target's span leaves out the
    short words at its ends, which are only attached."""
    rng, task = random.Random(0), Task([], [], [], [])
    for gold in dataset.train:
        gold = gold.transposed() if by_characters else gold
        source, words = gold.pair
        pieces = [tokenize(word)[0] or [word] if by_characters else [word] for word in words]
        starts, shapes = np.cumsum([0, *map(len, pieces)]), (scoring.Shapes.of(source), scoring.Shapes.of(words))
        is_minor = [shape.is_short | shape.is_punctuation for shape in shapes]
        spans, truth, s = [], [], 0
        while (t := s + rng.choice([1, 1, 2, 3])) <= len(source):
            linked = [j for i, j in gold if s <= i < t and not is_minor[1][j]]
            if (
                linked
                and not is_minor[0][[s, t - 1]].any()
                and all(s <= i < t for i, j in gold if min(linked) <= j <= max(linked))
            ):
                spans.append(Span(s, t, s))
                truth.append(Span(starts[min(linked)], starts[max(linked) + 1], s))
            s = t + rng.randint(1, 3)
        task.add(source, [piece for word in pieces for piece in word], spans, truth)
    for source, target in dataset.text:
        task.add(source, target, [], [])
    return task


def _runs(words: Sequence[str], is_member: np.ndarray, longest: int) -> Iterator[Span]:
    for member, run in groupby(range(len(words)), is_member.__getitem__):
        if member and len(places := list(run)) <= longest:
            yield Span(places[0], places[-1] + 1, places[0])


def single_words_or_names(dataset: Dataset, names: bool, text: int) -> Task:
    """Runs of capitalised words within a sentence, or else every third long word.

    One whose words have no link has no counterpart. The lexicon gets so many pairs of `text` besides.
    """
    task = Task([], [], [], [])
    for gold in dataset.train:
        (source, target), spans, truth = gold.pair, [], []
        shapes = scoring.Shapes.of(source), scoring.Shapes.of(target)
        is_long = np.array([k % 3 == 0 and len(word) > 4 for k, word in enumerate(source)])
        is_name = shapes[0].is_capital & ~np.array([False, *(word in '.!?:"' for word in source[:-1])])
        is_minor = shapes[1].is_short | shapes[1].is_punctuation
        for span in _runs(source, is_name if names else is_long, 5):
            links = [j for i, j in gold if span.start <= i < span.end]
            linked = [j for j in links if not is_minor[j]]
            if not links:
                spans.append(span)
            elif linked and (len(linked) == 1 or (names and max(linked) - min(linked) <= len(linked) + 1)):
                spans.append(span)
                truth.append(Span(min(linked), max(linked) + 1, span.label))
        task.add(source, target, spans, truth)
    for source, target in dataset.text[:text]:
        task.add(source, target, [], [])
    return task


def tasks(data: Path, split: str) -> dict[str, Task]:
    if split == "test":
        found = {"test-glossary": markup(data, "test-glossary", "de"), "help": markup(data, "help", "zh")}
        for language in ("de", "zh", "th"):
            found[f"xquad {language}"] = answers(data, language, True)
            found[f"xquad {language}, without questions"] = answers(data, language, False)
        return found | {f"ner {language}": entities(data, language) for language in ("de", "es")}
    found = {name: markup(data, name, "de") for name in ("dev-glossary", "dev-eurlex")}
    found |= {name: from_gold_links(load(data, name), False) for name in ("es", "hu")}
    for name in XL_WA:
        found[f"{name} words"] = single_words_or_names(load(data, name), False, 200)
        found[f"{name} names"] = single_words_or_names(load(data, name), True, 700)
    german = read_gold(data / "free-gold/cdt-da-de.tsv")  # the only gold of a language that capitalises all nouns
    for names in (False, True):
        found[f"da-de {'names' if names else 'words'}"] = single_words_or_names(Dataset(german, [], [], []), names, 0)
    by_characters = from_gold_links(load(data, "zhen"), True)
    return found | {"zh by characters": by_characters, "zh raw": unspaced(by_characters)}


def sentences_of(task: Task) -> tuple[list[tuple[Sentence, Sentence]], list[SentencePair]]:
    sentences = [
        (Sentence.of(source, [end for span in spans for end in span[:2]]), Sentence.of(target))
        for source, target, spans in zip(task.sources, task.targets, task.spans, strict=True)
    ]
    return sentences, [SentencePair(source.words, target.words) for source, target in sentences]


def score(task: Task, found: list[list[Span | None]]) -> float:
    """F1 for entities. For tags and answers it is the share that is placed exactly."""
    keys = [[Counter(span[:3] for span in own if span) for own in side] for side in (found, task.truth)]
    right, counts = (
        sum((a & b).total() for a, b in zip(*keys, strict=True)),
        [sum(map(Counter.total, side)) for side in keys],
    )
    return 100 * right / counts[1] if task.tagged or task.is_answers else 200 * right / sum(counts)


def methods(task: Task, aligner: Aligner, baselines: bool) -> Iterator[float]:
    sentences, pairs = sentences_of(task)
    aligner = Aligner(aligner.model).learn(pairs)
    needed = [pair if spans else SentencePair([], []) for pair, spans in zip(pairs, task.spans, strict=True)]

    def commonest(draws: list[np.ndarray]) -> list[list[Span | None]]:
        def project(links: np.ndarray, span: Span, source: Sentence, target: Sentence) -> Span | None:
            linked = (np.flatnonzero(each) for each in links[:, source.words_in(*span[:2])].any(1))
            votes = Counter(range(each[0], each[-1] + 1) for each in linked if len(each))
            return Span(*target.places_of(votes.most_common(1)[0][0]), span.label) if votes else None

        return [
            [project(links, span, *both) for span in own]
            for links, own, both in zip(draws, task.spans, sentences, strict=True)
        ]

    def sample(batch) -> list[np.ndarray]:
        return list(aligner.model(batch).unambiguous.sample((SAMPLES,)).transpose(0, 1).bool().numpy())

    if baselines:
        torch.manual_seed(0)
        yield score(task, commonest([matrix[None] > 0.5 for matrix in aligner.probabilities(needed)]))
        yield score(task, commonest(aligner._run(needed, sample, lambda pair: np.zeros((1, *map(len, pair)), bool))))
    projector = Projector(aligner)
    if task.tagged:
        yield score(task, [_elements(line)[1] for line in projector.tags(task.tagged, task.targets)])
    else:
        least = BIO_CONFIDENCE * (not task.is_answers)
        yield score(task, projector.spans(task.sources, task.targets, task.spans, least, insist=task.is_answers))


def _outcomes(features: scoring.Features, true: range | None) -> tuple[torch.Tensor, int]:
    """The features of each target span and then of none, and which of them is the true one."""
    u, v = np.triu_indices(features.lengths.shape[1], 1)
    before, edges = np.pad(features.words.cumsum(1), ((0, 0), (1, 0))), features.edges
    spans = np.vstack([before[:, v] - before[:, u], edges[0][:, u] + edges[1][:, v - 1], features.lengths[:, u, v]]).T
    rows = torch.block_diag(torch.tensor(spans), torch.tensor(features.nothing)).float()
    return rows, np.flatnonzero((u == true.start) & (v == true.stop))[0] if true else len(u)


def _examples(task: Task, aligner: Aligner) -> Iterator[tuple[torch.Tensor, int]]:
    sentences, pairs = sentences_of(task)
    chosen = [k for k, spans in enumerate(task.spans) if spans][:400]
    matrices = Aligner(aligner.model).learn(pairs).probabilities([pairs[k] for k in chosen])
    for k, matrix in zip(chosen, matrices, strict=True):
        (source, target), shapes = sentences[k], [scoring.Shapes.of(words) for words in pairs[k]]
        truth = {span.label: target.words_in(*span[:2]) for span in task.truth[k]}
        for span in task.spans[k]:
            words, true = source.words_in(*span[:2]), truth.get(span.label)
            if 0 < len(words) < len(source.words) and (true or not task.tagged):
                yield _outcomes(scoring.span_features(matrix, words, *shapes), true)


def tune(sets: dict[str, Task], aligner: Aligner) -> None:
    """Maximum likelihood of the true spans, with each set counting as the root of its size."""
    groups = [list(_examples(task, aligner)) for task in sets.values()]
    rows, truth = zip(*chain(*groups), strict=True)
    shares = torch.tensor([len(group) ** -0.5 for group in groups for _ in group])
    sizes, features = torch.tensor([len(each) for each in rows]), torch.cat(rows)
    true = sizes.cumsum(0) - sizes + torch.tensor(truth)
    weights = torch.tensor([w for group in scoring.GROUPS for w in WEIGHTS[group].values()], requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=80, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        scores = features @ weights
        odds = (scores - torch.segment_reduce(scores.detach(), "max", lengths=sizes).repeat_interleave(sizes)).exp()
        likelihoods = odds[true] / torch.segment_reduce(odds, "sum", lengths=sizes)
        # A floor on each likelihood keeps the spans that the aligner has got quite wrong from steering the weights.
        (total := 0.05 * weights.square().sum() - shares @ (likelihoods + 0.003).log()).backward()
        return total

    optimiser.step(loss)
    values = iter(round(weight, 2) for weight in weights.tolist())
    write_weights({group: dict(zip(WEIGHTS[group], values, strict=False)) for group in scoring.GROUPS})


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=("test", "dev", "tune"))
    parser.add_argument("--model", default="default", help="default, mbert, or a model folder")
    parser.add_argument("--no-baselines", action="store_true", help="only the method that ships")
    args = parser.parse_args()
    sets, aligner = tasks(args.data, args.run), Aligner.load(args.model)
    if args.run == "tune":
        tune(sets, aligner)
        return
    header = ["", *["first to last", "chart"] * (not args.no_baselines), "`project`"]
    print_table(header, ([name, *methods(task, aligner, not args.no_baselines)] for name, task in sets.items()))


if __name__ == "__main__":
    main()
