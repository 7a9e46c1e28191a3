"""The package as users get it."""

import ast
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import itgtorch.chart

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "_svg", "_numba", "semirings", "edit", "chart", "losses", "corpus", "aligner", "training", "tools"]
LAYERS += ["compiling", "cli"]


def is_module(name):
    path = ROOT / name.replace(".", "/")
    return path.is_dir() or path.with_suffix(".py").is_file()


def imports(node):
    """(module, name) of each import from this package that can run, inside a function too."""
    if isinstance(node, ast.ImportFrom) and node.module.startswith("itgtorch"):
        for name in (alias.name for alias in node.names):
            yield (f"{node.module}.{name}", None) if is_module(f"{node.module}.{name}") else (node.module, name)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): list(
        imports(ast.parse(path.read_text("utf-8")))
    )
    for path in ROOT.glob("itgtorch/**/*.py")
    if path.name != "__main__.py"
}
EDGES = [(home, other, name) for home, found in IMPORTS.items() for other, name in found if other != "itgtorch"]


def part(module, folder):
    """The name of the module or package within `folder` that holds `module`."""
    return module.removeprefix(f"{folder}.").partition(".")[0] if module.startswith(f"{folder}.") else None


def test_imports_point_down_and_not_sideways_between_tools_or_back_ends():
    back_ends = {path.parent.name for path in ROOT.glob("itgtorch/chart/backends/*/__init__.py")}
    assert len(back_ends) == 4 and len(EDGES) > 500
    for home, other, _ in EDGES:
        assert LAYERS.index(part(other, "itgtorch")) <= LAYERS.index(part(home, "itgtorch")), (home, other)
        assert len({part(each, "itgtorch.tools") for each in (home, other)} - {None}) < 2, (home, other)
        assert len({part(each, "itgtorch.chart.backends") for each in (home, other)} & back_ends) < 2, (home, other)
        if part(home, "itgtorch.chart") == "pruning":
            assert part(other, "itgtorch.chart.backends") not in back_ends, (home, other)
        if part(home, "itgtorch.chart") == "backends":
            assert part(other, "itgtorch.chart") not in ("pruning", "engine"), (home, other)


def test_code_outside_the_chart_imports_only_its_public_names():
    for home, other, name in EDGES:
        if part(other, "itgtorch") == "chart" != part(home, "itgtorch"):
            assert other == "itgtorch.chart" and name in itgtorch.chart.__all__, (home, other, name)


def test_there_are_no_import_circles():
    TopologicalSorter({home: {other for other, _ in found} for home, found in IMPORTS.items()}).prepare()


def test_no_two_files_import_each_other_even_for_their_types():
    imported = {
        home: {node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)}
        for home in IMPORTS
        if (path := ROOT / f"{home.replace('.', '/')}.py").is_file()
    }
    assert [(a, b) for a, others in imported.items() for b in others if a in imported.get(b, ())] == []


@pytest.mark.thorough
def test_the_cuda_marker_alone_finds_every_gpu_test():
    def collected(expression):
        command = [sys.executable, "-m", "pytest", "-q", "--collect-only", "-m", expression]
        return [line for line in subprocess.check_output(command, cwd=ROOT, text=True).splitlines() if "::" in line]

    found = collected("cuda")
    assert len(found) > 100 and found == collected("(cuda)")  # which imports every file


def test_a_wheel_aligns_and_fits_outside_the_checkout(toy_file, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "itgtorch", source / "itgtorch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--no-compile"]
    subprocess.run([*install, "--target", site, source], check=True)

    def files(root):
        return {path.relative_to(root) for path in root.glob("itgtorch/**/*") if path.is_file()}

    assert files(site) == files(source)
    assert len(list(site.glob("itgtorch-*.dist-info/licenses/**/[LN]*"))) == 2
    # The same sources with the checkout's compiled kernels, so as not to compile them again.
    shutil.copytree(ROOT / "itgtorch", site / "itgtorch", dirs_exist_ok=True)

    def run(*arguments):
        command = [sys.executable, site / "bin/itgtorch", *arguments]
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.run(command, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE).stdout

    run("fit", "--config", "statistical", "--data.train", toy_file, "--output", "model", "--trainer.max_epochs", "1")
    assert run("align", "--sample", "--model", "model").count(b"\n") == 90
