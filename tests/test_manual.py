"""The manual's examples, the docstrings' and the notebooks all run."""

import bz2
import doctest
import importlib
import json
import re
import shlex
from itertools import pairwise
from pathlib import Path

import pytest

from itgtorch.cli.fit import run_lightning
from itgtorch.cli.main import guarded, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(path for path in ROOT.glob("itgtorch/**/*.py") if ">>> " in path.read_text("utf-8"))
OUTPUTS = ("-o", "--target-output", "--filter", "--rejected", "--dictionary", "--realigned")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)


def commands(page):
    """The page's command lines, less those that are a pattern or a pipeline, or read GIZA++ files."""
    lines = re.findall(r"^(?:itgtorch|python train\.py) .*", page.read_text("utf-8"), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if not re.search(r"[A-Z]{4}|A3|\|", line)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples_run(page, toy_gold, toy_file, tiny_encoder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = [" ".join(gold.pair.source) for gold in toy_gold]
    contents = {
        r"(gold|dev|test)\.tsv$": toy_file.read_text().splitlines(),
        r"\.txt$": [
            f"{source} ||| {' '.join(gold.pair.target)}" for source, gold in zip(sources, toy_gold, strict=True)
        ],
        r"\.(links|gold|forward|reverse)$": list(map(str, toy_gold)),
        r"\.(en|tr)$": sources,
        r"\.(de|es|fr)$": [" ".join(gold.pair.target) for gold in toy_gold],
        r"\.csv$": ["source,target", "the,um"],
        r"page.*\.html$": [f"<b>{source}</b>" for source in sources],
        r"\.conll$": ["".join(f"{word} B-X\n" for word in source.split()) for source in sources],
        r"spans.*\.jsonl$": [json.dumps({"text": source, "spans": [{"start": 0, "end": 1}]}) for source in sources],
    }
    for words in commands(page):
        for path in (Path(word) for option, word in pairwise(words) if option not in OUTPUTS):
            lines = next((lines for pattern, lines in contents.items() if re.search(pattern, str(path))), None)
            if lines and not path.exists():
                path.parent.mkdir(exist_ok=True)
                path.write_text("\n".join(lines) + "\n")
        words = [tiny_encoder if word == "mbert" else word for word in words]
        if "fit" in words:
            words += ["--trainer.max_epochs=1", *[f"--model.encoder={tiny_encoder}"] * ("neural" in words)]
        assert (main(words[1:]) if words[0] == "itgtorch" else guarded(run_lightning, words[2:])) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text("utf-8")] == []


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_docstring_examples_hold(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_stored_with_their_outputs(path, toy_gold, toy_file, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KFTT", str(tmp_path))
    monkeypatch.setenv("GOLD", str(toy_file))
    monkeypatch.setenv("TEXT", str(toy_file))
    for side, language in enumerate(("en", "ja")):
        text = "".join(" ".join(tuple(gold.pair)[side]) + "\n" for gold in toy_gold)
        (tmp_path / f"train.{language}.bz2").write_bytes(bz2.compress(text.encode()))
    cells, names = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec(compile("".join(cell["source"]), str(path), "exec"), names)
    assert all(cell["execution_count"] for cell in cells) and any(cell["outputs"] for cell in cells)
