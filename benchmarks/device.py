"""What can be known of the device back ends without a GPU.

waits       waits for the device, and tensor operations beside the launches, on the stand-in device of stand_in.py
kernels     each Triton kernel's registers, spills and shared memory, compiled for sm_80 and sm_90
instructions  executed for each useful multiply-add of `marginals`, by the compiled kernels in ../shared/ptx
padding     padded work over useful work on `tensor`, in shuffled Hansards batches of 32
"""

import os
import random
import sys
from collections.abc import Callable
from math import comb
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import hansards_text
from benchmarks.stand_in import Record, recorded, stand_in_device
from itgtorch import ITG
from itgtorch.chart.engine.buckets import similar_sizes

CALLS: dict[str, Callable[[ITG], object]] = {
    "`marginals`": lambda dist: dist.marginals,
    "`log_partition`": lambda dist: dist.log_partition,
    "`argmax`": lambda dist: dist.argmax,
    "a step through `marginals`": lambda dist: dist.marginals.backward(dist.marginals.detach()),
}


def record_call(name: str, lengths_on_device: bool = False, backend: str = "auto") -> Record:
    """From building the `ITG` to the result, for a padded batch with null scores. Only its launches grow with size."""
    with stand_in_device() as device:
        link, *nulls = (torch.randn(2, *shape).to(device) for shape in ((2, 3), (2,), (3,)))
        source, target = (torch.tensor(each).to(device) if lengths_on_device else each for each in ([2, 1], [3, 2]))
        link.requires_grad_("step" in name)
        with recorded() as record:
            CALLS[name](ITG(link, *nulls, source_lengths=source, target_lengths=target, backend=backend))
    return record


def waits(data: Path) -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    from benchmarks import fit_step  # Lightning imports Triton, which reads that setting only then

    records = {name: record_call(name) for name in CALLS}
    for words in fit_step.WHOLE + fit_step.CUT:
        records[f"a step of `fit`, {words} words"] = fit_step.record_step(words)
    rows = ([name, record.waits.total(), record.operations.total()] for name, record in records.items())
    print_table(["work", "waits", "tensor operations"], rows)


def kernels(_data: Path) -> None:
    from benchmarks.kernel_resources import compile_all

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
    executed(2, 2)  # the first call also runs the first-use check, whose instructions must not be counted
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


def main() -> None:
    runs = {run.__name__: run for run in (waits, kernels, instructions, padding)}
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=runs)
    args = parser.parse_args()
    runs[args.run](args.data)


if __name__ == "__main__":
    main()
