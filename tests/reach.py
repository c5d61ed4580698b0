"""The text that a test depends on: its own, and that of every helper and fixture that it reaches."""

import ast
import re
from functools import cache
from pathlib import Path

TESTS = Path(__file__).parent


def reached_text(path, names):
    """Starts from these top-level names of a test file. Only what is under `tests/` is followed."""
    conftests = [folder / "conftest.py" for folder in path.parents if TESTS in folder.parents]
    waiting, seen, texts = [(file, name) for file in (path, *conftests) for name in names], set(), []
    while waiting:
        file, name = place = waiting.pop()
        if place in seen:
            continue
        seen.add(place)
        defined, imported = _top_level(file)
        waiting += imported.get(name, [])
        if name in defined:
            texts.append(defined[name][0])
            waiting += [(file, word) for word in defined[name][1]]
    return "\n".join(texts)


@cache
def _top_level(file):
    """For each name, its text and the names used there; and for each import from `tests`, where it leads."""
    if not file.is_file():
        return {}, {}
    source, defined, imported = file.read_text(encoding="utf-8"), {}, {}
    lines = source.split("\n")
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and re.match(r"tests\b", node.module or ""):
            module = TESTS.parent.joinpath(*node.module.split("."))
            for alias in node.names:
                whole = module / f"{alias.name}.py"
                places = [(whole, name) for name in _top_level(whole)[0]]
                imported[alias.asname or alias.name] = places or [(module.with_suffix(".py"), alias.name)]
            continue
        first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        text, parts = "\n".join(lines[first - 1 : node.end_lineno]), list(ast.walk(node))
        words = {part.id for part in parts if isinstance(part, ast.Name)}
        words |= {part.arg for part in parts if isinstance(part, ast.arg)}
        stored = (part.id for part in parts if isinstance(part, ast.Name) and type(part.ctx) is ast.Store)
        for name in [node.name] if hasattr(node, "name") else stored:
            defined[name] = text, words
    return defined, imported
