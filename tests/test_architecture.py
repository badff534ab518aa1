"""Imports point one way, and heavy libraries load only when they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchrestore

PACKAGE = Path(torchrestore.__file__).parent
LEVELS = [
    {"_kernels"},
    {"checks", "configured", "layer", "reductions", "weights", "tiling", "units"},
    {"io", "samples"},
    {"operators"},
    {"clustering", "filters", "noise", "metrics"},
    {"priors", "fidelity", "laplacian"},
    {"solvers"},
    {"learned"},
    {"tasks"},
    {"train"},
    {"cli", "__main__"},
]
RANK = {name: rank for rank, names in enumerate(LEVELS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *parts = (prefix + alias.name).split(".")
                if package == "torchrestore":
                    yield parts[0] if parts else "cli"  # only the commands may use the top level


def test_imports_point_one_way():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        wrong += [(path, part) for part in imported_parts(path) if RANK[part] > RANK[own]]
    assert not wrong


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from torchrestore import *", "lightning torchvision skimage matplotlib numba"),
        ("import torchrestore.cli as c; c.build_parser()", "torch numpy"),
    ],
)
def test_heavy_libraries_stay_unloaded(code, absent):
    script = f"{code}\nimport sys; print(*sorted(set({absent.split()}) & set(sys.modules)))"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == ""


def test_kernels_run_where_no_cache_is_writable(monkeypatch):
    from numba.core import caching

    from torchrestore._kernels.runtime import kernel

    for locator in caching.CacheImpl._locator_classes:
        monkeypatch.setattr(locator, "from_function", classmethod(lambda *args: None))
    assert kernel(lambda x: x + 1)(2) == 3
