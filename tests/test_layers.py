"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

import pennylane_qwhile

PACKAGE = Path(pennylane_qwhile.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
ORDER = re.findall(r"\w+", " ".join(re.findall(r"^\| ((?:`\w+`,? )+)\|", PAGE, re.M)))


def imports(nodes=ast.walk):
    """Pairs of a top-level module, and the name that one of its files imports."""
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in nodes(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                level, module = getattr(node, "level", 0), getattr(node, "module", None)
                if level in (0, len(parts)):
                    names = [module] if module else [alias.name for alias in node.names]
                    yield from ((parts[0], name.split(".")[0]) for name in names)


def test_no_module_imports_a_later_one():
    pairs = {(user, used) for user, used in imports() if used in ORDER}
    assert ("devices", "engines") in pairs
    assert not {(user, used) for user, used in pairs if ORDER.index(used) > ORDER.index(user)}


def test_the_core_leaves_pennylane_to_gate_synthesis_which_imports_it_late():
    core = set(ORDER[: ORDER.index("frontend")])
    users = {user for user, used in imports() if used == "pennylane"}
    assert "frontend" in users and users & core == {"compiler"}
    assert ("compiler", "pennylane") not in set(imports(ast.iter_child_nodes))
