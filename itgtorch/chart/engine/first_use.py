"""Testing the Triton kernels on a device before they are trusted there. Each is tested when a call first needs it."""

from functools import cache
from importlib.util import find_spec
from math import inf

import torch

from itgtorch.chart.backends.interface import Backend
from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.chart.grammar import LGFN
from itgtorch.chart.inputs import checked_scores
from itgtorch.chart.links import counts_of_terminals, total_score
from itgtorch.chart.question import Question
from itgtorch.chart.schedule.folding import folded
from itgtorch.chart.schedule.schedule import schedule_of
from itgtorch.chart.schedule.table import Tables
from itgtorch.chart.scores import Counts, Scores
from itgtorch.chart.transfer import HOST, download

OLDEST_TRITON = (3, 5)
TOLERANCE = 1e-4


def suits_triton(device: torch.device) -> bool:
    return device.type == "cuda" and find_spec("triton") is not None


@cache
def setup_fault(device: torch.device) -> str | None:
    """Why Triton cannot be used on this device, as far as that shows without a launch."""
    if not find_spec("triton"):
        return "needs Triton: pip install 'itgtorch[triton]'"
    try:
        import triton

        if tuple(map(int, triton.__version__.split(".")[:2])) < OLDEST_TRITON:
            return f"needs Triton {'.'.join(map(str, OLDEST_TRITON))} or later for float64, not {triton.__version__}"
        from itgtorch.chart.backends.triton.launching import serves

        is_served = serves(device)
    except Exception as error:
        return _cannot_run(error)
    return (
        None
        if is_served
        else f"needs scores on the GPU that Triton serves, not on {device}, or else TRITON_INTERPRET=1"
    )


@cache
def kernel_fault(device: torch.device, kind: str, size: int, dtype: torch.dtype) -> str | None:
    """Why the kernels that answer such a question cannot be used. It leaves torch's generators as they were."""
    from itgtorch.chart.backends.triton import launching
    from itgtorch.chart.backends.triton.backend import TritonBackend

    if launching.INTERPRETED:  # neither a compiler nor a device has a part in it
        return None
    schedule = folded(schedule_of(LGFN), by_span=False)
    assert schedule is not None
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.no_grad():
            agrees = _agrees(TritonBackend(Tables(schedule)), device, Question(kind, size), dtype)  # type: ignore[arg-type]
    except (torch.OutOfMemoryError, MemoryError):
        raise  # which says nothing of Triton, and must not be remembered
    except Exception as error:  # the C compiler, the driver and Triton each have errors of their own
        return _cannot_run(error)
    return (
        None
        if agrees
        else f"disagrees with backend='tensor' on {device} in {kind}; please report it with `itgtorch check`"
    )


def _cannot_run(error: Exception) -> str:
    cause = (str(error).strip().splitlines() or [""])[-1]
    return f"cannot compile or launch its kernels: {type(error).__name__}: {cause}"


def _agrees(backend: Backend, device: torch.device, question: Question, dtype: torch.dtype) -> bool:
    """With log space on the host."""

    def asked(scores: Scores) -> Question:
        rates = Counts(*scores.parts).mapped(lambda part: part.clamp(-1, 1))
        size = 2 if question.kind == "best" else question.size
        return question._replace(size=size, direction=rates if question.kind == "covariance" else None)

    scores, wide = _small_case(dtype).to(device), _small_case(torch.float64)
    ours, theirs = backend.answer(asked(scores), scores), TensorBackend(LGFN, True).answer(asked(wide), wide)
    totals, *counts = (each.double() for each in download([ours.totals, *ours.counts]))
    comparisons = [(totals, theirs.totals)] * (question.kind != "covariance")
    if question.kind == "sample":  # a sample's score is within the entropy, and some luck, of log Z
        score = total_score(counts_of_terminals(counts[0], theirs.derivable, wide), wide.parts)
        comparisons.append((score, score.clamp(min=theirs.totals - 30)))
    else:
        comparisons += zip(counts, theirs.counts, strict=True)
    return all(torch.allclose(a, b, TOLERANCE, TOLERANCE) for a, b in comparisons)


def _small_case(dtype: torch.dtype) -> Scores:
    """A pair that is wider than a tile and has a forbidden link, and a shorter one."""
    generator = torch.Generator().manual_seed(0)
    link, block = torch.randn(2, 2, 3, 17, generator=generator, device=HOST, dtype=torch.float32).to(dtype)
    link[0, 0, 0] = -inf
    return checked_scores(link, -0.5, None, [3, 2], [17, 2], 0.25, -0.5, {(1, 2): block})  # type: ignore[arg-type]
