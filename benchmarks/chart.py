"""Time, peak memory and useful GFLOP/s of each back end and semiring, beside torch.mm and torch-struct.

    python -m benchmarks.chart [--device cuda] [--sizes 30] [--threads 1]

Scores are standard normal, in float32. A time is the best of a few runs of a batch, over its number of pairs, and
includes building the `ITG`. Useful work is 4 C(N+1,3)² flops for one pass and 12 C(N+1,3)² with the outside pass.
Memory is the batch's peak over its number of pairs: resident pages on Linux, torch's allocations on CUDA.
"""

import ctypes
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from math import comb
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import baseline
from benchmarks.common import argument_parser, print_table
from itgtorch import ITG
from itgtorch.chart.memory import ChartTooLarge, free_bytes

BOTH = "log-sum, inside + outside"
BASELINE = "torch-struct"
# What to read, and its useful flops for each pair of source and target splits.
QUERIES: dict[str, tuple[Callable[[ITG], object], int]] = {
    BOTH: (lambda dist: dist.marginals, 12),
    "log-sum, inside": (lambda dist: dist.log_partition, 4),
    "max": (lambda dist: dist.argmax, 4),
    "20-best": (lambda dist: dist.topk(20), 4),
    "counting": (lambda dist: dist.count, 4),
    "entropy": (lambda dist: dist.entropy, 12),
    "sampling": (lambda dist: dist.sample((1,)), 4),
}
RATIO_SIZE = 30  # the baseline always runs up to here, however long it takes


def measure(work: Callable[[], object], device: torch.device, seconds: float) -> tuple[float, float | None]:
    """The least time of the runs that fit in `seconds`, and the bytes that the first one takes."""
    peak, times = _watch_memory(device), []
    while sum(times) < seconds and len(times) < 50:
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            taken = peak()
    return min(times), taken


def _watch_memory(device: torch.device) -> Callable[[], float | None]:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        allocated = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - allocated

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])

    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or else memory that malloc kept would look free
        Path("/proc/self/clear_refs").write_text("5")
        resident = status("VmRSS:")
        return lambda: max(status("VmHWM:") - resident, 0)
    return lambda: None


def run(backend: str, query: str, scores: list[Tensor]) -> object:
    if backend != BASELINE:
        return QUERIES[query][0](ITG(*scores, backend=backend))
    link = scores[0].detach().requires_grad_()
    return torch.autograd.grad(baseline.log_partition(link, *scores[1:]).sum(), link)


def default_pairs(backend: str, n: int) -> int:
    """Enough pairs to spread the cost of a call."""
    if backend in (BASELINE, "reference"):
        return 1
    return max(2, min(256, 32 * 30**4 // n**4))


def cells(
    backend: str, query: str, sizes: list[int], device: torch.device, patience: float, pairs: int | None
) -> Iterator[tuple[int, tuple[int, float, float | None] | str]]:
    """For each size, (pairs, seconds a pair, bytes a pair), or why it is skipped."""

    def scores(batch: int, n: int) -> list[Tensor]:
        torch.manual_seed(n)
        return [torch.randn(batch, *shape).to(device) for shape in ((n, n), (n,), (n,))]

    run(backend, query, scores(1, 4))  # compiles
    last: tuple[int, float] | None = None
    for n in sizes:
        a_pair = last[1] * (n / last[0]) ** (4 if backend == "reference" else 5) if last else 1e-9
        batch = pairs or max(1, min(default_pairs(backend, n), int(patience / a_pair)))
        if backend == BASELINE and 6 * 4 * comb(n + 1, 3) * (n + 1) ** 3 > min(free_bytes(device), 8e9):
            yield n, "skipped: memory"
        elif batch * a_pair > patience and not (backend == BASELINE and n <= RATIO_SIZE):
            yield n, "skipped: time"
        else:
            try:
                budget = 0.3 if query != BOTH else 12 if n == RATIO_SIZE else 2
                seconds, size = measure(partial(run, backend, query, scores(batch, n)), device, budget * patience / 10)
            except (ChartTooLarge, torch.OutOfMemoryError):
                yield n, "skipped: memory"
            else:
                last = n, seconds / batch
                yield n, (batch, seconds / batch, size and size / batch)


def main(arguments: list[str] | None = None) -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 20, 30, 40, 60], help="words a side")
    parser.add_argument("--backends", nargs="+", help="cpu, tensor, triton, reference (all that suit the device)")
    parser.add_argument("--pairs", type=int, help="in a batch (by default, to suit the back end and the size)")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--patience", type=float, default=10, help="skip a run expected to take more seconds than this")
    parser.add_argument("--marginals-only", action="store_true", help="time only inside + outside")
    options = parser.parse_args(arguments)
    device, sizes = options.device, sorted(options.sizes)
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    torch.set_num_threads(options.threads)
    fastest = ["cpu"] if device.type == "cpu" else ["triton"] if find_spec("triton") else []
    backends = options.backends or [*fastest, "tensor", "reference"]

    matrix = torch.randn(2048, 2048, device=device)
    peak = 2 * 2048**3 / measure(lambda: matrix @ matrix, device, options.patience / 10)[0] / 1e9
    print(f"{device}, {options.threads} threads, torch {torch.__version__}. torch.mm: {peak:,.0f} GFLOP/s.\n")
    yardstick: dict[int, float] = {}

    def rows() -> Iterator[list[object]]:
        queries = [BOTH] if options.marginals_only else QUERIES
        for query, backend in [(BOTH, BASELINE), *((query, backend) for query in queries for backend in backends)]:
            pairs = 1 if backend == BASELINE else options.pairs
            for n, cell in cells(backend, query, sizes, device, options.patience, pairs):
                if isinstance(cell, str):
                    yield [query, backend, n, "", cell, "", "", "", ""]
                    continue
                batch, seconds, size = cell
                if backend == BASELINE:
                    yardstick[n] = seconds
                rate = QUERIES[query][1] * comb(n + 1, 3) ** 2 / seconds / 1e9
                ratio = f"{yardstick[n] / seconds:,.1f}" if query == BOTH and n in yardstick else ""
                megabytes = "" if size is None else size / 1e6
                yield [query, backend, n, batch, seconds * 1e3, megabytes, rate, f"{rate / peak:.1%}", ratio]

    header = ["semiring", "back end", "words", "pairs", "ms a pair", "MB a pair", "GFLOP/s", "of mm", "× torch-struct"]
    print_table(header, rows(), digits=2)


if __name__ == "__main__":
    main()
