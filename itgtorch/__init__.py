"""Inversion Transduction Grammar inside-outside in PyTorch, and a word aligner built on it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from itgtorch.aligner.aligner import Aligner
    from itgtorch.chart import ITG, Grammar, LatentITG, Reordering
    from itgtorch.compiling import warm_up
    from itgtorch.corpus.alignment import Alignment, SentencePair
    from itgtorch.errors import InputError
    from itgtorch.tools.documents import align_documents
    from itgtorch.tools.invwer import invwer
    from itgtorch.tools.projection import project

__version__ = "0.1.0"
__all__ = [
    "ITG",
    "Aligner",
    "Alignment",
    "Grammar",
    "InputError",
    "LatentITG",
    "Reordering",
    "SentencePair",
    "align_documents",
    "invwer",
    "project",
    "warm_up",
]

# Resolved on first use, so that commands which need no torch start at once.
_HOMES = {
    "ITG": "chart",
    "Aligner": "aligner.aligner",
    "Alignment": "corpus.alignment",
    "Grammar": "chart",
    "InputError": "errors",
    "LatentITG": "chart",
    "Reordering": "chart",
    "SentencePair": "corpus.alignment",
    "align_documents": "tools.documents",
    "invwer": "tools.invwer",
    "project": "tools.projection",
    "warm_up": "compiling",
}


def __getattr__(name: str) -> Any:
    if name in ("losses", "semirings"):
        return import_module(f"itgtorch.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'itgtorch' has no attribute {name!r}")
    return getattr(import_module(f"itgtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
