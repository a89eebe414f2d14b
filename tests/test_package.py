import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import semistruct

PACKAGE = Path(semistruct.__file__).parent
ROOT = Path(__file__).parent.parent
# A folder may import from itself and from later groups.
LAYERS = [
    ["cli"],
    ["models"],
    ["plot", "nn", "torch"],
    ["grammar", "automata"],
    ["transitions"],
    ["corpus", "metrics"],
    ["learning"],
    ["distributions"],
    ["recurrences", "algorithms"],
    ["engines"],
    ["semirings"],
]
DEPTH = {folder: depth for depth, group in enumerate(LAYERS) for folder in group}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.glob("*/**/*.py")), ids=lambda p: str(p.relative_to(PACKAGE))
)
def test_imports_point_down(path):
    for package, _, rest in (name.partition(".") for name in imports(path)):
        if package == "semistruct" and rest != "__version__":
            assert DEPTH[rest.partition(".")[0]] >= DEPTH[path.relative_to(PACKAGE).parts[0]]


# The same inside engines/. Its first two stages are plain data, and import no JAX.
STAGES = [
    ["graphs"],
    ["charts", "decode", "spanning_trees", "running_total"],
    ["dispatch", "band"],
    ["decoding", "sparse_grammars"],
    ["products", "spanning"],
    ["kernels"],
    ["portable"],
    ["primitive"],
    ["native"],
    ["common"],
    ["schedule"],
    ["rules"],
]
STAGE = {name: depth for depth, group in enumerate(STAGES) for name in group}


@pytest.mark.parametrize("name", STAGE)
def test_imports_point_down_in_the_engines(name):
    paths = [*PACKAGE.glob(f"engines/{name}/*.py"), *PACKAGE.glob(f"engines/{name}.py")]
    names = {own for path in paths for own in imports(path)}
    used = {own.split(".")[2] for own in names if own.startswith("semistruct.engines.")}
    assert all(STAGE[other] > STAGE[name] for other in used - {name})
    assert any(own.startswith("jax") for own in names) == (name not in ("schedule", "rules"))


def test_every_part_of_the_engines_has_a_stage():
    assert {path.stem for path in PACKAGE.glob("engines/[a-z]*")} == set(STAGE)


def test_import_is_light():
    program = "import sys, semistruct; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "jax" in loaded
    assert not {"flax", "llvmlite", "optax", "matplotlib", "torch", "tqdm"} & set(loaded)


def test_only_public_jax_is_used():
    assert not [path for path in PACKAGE.rglob("*.py") if "jax._src" in path.read_text("utf-8")]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_documented_examples_run(page):
    namespace = {}
    for example in examples(page):
        exec(example, namespace)
    assert namespace["ss"] is semistruct


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))["page"]()
    assert built == (ROOT / "docs/api.md").read_text("utf-8"), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
