"""The chart. Code outside this package imports only the names in `__all__`.

`Tree` and its picture need no torch, so the other names are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from itgtorch.chart.backends.names import BACKENDS, BackendName
from itgtorch.chart.drawing import tree_canvas
from itgtorch.chart.tree import Tree

if TYPE_CHECKING:
    from itgtorch.chart.compiling import compile_chart
    from itgtorch.chart.distribution import ITG
    from itgtorch.chart.engine.engine import expected_terminals
    from itgtorch.chart.grammar import Grammar
    from itgtorch.chart.host.pair import ScoreArrays
    from itgtorch.chart.latent.distribution import LatentITG
    from itgtorch.chart.losses import hinge, likelihood, mira
    from itgtorch.chart.reordering.distribution import Reordering
    from itgtorch.chart.transfer import upload

__all__ = [
    "BACKENDS", "ITG", "BackendName", "Grammar", "LatentITG", "Reordering", "ScoreArrays", "Tree",
    "compile_chart", "expected_terminals", "hinge", "likelihood", "mira", "tree_canvas", "upload",
]  # fmt: skip

_HOMES = {
    "ITG": "distribution",
    "Grammar": "grammar",
    "LatentITG": "latent.distribution",
    "Reordering": "reordering.distribution",
    "ScoreArrays": "host.pair",
    "compile_chart": "compiling",
    "upload": "transfer",
}
_HOMES |= {"expected_terminals": "engine.engine", "hinge": "losses", "likelihood": "losses", "mira": "losses"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
