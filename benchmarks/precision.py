"""What the encoder's arithmetic costs in AER, on the first pairs of each dev split.

On CUDA it runs under autocast. This emulates that on a CPU: each matrix product and each attention has its inputs and
its result rounded to half precision, and adds in float32, as tensor cores do.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from statistics import mean
from typing import Any
from unittest.mock import patch

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from benchmarks.calibration import DEV
from benchmarks.common import argument_parser, print_table
from benchmarks.datasets import load, pairs_of
from itgtorch import Aligner
from itgtorch.aligner.int8 import Int8Linears
from itgtorch.corpus.metrics import score_alignments

# Autocast leaves GELU's result in the half precision of its input.
ROUNDED = (
    functional.linear,
    functional.scaled_dot_product_attention,
    functional.gelu,
    torch.addmm,
    torch.Tensor.matmul,
)


class Rounding(TorchFunctionMode):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def _rounded(self, value: Any) -> Any:
        return value.to(self.dtype).float() if torch.is_tensor(value) and value.is_floating_point() else value

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if function not in ROUNDED:
            return function(*args, **kwargs or {})
        return self._rounded(function(*map(self._rounded, args), **kwargs or {}))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="labse", help="or mbert, xlmr or a folder")
    parser.add_argument("--pairs", type=int, default=25, help="of each set")
    parser.add_argument("--kinds", nargs="+", choices=("float16", "bfloat16", "int8"), default=["float16"])
    args = parser.parse_args()
    model = Aligner.load(args.model).model
    contexts = {kind: partial(Rounding, getattr(torch, kind)) for kind in ("float16", "bfloat16")}
    contexts |= {"float32": nullcontext, "int8": partial(Int8Linears, {})}
    sets = [load(args.data, name) for name in DEV]
    aligners, golds = (
        [Aligner(model).learn(each.corpus()) for each in sets],
        [each.train[: args.pairs] for each in sets],
    )
    found = {}

    def row(kind: str) -> list[object]:
        with patch.object(model.encoder, "_precision", lambda _: contexts[kind]()):
            own = found[kind] = [aligner.align(pairs_of(gold)) for aligner, gold in zip(aligners, golds, strict=True)]
        scores = [score_alignments(gold, links).aer for gold, links in zip(golds, own, strict=True)]
        links, exact = ([set(each) for some in found[name] for each in some] for name in (kind, "float32"))
        changed = sum(len(one ^ other) for one, other in zip(links, exact, strict=True))
        return [kind, *scores, mean(scores), f"{changed} of {sum(map(len, exact))}"]

    print_table(["", *DEV, "mean", "links that differ"], map(row, ["float32", *args.kinds]), 2)


if __name__ == "__main__":
    main()
