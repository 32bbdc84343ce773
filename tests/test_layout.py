"""The rules of the source tree."""

import ast
import collections
import graphlib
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
    """The dotted names that a module imports for any purpose, each as a list of its parts."""
    tree = ast.parse(path.read_text("utf-8"))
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


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.glob("**/*.py")
    }
    graph = {
        name: {".".join(own) for parts in imports(path) for own in (parts, parts[:-1])} & {*paths}
        for name, path in paths.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxslra.model.problem") < order.index("jaxslra.engine.shell")


def test_each_class_has_a_name_of_its_own():
    text = "".join(path.read_text("utf-8") for path in PACKAGE.glob("**/*.py"))
    counts = collections.Counter(re.findall(r"^class ([A-Z]\w*)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


def test_nothing_rests_on_jaxs_internals():
    for path in PACKAGE.glob("**/*.py"):
        assert not any({"Primitive", "interpreters", "_src"} & {*parts} for parts in imports(path))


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
