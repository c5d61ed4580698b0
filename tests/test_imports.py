"""Each package may use only the outside libraries that are listed for it. lint-imports checks the rest."""

import ast
import re
import sys
import tomllib

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.quick


NO_WORLD = {"asyncio", "socket", "time", "datetime", "subprocess", "threading", "ssl"}
ALLOWED = {
    "filter": {"filter", "numpy"},
    "plant": {"plant", "numba", "numpy", "scipy"},
    "synthesis": {"synthesis", "plant", "filter", "numba", "numpy", "scipy", "cvxpy", "sympy", "flint"},
}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")[0], False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path, node.module.split(".")[0], True


@pytest.mark.parametrize("package", ALLOWED)
def test_only_the_listed_libraries_are_imported(package):
    found = list(imports(package))
    allowed = ALLOWED[package] | (sys.stdlib_module_names - NO_WORLD)
    assert found
    assert [(str(path), name) for path, name, _ in found if name not in allowed] == []


@pytest.mark.parametrize("folder", [*ALLOWED, "droopguard", "hil", "benchmarks", "tests"])
def test_the_builtin_filter_is_never_shadowed(folder):
    assert [
        str(path) for path, name, with_from in imports(folder) if name == "filter" and not with_from
    ] == []


def first_column(heading):
    """Of the architecture page's table with that heading, each row as a set of names."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = page.split(f"| {heading} |")[1].split("\n\n")[0].splitlines()[2:]
    return [set(re.findall(r"[\w-]+", row.split("|")[1])) for row in rows]


def test_the_architecture_page_has_the_layers_and_a_reason_for_each_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    (layers,) = (
        rule["layers"] for rule in project["tool"]["importlinter"]["contracts"] if "containers" in rule
    )
    assert first_column("Under `hil/`") == [set(row.split(" | ")) for row in layers if row != "__main__"]
    needed = {re.match(r"[\w-]+", each)[0] for each in project["project"]["dependencies"]}
    assert set().union(*first_column("Library")) == needed
