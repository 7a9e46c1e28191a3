"""The package as users get it."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "chart", "corpus", "aligner", "training", "tools", "cli"]


def test_imports_point_down_and_not_sideways_between_tools():
    for path in ROOT.glob("itgtorch/*/**/*.py"):
        home = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("itgtorch."):
                other = node.module.split(".")
                assert LAYERS.index(other[1]) <= LAYERS.index(home[1]), f"{path} imports {node.module}"
                assert other[1] != "tools" or home[1] != "tools" or other[2] == home[2], f"{path} imports {node.module}"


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
