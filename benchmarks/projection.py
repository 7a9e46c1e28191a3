"""Projecting tags and entities: three ways to choose a target span, and the weights of the one that ships.

test    tags placed exactly and entity F1, on the test sets
dev     the same on the tuning sets: the `markup` dev sets, and spans made from gold links
tune    fit the weights of `tools/projection/scoring.py` on the tuning sets, and print them

"first to last" takes the words from the first to the last that are linked. "chart" takes the target span that the
source span has most often in 100 samples of the chart, which estimates its posterior under the grammar.
"""

import random
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import Dataset, load
from itgtorch import Aligner, SentencePair
from itgtorch.corpus.text import TextFile
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.tools.projection import Projector, Span, scoring
from itgtorch.tools.projection.files import read_entities
from itgtorch.tools.projection.markup import parse_markup
from itgtorch.tools.projection.sentence import Sentence

SAMPLES = 100


class Task(NamedTuple):
    """Pairs of strings or of lists of words, the source's spans, and the target's true ones."""

    sources: list
    targets: list
    spans: list[list[Span]]
    truth: list[list[Span]]
    tagged: list[str] | None = None


def _elements(line: str) -> tuple[str, list[Span]]:
    """The text, and its elements that hold a word, without the spaces at their ends."""
    text, root = parse_markup(line)
    pieces = ((each, text[each.start : each.end]) for each in root.walk())
    return text, [
        Span(each.end - len(piece.lstrip()), each.start + len(piece.rstrip()), each.opening)
        for each, piece in pieces
        if piece.strip()
    ]


def markup(data: Path, name: str, language: str) -> Task:
    tagged = list(TextFile(data / f"markup/{name}.en"))
    sources, spans = zip(*map(_elements, tagged), strict=True)
    targets, truth = zip(*map(_elements, TextFile(data / f"markup/{name}.{language}")), strict=True)
    return Task(sources, targets, spans, truth, tagged)


def entities(data: Path, language: str) -> Task:
    (sources, spans), (targets, truth) = (
        read_entities(TextFile(data / f"ner/{each}.conll")) for each in ("en", language)
    )
    return Task(sources, targets, spans, truth)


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
        for items, item in zip(
            task, (source, [piece for word in pieces for piece in word], spans, truth), strict=False
        ):
            items.append(item)
    for source, target in dataset.text:
        for items, item in zip(task, (source, target, [], []), strict=False):
            items.append(item)
    return task


def tasks(data: Path, split: str) -> dict[str, Task]:
    if split == "test":
        found = {"test-glossary": markup(data, "test-glossary", "de"), "help": markup(data, "help", "zh")}
        return found | {f"ner {language}": entities(data, language) for language in ("de", "es")}
    found = {name: markup(data, name, "de") for name in ("dev-glossary", "dev-eurlex")}
    found |= {name: from_gold_links(load(data, name), False) for name in ("es", "hu")}
    return found | {"zh by characters": from_gold_links(load(data, "zhen"), True)}


def sentences_of(task: Task) -> tuple[list[tuple[Sentence, Sentence]], list[SentencePair]]:
    sentences = [
        (Sentence.of(source, [end for span in spans for end in span[:2]]), Sentence.of(target))
        for source, target, spans in zip(task.sources, task.targets, task.spans, strict=True)
    ]
    return sentences, [SentencePair(source.words, target.words) for source, target in sentences]


def score(task: Task, found: list[list[Span | None]]) -> float:
    """F1 for entities. For tags it is the share that is placed exactly."""
    keys = [[Counter(span[:3] for span in own if span) for own in side] for side in (found, task.truth)]
    right, counts = (
        sum((a & b).total() for a, b in zip(*keys, strict=True)),
        [sum(map(Counter.total, side)) for side in keys],
    )
    return 100 * right / counts[1] if task.tagged else 200 * right / sum(counts)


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
        yield score(task, projector.spans(task.sources, task.targets, task.spans))


def tune(sets: dict[str, Task], aligner: Aligner) -> None:
    """Maximum likelihood of the true spans, with each set counting the same."""
    examples = []
    for task in sets.values():
        sentences, pairs = sentences_of(task)
        chosen = [k for k, spans in enumerate(task.spans) if spans][:400]
        matrices, own = Aligner(aligner.model).learn(pairs).probabilities([pairs[k] for k in chosen]), []
        for k, matrix in zip(chosen, matrices, strict=True):
            (source, target), truth = sentences[k], {span.label: span for span in task.truth[k]}
            for span in (span for span in task.spans[k] if span.label in truth):
                words, true = source.words_in(*span[:2]), target.words_in(*truth[span.label][:2])
                if 0 < len(words) < len(source.words) and true:
                    inner, edges, length = scoring.span_features(matrix, words, *map(scoring.Shapes.of, pairs[k]))
                    u, v = np.triu_indices(len(length), 1)
                    before = np.pad(inner.cumsum(1), ((0, 0), (1, 0)))
                    rows = np.vstack([before[:, v] - before[:, u], edges[0][:, u] + edges[1][:, v - 1], length[u, v]]).T
                    own.append(
                        (
                            torch.tensor(rows, dtype=torch.float32),
                            np.flatnonzero((u == true.start) & (v == true.stop))[0],
                        )
                    )
        examples += [(rows, true, 1 / len(own)) for rows, true in own]
    weights = torch.tensor(
        [*scoring.WORD_WEIGHTS.values(), *scoring.EDGE_WEIGHTS.values(), scoring.LENGTH_WEIGHT], requires_grad=True
    )
    optimiser = torch.optim.LBFGS([weights], max_iter=40, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        # A floor on each likelihood keeps the spans that the aligner has got quite wrong from steering the weights.
        total = -sum(share * ((rows @ weights).softmax(0)[true] + 0.01).log() for rows, true, share in examples)
        (total := total + 0.004 * weights.square().sum()).backward()
        return total

    optimiser.step(loss)
    values = iter(round(weight, 2) for weight in weights.tolist())
    print("WORD_WEIGHTS =", dict(zip(scoring.WORD_WEIGHTS, values, strict=False)))
    print("EDGE_WEIGHTS =", dict(zip(scoring.EDGE_WEIGHTS, values, strict=False)))
    print("LENGTH_WEIGHT =", next(values))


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
