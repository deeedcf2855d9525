"""The package's shape, and installing it."""

import ast
import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT, run_python

LAYERS = [
    "_memo",
    "_names",
    "_warnings",
    "pixel",
    "spaces",
    "compiler",
    "plan",
    "backends",
    "passes",
    "sources",
    "image",
    "functional",
    "losses",
    "recipe",
    "transforms",
    "porting",
    "_public",
    "cli",
    "__main__",
]


def test_imports_point_downward():
    for path in (ROOT / "lpytorch").rglob("*.py"):
        layer = path.relative_to(ROOT / "lpytorch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if layer != "__init__" and isinstance(node, ast.ImportFrom) and node.module.startswith("lpytorch."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), f"{path} imports {node.module}"


def install(source, target):
    """Without an index, so the dependencies are those of the running environment."""
    run_python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", target, source)
    return {
        path.relative_to(target)
        for path in (target / "lpytorch").rglob("*")
        if path.suffix != ".pyc" and path.is_file()
    }


def outside(site, *command):
    return subprocess.check_output(command, cwd=site.parent, env={**os.environ, "PYTHONPATH": str(site)}, text=True)


def check_the_example(site):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert str(site) in outside(site, sys.executable, "-c", f"{example}\nprint(lp.__file__)")


def test_the_wheel_built_from_the_sdist_works_outside_the_checkout(tmp_path):
    run_python("-m", "build", "--no-isolation", "--outdir", tmp_path)
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    sources = {
        path.relative_to(ROOT) for pattern in ("*.py", "py.typed") for path in (ROOT / "lpytorch").rglob(pattern)
    }
    assert install(wheel, site) == sources

    check_the_example(site)
    assert "1 written" in outside(
        site, site / "bin" / "lpytorch", "resize", ROOT / "docs" / "demo.jpg", "-o", "out", "--size", "64"
    )


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_a_git_url_installs_and_works_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    assert {"py.typed", "row_sums.py"} <= {path.name for path in install(f"git+{ROOT.as_uri()}", site)}
    check_the_example(site)
