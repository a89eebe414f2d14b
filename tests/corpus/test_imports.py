import ast
from graphlib import TopologicalSorter
from pathlib import Path

from semistruct import corpus


def imported(path):
    """Also inside functions, and under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_module_imports_itself_by_way_of_others():
    paths = {f"{corpus.__name__}.{p.stem}": p for p in Path(corpus.__file__).parent.glob("*.py")}
    graph = {name: paths.keys() & imported(path) for name, path in paths.items()}
    assert "semistruct.corpus.drawing" in graph["semistruct.corpus.tree"]
    assert set(TopologicalSorter(graph).static_order()) == paths.keys()
