"""Scores for the kernels' tests, and what their results are checked against."""

from math import inf
from types import SimpleNamespace

import torch

from itgtorch import ITG
from itgtorch.chart.engine import precision
from itgtorch.chart.engine.engine import Options
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.links import counts_of_terminals
from itgtorch.chart.question import Question
from itgtorch.chart.scores import Counts, Scores

IN_FLOAT32, IN_FLOAT64, IN_LOG_SPACE = range(3)
BLOCKS = ((1, 2), (2, 1), (1, 3), (3, 1))


def random_scores(lengths, scale=1.0, forbidden=0.0, blocks=BLOCKS, dtype=torch.float32, seed=0):
    """Every score is normal with deviation `scale`, or else -inf with probability `forbidden`."""
    generator = torch.Generator().manual_seed(seed)
    source, target = torch.tensor(lengths).T
    batch, n, m = len(lengths), source.max(), target.max()

    def draw(*shape):
        values = torch.randn(batch, *shape, generator=generator).to(dtype) * scale
        return values.masked_fill(torch.rand(values.shape, generator=generator) < forbidden, -inf)

    rest = {"straight": draw(), "inverted": draw(), "blocks": {shape: draw(n, m) for shape in blocks}}
    return ITG(draw(n, m), draw(n), draw(m), source_lengths=source, target_lengths=target, **rest).scores


def nested_order(words, generator):
    """A random permutation that an ITG can make, with inversions at every scale."""
    if words == 1:
        return torch.zeros(1, dtype=torch.long)
    left = int(torch.randint(1, words, (), generator=generator))
    first, second = nested_order(left, generator), nested_order(words - left, generator)
    inverted = torch.rand((), generator=generator) < 0.4
    return torch.cat([first + words - left, second] if inverted else [first, second + left])


def planted_links(words, hit=6.0, miss=-8.0, seed=0):
    """Link scores [1, words, words] around a nested permutation, and that permutation as a matrix."""
    generator = torch.Generator().manual_seed(seed)
    planted = torch.nn.functional.one_hot(nested_order(words, generator)).bool()[None]
    return torch.where(planted, hit, miss) + torch.randn(planted.shape, generator=generator), planted


def distribution(scores: Scores, backend: str, beam=None) -> ITG:
    """`scores` in float64 on another back end."""
    link, *blocks = scores.terminals.double().unbind(1)
    nulls = scores.source_null.double(), scores.target_null.double()
    names = ("straight", "inverted", "source_lengths", "target_lengths")
    rest = {name: getattr(scores, name) for name in names}
    return ITG(
        link, *nulls, blocks=dict(zip(scores.shapes[1:], blocks, strict=True)), backend=backend, beam=beam, **rest
    )


def assert_counts_close(counts: Counts, expected: Counts, tolerance: float) -> None:
    for ours, theirs in zip(counts, expected, strict=True):
        torch.testing.assert_close(ours.double(), theirs.double(), atol=tolerance, rtol=tolerance)


class Kernels:
    """The `cpu` back end under LGFN, whole or pruned, with all that it can tell of a result."""

    def engine(self, scores, beam=None):
        return Options(LGFN._text, "cpu", beam).engine(scores)

    def _answer(self, question, scores, beam):
        answer = self.engine(scores, beam).answer(question, scores)
        return (
            answer._replace(exact=torch.ones(len(scores.terminals), dtype=torch.bool))
            if answer.exact is None
            else answer
        )

    def inside_outside(self, scores, beam=None, outside=True):
        totals, counts, _, exact = self._answer(Question("sums", int(outside)), scores, beam)
        return SimpleNamespace(log_partition=totals[0], counts=outside and counts.mapped(lambda c: c[0]), exact=exact)

    def kbest(self, scores, k, beam=None):
        totals, counts, _, exact = self._answer(Question("best", k), scores, beam)
        return SimpleNamespace(scores=totals, counts=counts, exact=exact)

    def sample(self, scores, draws, seed, beam=None):
        torch.manual_seed(seed)
        drawn = self._answer(Question("sample", draws), scores, beam)
        return counts_of_terminals(drawn.counts.terminals, drawn.derivable, scores)

    def precision(self, scores, outside=True, widest=torch.float64):
        """The narrowest chart in which each pair passes the range check."""
        needed = torch.full((len(scores.terminals),), IN_LOG_SPACE)
        for number, dtype in [(IN_FLOAT64, torch.float64), (IN_FLOAT32, torch.float32)]:
            if scores.terminals.element_size() <= dtype.itemsize <= widest.itemsize:
                answer = precision.attempt(dtype, self.engine(scores).choice, Question("sums", int(outside)), scores)
                needed[answer.error <= precision.RANGES[dtype].tolerance] = number
        return needed

    def pair_bytes(self, n, m):
        """Of a chart of sums in float64, with blocks."""
        scores = random_scores([(3, 3)], dtype=torch.float64)
        return self.engine(scores).choice.main.pair_bytes(Question("sums", 1), scores)(n, m)


cpu = Kernels()
