"""Imports point down only, and never into JAX's private modules."""

import ast
import importlib.util

from .helpers import ROOT

LAYERS = [
    {"_types", "_trees", "_checks", "_codes", "_traced", "_memo", "_geometry", "simplex", "stop"},
    {"_methods"},
    {"_schedules"},
    {"_inputs"},
    {"_solve"},
    {"_files"},
    {"_sweep"},
    {"_api"},
    {"compat", "plot", "problems", "__init__"},
]


def layer(module):
    return next(k for k, names in enumerate(LAYERS) if module.split(".")[1] in names)


def test_imports():
    paths = list((ROOT / "grnm_jax").rglob("*.py"))
    assert paths
    for path in paths:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert "jax._src" not in path.read_text()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, module.rpartition(".")[0])
                for alias in node.names:
                    assert layer(f"{source}.{alias.name}") <= layer(module), (module, source)
