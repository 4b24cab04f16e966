"""The shape of the source: imports go one way, down the layers."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "napari_neuroreg"
#: Each part may import only those before it, here and inside each package that is listed.
ORDER = {
    "": "model geometry io simulation inputs methods result workflows tracing brains api widgets "
    "cli __main__",
    "io": "units limits extras failures writing arrays tables images cells exchange protection",
    "methods": "nets evidence matching deform search cells linking",
    "result": "core views apply files registration",
    "tracing": "arbor editing swc views paths volumes methods simulation training mapping single "
    "matched proofreading autosave traced_work",
    "brains": "brain meshes tissue views formats inputs methods result register autosave training",
    "widgets": "controls canvas sources state page scene session load align review tracing brain "
    "steps file_readers dock launch reader samples study",
}
VIEWER_LIBRARIES = {"napari", "qtpy", "magicgui", "superqt", "vispy", "PyQt6", "PySide6"}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Every module that is named in an import, also inside functions and for typing."""
    path = MODULES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{base}.{alias.name}" if f"{base}.{alias.name}" in MODULES else base


#: Pairs of importer and imported, as paths below the package; the lazy top level is left out.
EDGES = {
    (tuple(module.split(".")[1:]), tuple(target.split(".")[1:]))
    for module in MODULES
    for target in imported_by(module)
    if target in MODULES and PACKAGE.name not in (module, target)
}


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_no_files_or_packages_import_each_other_in_a_circle(depth):
    graph = TopologicalSorter()
    for source, target in EDGES:
        if source[:depth] != target[:depth]:
            graph.add(source[:depth], target[:depth])
    assert list(graph.static_order())


@pytest.mark.parametrize("package", ORDER)
def test_imports_go_down_the_layers(package):
    prefix, order = ((package,) if package else ()), ORDER[package].split()
    at = len(prefix)
    upwards = [
        (source, target)
        for source, target in EDGES
        if source[:at] == target[:at] == prefix
        and order.index(source[at]) < order.index(target[at])
    ]
    assert upwards == []


def test_only_widgets_import_napari_or_qt():
    users = {
        module.split(".")[1]
        for module in MODULES
        if VIEWER_LIBRARIES & {name.split(".")[0] for name in imported_by(module)}
    }
    assert users == {"widgets"}


def test_no_import_by_name_reaches_another_module_of_the_package():
    """The order above is read from import statements, so only the lazy top level may use names."""
    for module, path in MODULES.items():
        text = path.read_text("utf-8")
        if module != PACKAGE.name and ("import_module" in text or "__import__" in text):
            assert not re.search(rf"""["']({PACKAGE.name}|\.+)[\w.]*(brains|tracing|api)""", text)


def test_the_core_does_not_import_the_top_level_names():
    users = {module.split(".")[1] for module in MODULES if PACKAGE.name in imported_by(module)}
    assert users <= {"widgets", "cli"}
