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

__all__ = ["ITG", "Grammar", "Tree", "total_score", "tree_canvas"]

_HOMES = {"ITG": "distribution", "Grammar": "grammar", "total_score": "links"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
