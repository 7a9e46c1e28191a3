"""Build the API reference from the docstrings with pdoc: python docs/api.py FOLDER. Any warning is an error."""

import sys
import warnings
from pathlib import Path

import pdoc

import itgtorch

MODULES = """
    itgtorch itgtorch.losses itgtorch.semirings itgtorch.chart.tree itgtorch.aligner.features
    itgtorch.corpus.gold itgtorch.corpus.links itgtorch.corpus.metrics itgtorch.corpus.pairs
    itgtorch.tools.combination itgtorch.tools.ensemble itgtorch.tools.granularity itgtorch.tools.invwer
    itgtorch.tools.documents itgtorch.tools.projection itgtorch.tools.remap
    itgtorch.tools.phrases itgtorch.tools.redundant itgtorch.tools.symmetrize itgtorch.tools.view
""".split()


def main(folder: Path) -> None:
    warnings.filterwarnings("error", module="pdoc")
    # jaxtyping's shapes are strings, which pdoc would take for the names of types.
    warnings.filterwarnings("ignore", "Error parsing type annotation")
    # The package resolves its names on first use, and pdoc looks only at those that are there.
    vars(itgtorch).update({name: getattr(itgtorch, name) for name in itgtorch.__all__})
    pdoc.render.configure(docformat="google")
    pdoc.pdoc(*MODULES, output_directory=folder)
    page = (folder / "itgtorch.html").read_text("utf-8")
    if missing := [name for name in ("ITG.marginals", "Aligner.align", "Grammar.named") if f'id="{name}"' not in page]:
        sys.exit(f"the API reference lacks {', '.join(missing)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
