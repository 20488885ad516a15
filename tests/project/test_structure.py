"""Imports point down, and packages keep to their own private members."""

import ast
import graphlib
import re

import pytest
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
KERNEL_LAYERS = ["runtime", "primitives", "ancestry", "random", "resampling", "adaptive"]
KERNEL_LAYERS += ["butterfly", "compiler", "models", "filtering"]
# Those of Python and of PyOpenCL.
FOREIGN = {
    "_handle",
    "_replace",
    "_asdict",
    "_make",
    "_fields",
    "_getframe",
    "_bit_generator",
    "_cl",
    "_Program",
    "_build",
    "_set_arg_buf",
    "_set_arg_multi",
    "_enqueue_read_buffer",
    "_enqueue_write_buffer",
}


# The parts of clresample/smc/, likewise.
FOLDERS = ["_compiler", "functions", "_models", "_output", "_filtering", "_builtin", "_inference"]


def modules(layer):
    return {path: ast.parse(path.read_text()) for path in (PACKAGE / layer).rglob("*.py")}


def height(parts):
    return LAYERS.index(parts[0]), FOLDERS.index(parts[1]) if parts[1] in FOLDERS else len(FOLDERS)


def test_imports_point_down_and_form_no_cycle():
    graph = {}
    for path, tree in (each for layer in LAYERS for each in modules(layer).items()):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        needs = graph[own] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                parts = (*own[: -node.level], *filter(None, (node.module or "").split(".")))
                folder = PACKAGE.joinpath(*parts).is_dir()
                for each in [(*parts, x.name) for x in node.names] if folder else [parts]:
                    assert len(each) == 1 or height(each) <= height(own), path
                    needs.add(each)
    assert ("_runtime", "strided") in graph["_runtime", "call"]
    assert ("smc", "_compiler", "ir", "nodes") in graph["smc", "_compiler", "c", "lowering"]
    graphlib.TopologicalSorter(graph).prepare()


def test_templates_include_from_their_own_layer_or_below():
    layers = [*KERNEL_LAYERS, "distributed"]
    for path in (ROOT / "kernels").rglob("*.mako"):
        for folder in re.findall(r'(?:include\(f?"|file="/)(\w+)/', path.read_text()):
            assert layers.index(folder) <= layers.index(path.parent.name), path


@pytest.mark.parametrize("package", [*LAYERS, *(f"smc/{each}" for each in FOLDERS)])
def test_no_package_uses_the_private_members_of_another(package):
    """Within smc, a subclass may use those of its base, through `self`."""
    defined, used = set(FOREIGN), set()
    for tree in modules(package).values():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                stored = isinstance(node.ctx, ast.Store)
                inherited = "/" in package and getattr(node.value, "id", "") == "self"
                (defined if stored else set() if inherited else used).add(node.attr)
            elif isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.ImportFrom) and node.module:
                used.update(each.name for each in node.names)
    assert {name for name in used - defined if re.match("_[^_]", name)} == set()


def test_only_if2_knows_of_its_variant():
    paths = [*PACKAGE.rglob("*.py"), *(ROOT / "kernels").rglob("*.mako")]
    knowing = {path.name for path in paths if "perturb" in path.read_text()}
    assert knowing == {"fit.py", "if2.py", "perturbed.py"}
