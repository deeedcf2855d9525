"""The examples in docstrings, pages and notebooks run, and the pages are complete."""

import ast
import doctest
import re
import sys

import nbclient
import nbformat
import PIL.Image
import pytest
import torch

import lpytorch as lp
from docs import spaces_table
from examples import demo, pretrained, preview
from tests.helpers import ROOT, is_torchvisions

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [path for path in sorted((ROOT / "lpytorch").rglob("*.py")) if ">>>" in path.read_text("utf-8")]


def names():
    return {"torch": torch, "lp": lp, "LF": lp.functional}


pytestmark = pytest.mark.filterwarnings('error:.* uses "lpy" by default')


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: f"{path.parent.name}.{path.stem}")
def test_docstring_examples(path):
    """Read from the source, since public classes name `lpytorch` as their module and doctest would pass them over."""
    text, runner = path.read_text("utf-8"), doctest.DocTestRunner()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and (docstring := ast.get_docstring(node)):
            runner.run(doctest.DocTestParser().get_doctest(docstring, names(), node.name, str(path), node.lineno))
    assert (runner.failures, runner.tries) == (0, len(re.findall(">>> ", text)))


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_page_examples_and_links(path):
    text, scope = path.read_text("utf-8"), names()
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, scope)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (path.parent / link).exists(), link


def test_the_table_of_spaces_is_current():
    assert spaces_table.PAGE.read_text("utf-8") == spaces_table.current_page(), "run python -m docs.spaces_table"


def test_every_public_name_is_documented():
    manual = "".join(path.read_text("utf-8") for path in PAGES)
    for module in (lp, lp.functional, lp.pixel):
        for name in [name for name in module.__all__ if not is_torchvisions(getattr(module, name))]:
            assert re.search(rf"\b{name}\b", manual), name
            assert name in ("Channel", "Color") or getattr(module, name).__doc__, name  # Those two are type aliases.


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_hold_their_pictures(path, monkeypatch):
    def pictures(notebook):
        return sum(
            "image/jpeg" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    assert path.stat().st_size < 1_500_000
    strict = "import warnings, lpytorch._warnings as ours; warnings.simplefilter('error', ours.InputWarning)"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(strict))
    assert pictures(nbclient.execute(notebook, cwd=path.parent, timeout=300)) == stored > 0


def test_the_demo_writes_its_sheet(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path / "sheet.jpg")])
    demo.main()
    with PIL.Image.open(tmp_path / "sheet.jpg") as sheet:
        assert sheet.width > 1000
    assert "nan" not in capsys.readouterr().out


def test_the_classifier_example_compares_the_recipes(tmp_path, capsys):
    for name, color in (("n01440764", "red"), ("goldfish", "lime"), ("2", "red")):
        (tmp_path / name).mkdir()
        PIL.Image.new("RGB", (40, 30), color).save(tmp_path / name / "picture.jpg")
    config = {"input_size": (3, 8, 8), "interpolation": "bicubic", "crop_pct": 0.9, "mean": [0.5], "std": [0.2]}
    pretrained.compare(lambda batch: batch.mean((2, 3)), config, tmp_path)  # Its class is the strongest channel.
    assert len(re.findall(r"66\.7% +100\.0%", capsys.readouterr().out)) == 4


def test_the_preview_example_writes_its_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["preview", str(tmp_path / "sheet.jpg")])
    preview.main()
    with PIL.Image.open(tmp_path / "sheet.jpg") as sheet, PIL.Image.open(ROOT / "docs" / "preview.jpg") as shown:
        assert sheet.size == shown.size
