"""The chart. Code outside this package imports only the names in `__all__`.

`Tree` and its picture need no torch, so the other names are imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from itgtorch.chart.drawing import tree_canvas
from itgtorch.chart.tree import Tree

if TYPE_CHECKING:
    from itgtorch.chart.distribution import ITG
    from itgtorch.chart.grammar import Grammar
    from itgtorch.chart.links import total_score
    from itgtorch.chart.without_tensors import ScoreArrays, expected_terminals

__all__ = ["ITG", "Grammar", "ScoreArrays", "Tree", "expected_terminals", "total_score", "tree_canvas"]

_HOMES = {"ITG": "distribution", "Grammar": "grammar", "total_score": "links"}
_HOMES |= dict.fromkeys(("ScoreArrays", "expected_terminals"), "without_tensors")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
