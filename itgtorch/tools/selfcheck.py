"""A report on this machine's back ends: whether they are exact, and how long they and the aligner take."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import itgtorch
from itgtorch.aligner.aligner import Aligner, check_device
from itgtorch.chart import ITG
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import Corpus

TOLERANCE = 1e-4  # of float32 against float64: absolute for a probability, and relative for a larger number
LARGEST_AER = 0.2  # of one back end's links against another's
SHORT = 150  # source words times target words, up to which `reference` gives the truth. Past that, `cpu` does.


class Case(NamedTuple):
    """Two pairs of different lengths, with random scores, a block and a forbidden link."""

    n: int
    m: int
    scale: float = 1
    beam: float | None = None
    span_dims: int = 0  # of the inverted rule's score: 2 by source span, and 4 by both spans


CASES = {
    "small": Case(4, 5),
    "several tiles": Case(7, 19),
    "large scores": Case(5, 5, scale=40),
    "huge scores": Case(5, 4, scale=3000),
    "scores by both spans": Case(5, 6, span_dims=4),
    "pruned": Case(24, 22, scale=2, beam=6.0),
}
TIMED: dict[str, Callable[[ITG], object]] = {
    "marginals": lambda dist: dist.marginals,
    "argmax": lambda dist: dist.argmax,
    "topk(20)": lambda dist: dist.topk(20),
    "sample": lambda dist: dist.sample(),
}


class Report:
    """Its methods yield Markdown a cell at a time. `faults` names what has gone wrong in that so far."""

    def __init__(self, device: str | None, backends: Sequence[str] | None = None) -> None:
        self.device = check_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        self.backends = backends or ["cpu", "tensor", *["triton"] * (self.device.type == "cuda")]
        self.faults: list[str] = []
        self._truth = cache(lambda case: _results(case, torch.device("cpu"), torch.float64, _plainest(case))[1])

    def everything(self, sizes: Sequence[int], pairs: int) -> Iterator[str]:
        yield from self.machine()
        yield from self.errors(CASES | {f"{n} words": Case(n, n) for n in sizes})
        timed = {f"{query}, {n} words": partial(self._time, query, n, pairs) for query in TIMED for n in sizes}
        yield from self.table(f"Milliseconds a pair, of {pairs}", timed)
        text = sample_pairs()
        expected = Aligner.load().learn(text).align(text)
        yield from self.table("`align`", {f"the sample's {len(text)} pairs": partial(self._align, text, expected)})

    def machine(self) -> Iterator[str]:
        versions = ", ".join(f"{name} {_version(name)}" for name in ("torch", "triton", "numba", "numpy"))
        name = torch.cuda.get_device_name(self.device) if self.device.type == "cuda" else platform.machine()
        yield f"itgtorch {itgtorch.__version__}, Python {platform.python_version()}, {versions}, {platform.system()}.\n"
        chosen = ITG(torch.zeros(1, 1, 1, device=self.device)).backend
        yield f"Device: {self.device} ({name}), with {torch.get_num_threads()} CPU threads. `auto` is `{chosen}`.\n"

    def errors(self, cases: Mapping[str, Case]) -> Iterator[str]:
        return self.table("Largest error", {name: partial(self.error, case) for name, case in cases.items()})

    def table(
        self, title: str, rows: Mapping[str, Callable[[str], str]], columns: Sequence[str] | None = None
    ) -> Iterator[str]:
        """Each row's function fills in its cell for a column, which is a back end unless `columns` are given."""
        columns = columns or self.backends
        yield f"\n| {title} | {' | '.join(columns)} |\n|{' --- |' * (1 + len(columns))}\n"
        for label, measure in rows.items():
            yield f"| {label} |"
            for column in columns:
                try:
                    cell = measure(column)
                except Exception as error:  # whatever it is, the report is the place for it
                    cell = f"**FAILED**: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
                    self.faults.append(f"{column} ({label})")
                yield f" {cell} |"
            yield "\n"

    def error(self, case: Case, backend: str) -> str:
        """Of every result in float32, against float64 on the CPU."""
        dist, ours = _results(case, self.device, torch.float32, backend)
        errors = {name: _distance(ours[name], truth) for name, truth in self._truth(case).items()}
        if wrong := [f"{name} by {error:.2g}" for name, error in errors.items() if not error <= TOLERANCE]:
            raise ArithmeticError(f"off in {', '.join(wrong)}")
        _check_samples(dist, max(40_000 // (case.n * case.m), 30))
        return f"{max(errors.values()):.1g}"

    def seconds(self, work: Callable[[], object], runs: int = 2) -> float:
        """The least of the runs, since the first may compile."""
        times = []
        for _ in range(runs):
            start = time.perf_counter()
            work()
            if self.device.type != "cpu":
                torch.accelerator.synchronize(self.device)
            times.append(time.perf_counter() - start)
        return min(times)

    def _time(self, query: str, n: int, pairs: int, backend: str) -> str:
        link = torch.randn(pairs, n, n, generator=torch.Generator().manual_seed(n)).to(self.device)
        return f"{1e3 * self.seconds(lambda: TIMED[query](ITG(link, backend=backend))) / pairs:.3g}"

    def _align(self, pairs: list[SentencePair], expected: list[Alignment], backend: str) -> str:
        aligner = Aligner.load(device=self.device, backend=backend).learn(pairs)
        if (aer := score_alignments(expected, aligner.align(pairs)).aer) > LARGEST_AER:
            raise ArithmeticError(f"AER {aer:.2f} against the links of the CPU")
        speed = len(pairs) / self.seconds(lambda: aligner.align(pairs))
        return f"{speed:,.0f} pairs a second, AER {aer:.2f} against the CPU"


def sample_pairs() -> list[SentencePair]:
    return list(Corpus(Path(itgtorch.__file__).with_name("sample.txt")))


def _plainest(case: Case) -> str:
    return "reference" if case.n * case.m <= SHORT else "cpu"


def _results(case: Case, device: torch.device, dtype: torch.dtype, backend: str) -> tuple[ITG, dict[str, Tensor]]:
    n, m, generator = case.n, case.m, torch.Generator().manual_seed(case.n)

    def scores(*shape: int, scale: float = case.scale) -> Tensor:
        return (scale * torch.randn((2, *shape), generator=generator)).to(device, dtype)

    link, weights = scores(n, m), scores(n, m, scale=1)
    link[0, 0, 0] = -torch.inf
    options: dict[str, Any] = {"source_null": scores(n), "target_null": scores(m), "blocks": {(1, 2): scores(n, m)}}
    options |= {"inverted": scores(*(n + 1, n + 1, m + 1, m + 1)[: case.span_dims], scale=0.5), "backend": backend}
    options |= {"source_lengths": [n, n - n // 2], "target_lengths": [m, m - m // 3], "beam": case.beam}
    without_gradients = ITG(link, **options).log_partition
    dist = ITG(link.requires_grad_(), **options)
    results = {"marginals": dist.marginals, "log Z": dist.log_partition, "log Z without gradients": without_gradients}
    results |= {f"the expected counts of {name}": count for name, count in dist.expected_counts._asdict().items()}
    results["a second derivative"] = torch.autograd.grad((dist.marginals * weights).sum(), link)[0]
    best, links = dist.topk(5)
    # Near ties may come out in either order, so derivations are compared by their scores.
    results |= {"the 5 best scores": best, "their links' scores": dist.log_prob(links) + dist.log_partition}
    return dist, results | {"entropy": dist.entropy, "exact": dist.exact}


def _distance(ours: Tensor, truth: Tensor) -> float:
    ours, truth = ours.detach().cpu().double(), truth.detach().double()
    return ((ours - truth).abs() / truth.abs().clamp(min=1)).masked_fill(ours == truth, 0).max().item()


def _check_samples(dist: ITG, draws: int) -> None:
    """Their links should be as frequent as the marginals say, and their mean log-probability minus the entropy."""
    with torch.no_grad():
        samples = dist.sample((draws,))
        gap, log_probs = (samples.mean(0) - dist.marginals).abs().max().item(), dist.log_prob(samples[:100])
        spread = 6 * log_probs.std(0) / len(log_probs) ** 0.5 + 0.5
        if not (gap <= 3 / draws**0.5 and ((log_probs.mean(0) + dist.entropy).abs() <= spread).all()):
            raise ArithmeticError(f"the samples do not follow the distribution; their links are off by {gap:.2g}")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"
