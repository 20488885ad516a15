"""Imports point down, and packages keep to their own private members."""

import ast
import graphlib
import re

from support import ROOT

PACKAGE = ROOT / "clresample"
LAYERS = [
    "_runtime",
    "_primitives",
    "_ancestry",
    "random",
    "_resampling",
    "smc",
    "distributed",
    "_tuning",
    "_checks",
]
KERNEL_LAYERS = ["runtime", "primitives", "ancestry", "random", "resampling", "adaptive", "smc"]
# Those of Python and of PyOpenCL.
FOREIGN = {
    "_replace",
    "_asdict",
    "_make",
    "_fields",
    "_bit_generator",
    "_cl",
    "_Program",
    "_build",
    "_set_arg_buf",
    "_set_arg_multi",
    "_enqueue_read_buffer",
}


def modules(layer):
    return {path: ast.parse(path.read_text()) for path in (PACKAGE / layer).glob("*.py")}


def test_imports_point_down_and_form_no_cycle():
    graph = {}
    for height, layer in enumerate(LAYERS):
        for path, tree in modules(layer).items():
            needs = graph[layer, path.stem] = set()
            for node in ast.walk(tree):
                if isinstance(node, ast.ImportFrom) and node.level:
                    parts = [layer] * (node.level == 1) + (node.module or "").split(".")
                    parts = [part for part in parts if part]
                    if parts:
                        assert LAYERS.index(parts[0]) <= height, path
                        names = parts[1:] or [alias.name for alias in node.names]
                        needs.update((parts[0], name) for name in names)
    assert ("_runtime", "strided") in graph["_runtime", "call"]
    graphlib.TopologicalSorter(graph).prepare()


def test_templates_include_from_their_own_layer_or_below():
    layers = [*KERNEL_LAYERS, "distributed"]
    for path in (ROOT / "kernels").rglob("*.mako"):
        for folder in re.findall(r'(?:include\(f?"|file="/)(\w+)/', path.read_text()):
            assert layers.index(folder) <= layers.index(path.parent.name), path


def test_no_package_reads_the_private_members_of_another():
    for layer in LAYERS:
        defined, read = set(FOREIGN), set()
        for tree in modules(layer).values():
            for node in ast.walk(tree):
                if isinstance(node, ast.Attribute):
                    (defined if isinstance(node.ctx, ast.Store) else read).add(node.attr)
                elif isinstance(node, ast.FunctionDef):
                    defined.add(node.name)
                elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    defined.add(node.id)
        assert {name for name in read - defined if re.match("_[^_]", name)} == set(), layer
