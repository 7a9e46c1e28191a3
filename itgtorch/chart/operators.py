"""The engine as a custom operator, which `torch.compile` keeps whole and `torch.vmap` runs as one larger batch.

The operator takes and gives flat lists of tensors, each with the pairs in its first dimension. It has no gradient of
its own: `gradients` attaches its results to the scores. Plain eager code passes it by, and calls the engine directly.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from itgtorch.chart.engine.engine import Options
from itgtorch.chart.inputs import check_lengths, check_values
from itgtorch.chart.pruning import fixed
from itgtorch.chart.question import Answer, Question
from itgtorch.chart.scores import Counts, Scores, scores_from
from itgtorch.chart.tracing import is_traced, refuse_jit_trace
from itgtorch.errors import InputError


def ask(options: Options, question: Question, scores: Scores) -> Answer:
    """`Engine.answer`, for real tensors and for traced ones."""
    direction = question.direction and question.direction.mapped(Tensor.detach)
    if _are_real([scores.terminals, *(direction or ())]):
        return options.engine(scores).answer(question._replace(direction=direction), scores.mapped(Tensor.detach))
    # A random argument keeps a compiler from merging two samples, and makes vmap ask how to treat randomness.
    noise = [torch.rand(len(scores.terminals), device=scores.terminals.device)] if question.kind == "sample" else []
    exact, *results = _traced(options, question.kind, question.size, scores, direction or noise)
    totals, *counts = [result.transpose(0, 1) for result in results]
    return Answer(totals, Counts(*counts), exact=exact)


def call(options: Options, method: str, scores: Scores) -> Tensor:
    """The engine's `cuts`, `count` or `entropy`, likewise."""
    if _are_real([scores.terminals]):
        return getattr(options.engine(scores), method)(scores.mapped(Tensor.detach))
    return _traced(options, method, 0, scores, [])[0]


def check_same_lengths(options: Options, scores: Scores, other: Scores) -> Tensor:
    """Returns zeros, which the caller adds to its result so that a compiler keeps the check."""
    if _are_real([scores.terminals]):
        return _same_lengths(scores, other.lengths)
    return _traced(options, "same lengths", 0, scores, other.lengths)[0]


def _same_lengths(scores: Scores, lengths: Sequence[Tensor]) -> Tensor:
    if not all(map(torch.equal, scores.lengths, lengths)):
        raise InputError("two ITGs can be compared only if they have the same lengths")
    return torch.zeros_like(scores.unlinked, dtype=torch.float64)


def _are_real(tensors: list[Tensor]) -> bool:
    """A compiler may trace a backward pass on its own, and then only the tensors' types show it."""
    refuse_jit_trace()
    fake = torch._subclasses.FakeTensor, torch._subclasses.functional_tensor.FunctionalTensor
    return not is_traced() and not any(isinstance(tensor, fake) for tensor in tensors)


def _traced(options: Options, kind: str, size: int, scores: Scores, others: Sequence[Tensor]) -> list[Tensor]:
    tensors = [tensor.detach() for tensor in (*scores.tensors, *others)]
    shapes = [words for shape in scores.shapes for words in shape]
    return _parse(tensors, shapes, len(scores.tensors), kind, size, options.grammar, options.backend, options.beam)


def _scores(tensors: list[Tensor], shapes: list[int]) -> Scores:
    return scores_from(tensors, tuple(zip(shapes[::2], shapes[1::2], strict=True)))


def _run(tensors: list[Tensor], shapes: list[int], fields: int, kind: Any, size: int, *options: Any) -> list[Tensor]:
    """The first `fields` tensors are those of the scores."""
    scores, others = _scores(tensors[:fields], shapes), tensors[fields:]
    check_lengths(scores.lengths, scores.terminals.shape[2:])
    if scores.terminals.is_cpu:
        check_values(scores)
    engine = Options(*options).engine(scores)
    # The back ends use autograd themselves. Inside an operator it would not see views, nor what is written into them.
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False):
        if kind == "same lengths":
            results = [_same_lengths(scores, others)]
        elif kind == "cuts":  # a traced result's shape cannot depend on the values
            results = [fixed.padded(engine.cuts(scores), fixed.most_pieces(scores))]
        elif kind in ("count", "entropy"):
            results = [getattr(engine, kind)(scores)]
        else:
            answer = engine.answer(Question(kind, size, Counts(*others) if kind == "covariance" else None), scores)
            exact = torch.ones_like(scores.source_lengths, dtype=torch.bool) if answer.exact is None else answer.exact
            results = [exact, *(tensor.transpose(0, 1) for tensor in (answer.totals, *answer.counts))]
    return [result.clone(memory_format=torch.contiguous_format) for result in results]


# The schema is written out because PyTorch 2.6 cannot read these annotations. The operator waits for the device, so it
# must stay out of CUDA graphs; releases that have the tag for that also take `tags`.
_SCHEMA = (
    "(Tensor[] tensors, SymInt[] shapes, int fields, str kind, SymInt size, "
    "str grammar, str backend, float? beam) -> Tensor[]"
)
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
_parse = torch.library.custom_op("itgtorch::parse", _run, mutates_args=(), schema=_SCHEMA, **_TAGS)


@_parse.register_fake
def _shapes_of_results(
    tensors: list[Tensor], shapes: list[int], fields: int, kind: str, size: int, *_: Any
) -> list[Tensor]:
    scores = _scores(tensors[:fields], shapes)
    pairs = scores.terminals.shape[0]
    if kind == "cuts":
        return [scores.source_lengths.new_empty(pairs, fixed.most_pieces(scores), fixed.FIELDS)]
    if kind in ("count", "entropy", "same lengths"):
        return [scores.terminals.new_empty(pairs, dtype=torch.float64)]
    exact = scores.source_lengths.new_empty(pairs, dtype=torch.bool)
    totals = scores.terminals.new_empty(pairs, size if kind == "best" else 1, dtype=torch.float64)
    return [exact, totals, *(part.new_empty(pairs, size, *part.shape[1:]) for part in scores.parts)]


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
