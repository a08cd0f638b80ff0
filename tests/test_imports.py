"""Imports run one way, and the heavy libraries wait until they are needed."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import adaptvr as av

PACKAGE = Path(av.__file__).parent
LAYERS = ["problems", "approximators", "sampling", "estimators", "training", "gradients", "models", "plot"]
MODULES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        file.read_text(encoding="utf-8")
    )
    for file in PACKAGE.rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            parts = {f"{node.module}.{own.name}" for own in node.names} & MODULES.keys()
            yield from parts or {node.module} & MODULES.keys()


def test_no_module_imports_itself_through_others():
    """So any public name can be the first that a program uses."""
    graph = {name: set(imported(tree.body)) for name, tree in MODULES.items()}
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_imports_a_later_one():
    def layer(module):
        folder = (*module.split("."), "")[1]
        return LAYERS.index(folder) if folder in LAYERS else None

    pairs = [(name, own) for name, tree in MODULES.items() for own in imported(ast.walk(tree))]
    assert [(a, b) for a, b in pairs if None not in (layer(a), layer(b)) and layer(a) < layer(b)] == []


def test_the_heavy_libraries_wait():
    code = """
import sys, adaptvr
print(sorted({'scipy', 'sklearn'} & set(sys.modules)))
from adaptvr import *
print(sorted({'torch', 'numba', 'matplotlib', 'dask', 'gymnasium'} & set(sys.modules)), 'estimate' in dir(adaptvr))
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == ["[]", "[] True"]
