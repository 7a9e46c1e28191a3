"""What can be known of the device back ends without a GPU.

operations  tensor operations and kernel launches of `triton` at 20 × 20, with the launches counted and not run
kernels     each Triton kernel's registers, spills and shared memory, compiled for sm_80 and sm_90
instructions  executed for each useful multiply-add of `marginals`, by the compiled kernels in ../shared/ptx
padding     padded work over useful work on `tensor`, in shuffled Hansards batches of 32
links       `align` on `tensor`, and on `triton` in its interpreter, against `cpu`
host        the share of `align`'s CPU time that stays on the host when a device does the scorers and the chart
"""

import os
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import comb
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text, load
from itgtorch import ITG, Aligner
from itgtorch.chart.backends.buckets import similar_sizes
from itgtorch.corpus.metrics import score_alignments

QUERIES = {
    "marginals": lambda dist: dist.marginals,
    "argmax": lambda dist: dist.argmax,
    "topk(20)": lambda dist: dist.topk(20),
    "sample": lambda dist: dist.sample((5,)),
}
ALIGNER_BLOCKS = ((2, 1), (3, 1), (1, 2), (1, 3))


class Census(TorchDispatchMode):
    """Counts the operators that are neither a view nor an allocation."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        name = operator.overloadpacket.__name__
        self.calls[name] += not operator.is_view and "empty" not in name and name != "_unsafe_view"
        return operator(*arguments, **(options or {}))


def count_operations(query: str, pairs: int, shapes: tuple = ()) -> int:
    """From building the `ITG` to the result. No launch runs, so the chart is told that Z is in range."""
    from itgtorch.chart.backends.triton import launching, passes

    def launch(kernel: object, _programs: int, *arguments: torch.Tensor, **_: object) -> None:
        census.calls["launch"] += 1
        if kernel is passes.inside:
            arguments[0].numpy().fill(1)

    link = torch.randn(pairs, 20, 20)
    blocks = dict.fromkeys(shapes, link)
    trusted = patch("itgtorch.chart.backends.choice.triton_fault", lambda _: None)
    with patch.object(launching, "launch", launch), trusted, Census() as census:
        QUERIES[query](ITG(link, blocks=blocks, backend="triton"))
    return census.calls.total()


def operations(_data: Path) -> None:
    cases = [(1, ()), (32, ()), (32, ALIGNER_BLOCKS)]
    rows = ([f"`{query}`", *(count_operations(query, *case) for case in cases)] for query in QUERIES)
    print_table(["", "1 pair", "32 pairs", "32 pairs, four shapes of block"], rows)


def kernels(_data: Path) -> None:
    from itgtorch.chart.backends.triton.resources import compile_all

    rows = (
        [
            f"`{a.kernel}`",
            a.semiring,
            a.dtype,
            f"{a.registers}, {b.registers}",
            a.spilled_bytes + b.spilled_bytes,
            max(a.shared_bytes, b.shared_bytes),
        ]
        for a, b in zip(compile_all(80), compile_all(90), strict=True)
    )
    print_table(["kernel", "semiring", "dtype", "registers: sm_80, sm_90", "spilled bytes", "shared bytes"], rows)


def instructions(data: Path) -> None:
    """The count is a cubic in the source length, so four short sources give it for a long one."""
    sys.path.insert(0, str(data.parent / "ptx"))
    import emulator

    def executed(n: int, m: int) -> int:
        dist = ITG(torch.randn(1, n, m), backend="triton")
        emulator.instructions.clear()
        assert dist.marginals.isfinite().all()
        return emulator.instructions.total()

    def row(words: int) -> list[object]:
        sources = [3, 4, 5, 6]
        total = np.polyval(np.polyfit(sources, [executed(n, words) for n in sources], 3), words)
        return [words, total / (6 * comb(words + 1, 3) ** 2)]

    emulator.install(80, races=False)
    print_table(["words a side", "instructions for each useful multiply-add"], map(row, (20, 30)))


def padding(data: Path) -> None:
    def splits(lengths: np.ndarray) -> int:
        return comb(lengths[0] + 1, 3) * comb(lengths[1] + 1, 3)

    lengths = [(len(source), len(target)) for source, target in hansards_text(data, 20_000)]
    lengths = [pair for pair in lengths if min(pair) > 0 and max(pair) <= 60]
    random.Random(0).shuffle(lengths)
    batches = np.array(lengths[: 32 * 300]).reshape(-1, 32, 2)
    useful, whole = (
        np.array([work(b) for b in batches])
        for work in (lambda b: sum(map(splits, b)), lambda b: 32 * splits(b.max(0)))
    )
    groups = [[batch[group] for group in similar_sizes(batch)] for batch in batches]
    bucketed = np.array([sum(len(group) * splits(group.max(0)) for group in batch) for batch in groups])
    rows = [
        [name, padded.sum() / useful.sum(), (padded / useful).max(), count]
        for name, padded, count in (("one bucket", whole, 1.0), ("`ITG`", bucketed, np.mean(list(map(len, groups)))))
    ]
    print_table(["", "all batches", "worst batch", "buckets a batch"], rows, 2)


def links(data: Path) -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    spanish, hansards = load(data, "es").corpus(), hansards_text(data, 10_000)

    def rows() -> Iterator[list[object]]:
        for name, backend, text in (
            ("XL-WA es", "tensor", spanish),
            ("Hansards", "tensor", hansards),
            ("XL-WA es", "triton", spanish),
        ):
            aligner = Aligner.load(backend="cpu").learn(text)
            expected = aligner.align(text)
            if backend == "triton":  # the three shortest pairs, and the shortest that is cut
                ordered = sorted(expected, key=lambda each: len(each.pair.source) * len(each.pair.target))
                expected = [*ordered[:3], next(each for each in ordered if not each.exact)]
            aligner.model.backend = backend
            found = aligner.align([each.pair for each in expected])
            yield [
                name,
                f"`{backend}`",
                len(found),
                sum(not each.exact for each in found),
                score_alignments(expected, found).aer,
            ]

    print_table(["text", "back end", "pairs", "cut", "AER against `cpu`"], rows(), 3)


def host(data: Path) -> None:
    from itgtorch.aligner.model import Model
    from itgtorch.aligner.refiner import Refiner
    from itgtorch.chart.backends.cpu.backend import CpuBackend

    spent: Counter[str] = Counter()

    def timed(name: str, function: Callable) -> Callable:
        def run(*arguments: object, **options: object) -> object:
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[name] += time.perf_counter() - start
            return result

        return run

    torch.set_num_threads(1)
    text = hansards_text(data)
    Aligner.load().align(text[:500])  # compiles
    aligner = timed("learning the lexicon", Aligner.load().learn)(text)
    timed("compiled", lambda: [str(each) for each in aligner.align(text)])()
    aligner.compiled = False  # the networks run in torch, as they do on a device
    aligner.align(text[:500])
    with ExitStack() as stack:
        for name, owner, method in (
            ("scorer", Model, "forward"),
            ("refiner", Refiner, "forward"),
            ("chart", CpuBackend, "answer"),
        ):
            stack.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        timed("aligning", lambda: [str(each) for each in aligner.align(text)])()
    total, device = (
        spent["learning the lexicon"] + spent["aligning"],
        spent["scorer"] + spent["refiner"] + spent["chart"],
    )
    rows = [
        ["Device: the pieces' charts", spent["chart"]],
        ["Device: features, scorer and refiner", spent["scorer"] + spent["refiner"]],
        ["Host: learning the lexicon", spent["learning the lexicon"]],
        ["Host: look-ups, cuts, assembly and output", spent["aligning"] - device],
    ]
    print_table(["", "share"], ([name, f"{seconds / total:.0%}"] for name, seconds in rows))
    on_cpu = spent["learning the lexicon"] + spent["compiled"]
    print(f"A whole run with the compiled networks takes {on_cpu / (total - device):.2f} times the host's part.")


def main() -> None:
    runs = {run.__name__: run for run in (operations, kernels, instructions, padding, links, host)}
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=runs)
    args = parser.parse_args()
    runs[args.run](args.data)


if __name__ == "__main__":
    main()
