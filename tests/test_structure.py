"""Rules on names, which import-linter does not check."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

import hmmtorch as ht

ROOT = Path(ht.__file__).parent
NODES = [
    (path.relative_to(ROOT).parts[0], node)
    for path in ROOT.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
]


def test_a_name_with_an_underscore_stays_in_its_package():
    defined, used = defaultdict(set), defaultdict(set)
    for package, node in NODES:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined[node.name].add(package)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined[node.id].add(package)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if own else used)[node.attr].add(package)
        elif isinstance(node, ast.alias):
            used[node.name].add(package)
    foreign = {"_base", "_fields", "_make", "_replace"}  # Of a tensor, and of a named tuple.
    foreign |= {"_cache", "_parameters"}  # Of numba's dispatcher, and of a module.
    private = {x for x in defined if x[0] == "_" and x[:2] != "__"} - foreign
    assert {x: used[x] - defined[x] for x in private if used[x] - defined[x]} == {}


def test_no_two_classes_share_a_name():
    counts = Counter(x.name for _, x in NODES if isinstance(x, ast.ClassDef))
    assert [name for name, n in counts.items() if n > 1] == []


def test_type_checkers_see_the_public_names():
    imports = (x for package, x in NODES if package == "__init__.py" and isinstance(x, ast.alias))
    assert {x.asname for x in imports if x.asname} == set(ht.__all__)
