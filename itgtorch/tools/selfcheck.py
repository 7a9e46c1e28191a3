"""A report on this machine's back ends: whether they are exact, and how long they and the aligner take."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import itgtorch
from itgtorch.aligner.aligner import Aligner, check_device
from itgtorch.chart import ITG
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.metrics import score_alignments
from itgtorch.corpus.pairs import Corpus

TOLERANCE = 1e-4  # float32 scores, against the reference in float64
LARGEST_AER = 0.2  # of one back end's links against another's
DRAWS = 2000
# Words a side, the scale of the scores, and the beam. A beam is compared with `cpu`, which makes the same cuts.
CASES = {
    "small": (4, 5, 1, None),
    "several tiles": (7, 19, 1, None),
    "large scores": (5, 5, 40, None),
    "huge scores": (5, 4, 3000, None),
    "pruned": (24, 22, 2, 6.0),
}
TIMED: dict[str, Callable[[ITG], object]] = {
    "marginals": lambda dist: dist.marginals,
    "argmax": lambda dist: dist.argmax,
    "topk(20)": lambda dist: dist.topk(20),
    "sample": lambda dist: dist.sample(),
}


class Report:
    """`faults` names what has gone wrong in the `lines` given so far."""

    def __init__(self, device: str | None, backends: Sequence[str] | None, sizes: Sequence[int], pairs: int) -> None:
        self.device = check_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        self.backends = backends or ["cpu", "tensor", *["triton"] * (self.device.type == "cuda")]
        self.sizes, self.pairs = sizes, pairs
        self.faults: list[str] = []

    def lines(self) -> Iterator[str]:
        versions = ", ".join(f"{name} {_version(name)}" for name in ("torch", "triton", "numba", "numpy"))
        name = torch.cuda.get_device_name(self.device) if self.device.type == "cuda" else platform.machine()
        yield f"itgtorch {itgtorch.__version__}, Python {platform.python_version()}, {versions}, {platform.system()}."
        chosen = ITG(torch.zeros(1, 1, 1, device=self.device)).backend
        yield f"Device: {self.device} ({name}), with {torch.get_num_threads()} CPU threads. `auto` is `{chosen}`."
        yield from self._table("Largest error", {case: partial(self._error, *sizes) for case, sizes in CASES.items()})
        timed = {f"{query}, {n} words": partial(self._time, query, n) for query in TIMED for n in self.sizes}
        yield from self._table(f"Milliseconds a pair, of {self.pairs}", timed)
        pairs = list(Corpus(Path(itgtorch.__file__).with_name("sample.txt")))
        expected = Aligner.load().learn(pairs).align(pairs)
        yield from self._table("`align`", {f"the sample's {len(pairs)} pairs": partial(self._align, pairs, expected)})

    def _table(self, title: str, rows: Mapping[str, Callable[[str], str]]) -> Iterator[str]:
        yield f"\n| {title} | {' | '.join(self.backends)} |\n|{' --- |' * (1 + len(self.backends))}"
        for label, measure in rows.items():
            cells = []
            for backend in self.backends:
                try:
                    cells.append(measure(backend))
                except Exception as error:  # whatever it is, the report is the place for it
                    cells.append(f"**FAILED**: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
                    self.faults.append(f"{backend} ({label})")
            yield f"| {label} | {' | '.join(cells)} |"

    def _error(self, n: int, m: int, scale: float, beam: float | None, backend: str) -> str:
        generator = torch.Generator().manual_seed(n)
        link, block = scale * torch.randn(2, 2, n, m, generator=generator)
        link[0, 0, 0] = -torch.inf

        def results(link: Tensor, **options: Any) -> tuple[ITG, list[Tensor]]:
            lengths = {"source_lengths": [n, n - 2], "target_lengths": [m, m - 1]}
            dist = ITG(link, inverted=-0.5, blocks={(1, 2): block.to(link)}, beam=beam, **lengths, **options)  # type: ignore[arg-type]
            slope = torch.autograd.grad(dist.marginals.square().sum(), link)[0]
            return dist, [dist.log_partition / scale, dist.marginals, dist.topk(5)[0] / scale, dist.argmax, slope]

        dist, ours = results(link.to(self.device, copy=True).requires_grad_(), backend=backend)
        _, truth = results(link.double().requires_grad_(), backend="reference" if beam is None else "cpu")
        error = torch.stack(
            [(a.detach().cpu() - b.detach()).abs().max() for a, b in zip(ours, truth, strict=True)]
        ).max()
        if not error <= TOLERANCE:
            raise ArithmeticError(f"a result is off by {error:.2g}")
        if (gap := (dist.sample((DRAWS,)).mean(0) - dist.marginals).abs().max().item()) > 3 / DRAWS**0.5:
            raise ArithmeticError(f"the samples are off the marginals by {gap:.2g}")
        return f"{error:.1g}"

    def _time(self, query: str, n: int, backend: str) -> str:
        link = torch.randn(self.pairs, n, n, generator=torch.Generator().manual_seed(n)).to(self.device)
        return f"{1e3 * self._seconds(lambda: TIMED[query](ITG(link, backend=backend))) / self.pairs:.3g}"

    def _align(self, pairs: list[SentencePair], expected: list[Alignment], backend: str) -> str:
        aligner = Aligner.load(device=self.device, backend=backend).learn(pairs)
        if (aer := score_alignments(expected, aligner.align(pairs)).aer) > LARGEST_AER:
            raise ArithmeticError(f"AER {aer:.2f} against the links of the CPU")
        speed = len(pairs) / self._seconds(lambda: aligner.align(pairs))
        return f"{speed:,.0f} pairs a second, AER {aer:.2f} against the CPU"

    def _seconds(self, work: Callable[[], object]) -> float:
        """The better of two runs, since the first may compile."""
        times = []
        for _ in range(2):
            start = time.perf_counter()
            work()
            if self.device.type != "cpu":
                torch.accelerator.synchronize(self.device)
            times.append(time.perf_counter() - start)
        return min(times)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"
