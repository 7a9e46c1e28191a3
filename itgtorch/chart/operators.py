"""The parser as a custom operator, which `torch.compile` keeps whole and `torch.vmap` runs as one larger batch.

The operator takes and gives flat lists of tensors, each with the pairs in its first dimension. It has no gradient of
its own: `gradients` attaches its results to the scores. Plain eager code calls the parser directly.
"""

from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.backends.interface import Best, Sums
from itgtorch.chart.inputs import check_values
from itgtorch.chart.parser import Request, parser_for
from itgtorch.chart.pruning import fixed
from itgtorch.chart.scores import PART_NAMES, Counts, Scores, scores_from
from itgtorch.chart.tracing import is_traced
from itgtorch.errors import InputError


class Oracle:
    """The methods of `Parser`, for real tensors and for traced ones."""

    def __init__(self, request: Request) -> None:
        self.request = request

    def sums(self, scores: Scores, outside: bool) -> tuple[Sums, Tensor]:
        exact, log_partition, *counts = self._ask("sums", int(outside), scores)
        return Sums(log_partition, Counts(*counts) if counts else None), exact

    def best(self, scores: Scores, k: int) -> tuple[Best, Tensor]:
        exact, *others = self._ask("best", k, scores)
        totals, *counts = [tensor.transpose(0, 1) for tensor in others]
        return Best(totals, Counts(*counts)), exact

    def sample(self, scores: Scores, draws: int) -> Tensor:
        # A random argument keeps a compiler from merging two calls, and makes vmap ask how to treat randomness.
        noise = [torch.rand(len(scores.terminals), device=scores.terminals.device)] if is_traced() else []
        return self._ask("sample", draws, scores, *noise)[0].transpose(0, 1)

    def count(self, scores: Scores) -> Tensor:
        return self._ask("count", 0, scores)[0]

    def cuts(self, scores: Scores) -> Tensor:
        return self._ask("cuts", 0, scores)[0]

    def check_same_lengths(self, scores: Scores, other: Scores) -> Tensor:
        """Zeros, which the caller adds to its result so that a compiler keeps the check."""
        return self._ask("same lengths", 0, scores, *other.lengths)[0]

    def covariance(self, scores: Scores, direction: Counts) -> Counts:
        return Counts(*self._ask("covariance", 0, scores, *direction))

    def entropy(self, scores: Scores, counts: Counts, estimate: Tensor) -> Tensor:
        return self._ask("entropy", 0, scores, estimate, *counts)[0]

    def plain_log_partition(self, scores: Scores) -> Tensor:
        return parser_for(self.request, scores).plain_log_partition(scores)

    def _ask(self, question: str, size: int, scores: Scores, *others: Tensor) -> list[Tensor]:
        if not is_traced() and not _are_stand_ins([scores.terminals, *others]):
            return _answer(self.request, question, size, scores.mapped(Tensor.detach), [t.detach() for t in others])
        tensors = [tensor.detach() for tensor in (*scores.tensors, *others)]
        shapes = [words for shape in scores.shapes for words in shape]
        grammar, backend, beam = self.request
        return _parse(tensors, shapes, question, size, len(scores.tensors), grammar, backend, beam)


def _are_stand_ins(tensors: list[Tensor]) -> bool:
    """As when a compiler traces a backward pass on its own."""
    return any(
        isinstance(t, torch._subclasses.FakeTensor | torch._subclasses.functional_tensor.FunctionalTensor)
        for t in tensors
    )


def _answer(request: Request, question: str, size: int, scores: Scores, others: list[Tensor]) -> list[Tensor]:
    parser = parser_for(request, scores)
    if question == "sums":
        sums, exact = parser.sums(scores, bool(size))
        return [exact, sums.log_partition, *(sums.expected if size else ())]
    if question == "best":
        best, exact = parser.best(scores, size)
        return [exact, *(tensor.transpose(0, 1) for tensor in (best.scores, *best.counts))]
    if question == "sample":
        return [parser.sample(scores, size).transpose(0, 1)]
    if question == "covariance":
        return list(parser.covariance(scores, Counts(*others)))
    if question == "cuts":
        return [parser.cuts(scores)]
    if question == "same lengths":
        if not scores.terminals.is_meta and not all(map(torch.equal, scores.lengths, others)):
            raise InputError("two ITGs can be compared only if they have the same lengths")
        return [torch.zeros_like(scores.totals())]
    if question == "entropy":
        estimate, *counts = others
        return [parser.entropy(scores, Counts(*counts), estimate)]
    return [parser.count(scores)]


def _scores(tensors: list[Tensor], shapes: list[int]) -> Scores:
    return scores_from(tensors, tuple(zip(shapes[::2], shapes[1::2], strict=True)))


def _run(
    tensors: list[Tensor],
    shapes: list[int],
    question: str,
    size: int,
    fields: int,
    grammar: str,
    backend: str,
    beam: float | None,
) -> list[Tensor]:
    """The first `fields` tensors are those of the scores."""
    scores = _scores(tensors[:fields], shapes)
    check_values(scores)
    # The back ends use autograd themselves. Inside an operator it would not see views, nor what is written into them.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False):
        results = _answer(Request(grammar, backend, beam), question, size, scores, tensors[fields:])
    if question == "cuts":  # a traced result's shape cannot depend on the values
        results = [fixed.padded(results[0], fixed.most_pieces(scores))]
    return [result.clone(memory_format=torch.contiguous_format) for result in results]


# The schema is written out because PyTorch 2.6 cannot read these annotations. The operator waits for the device, so it
# must stay out of CUDA graphs; releases that have the tag for that also take `tags`.
_SCHEMA = (
    "(Tensor[] tensors, SymInt[] shapes, str question, SymInt size, int fields, "
    "str grammar, str backend, float? beam) -> Tensor[]"
)
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_parse = torch.library.custom_op("itgtorch::parse", _run, mutates_args=(), schema=_SCHEMA, **_TAGS)


@_parse.register_fake
def _shapes_of_results(
    tensors: list[Tensor], shapes: list[int], question: str, size: int, fields: int, *_: Any
) -> list[Tensor]:
    scores = _scores(tensors[:fields], shapes)
    pairs = scores.terminals.shape[0]
    total, exact = (scores.terminals.new_empty(pairs, dtype=dtype) for dtype in (torch.float64, torch.bool))
    counts = [part.new_empty(part.shape) for part in scores.parts]
    drawn = [part.new_empty(pairs, size, *part.shape[1:]) for part in (total, *scores.parts)]
    results = {
        "sums": [exact, total, *(counts if size else ())],
        "best": [exact, *drawn],
        "sample": [drawn[1 + PART_NAMES.index("terminals")]],
        "covariance": counts,
        "cuts": [scores.source_lengths.new_empty(pairs, fixed.most_pieces(scores), fixed.FIELDS)],
    }
    return results.get(question, [total])


@_parse.register_vmap
def _as_one_batch(
    info: Any, dims: tuple[Any, ...], tensors: list[Tensor], *others: Any
) -> tuple[list[Tensor], list[int]]:
    stacked = [
        tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, dims[0], strict=True)
    ]
    results = _parse([tensor.flatten(0, 1) for tensor in stacked], *others)
    return [result.unflatten(0, stacked[0].shape[:2]) for result in results], [0] * len(results)
