"""The rules of the source tree."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxslra"
LAYERS = [
    "backend",
    "model",
    "engine",
    "search",
    "observations",
    "inputs",
    "solve",
    "lockstep",
    "paper",
    "results",
]
pytestmark = pytest.mark.quick


def imports(path):
    """The dotted names that a module imports when it runs, each as a list of its parts."""
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [n for n in tree.body if ast.unparse(n).split(":")[0] != "if TYPE_CHECKING"]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom) and "__future__" not in ast.unparse(node):
            for alias in node.names:
                yield f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def test_imports_point_downward_and_are_public():
    files = {path: path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert set(files.values()) == set(LAYERS)
    for path, layer in files.items():
        for parts in imports(path):
            assert not any(part.startswith("_") for part in parts), path
            if parts[0] == "jaxslra":
                assert LAYERS.index(parts[1]) <= LAYERS.index(layer), path


def test_only_the_choice_of_stages_knows_the_first_stage():
    outside = (path for path in PACKAGE.glob("**/*.py") if path.parent.name != "lockstep")
    users = {path.name for path in outside if any("lockstep" in parts for parts in imports(path))}
    assert users == {"solver_choice.py"}


def test_only_meshes_need_a_primitive():
    users = {p.name for p in PACKAGE.glob("**/*.py") if any("Primitive" in i for i in imports(p))}
    assert users == {"meshes.py"}


def test_the_package_imports_only_what_it_declares():
    """A package from an extra may be imported only within a function, or for annotations."""
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    required = {re.match(r"\w+", line)[0] for line in project["dependencies"]}
    required |= {"jaxslra", *sys.stdlib_module_names}
    optional = {"plotting.py": extras["plot"], "panels.py": extras["plot"]}
    optional["frames.py"] = extras["frames"]
    for path in PACKAGE.glob("**/*.py"):
        assert {parts[0] for parts in imports(path)} <= {*required, *optional.get(path.name, ())}
        at_top = re.findall(
            r"^(?:import (\w+)|from (\w+)\S* import)", path.read_text("utf-8"), re.M
        )
        assert set(map("".join, at_top)) <= required, path
