"""Questions about a function's syntax tree."""

import ast
from collections.abc import Iterable, Iterator

from .source import Definition, Unconvertible

_JUMPS = ast.Return, ast.Break, ast.Continue
_REFUSED: dict[type[ast.AST], str] = {
    ast.Yield: "`yield`",
    ast.YieldFrom: "`yield`",
    ast.AsyncFunctionDef: "`async`",
    ast.ClassDef: "a `class`",
    ast.TryStar: "`except*`",
}
_SEE_THE_FRAME = {"locals", "vars", "eval", "exec"}
# A call of one of these gives no array that it was given, nor a view of one.
_MAKE_A_NEW_ONE = frozenset(
    "array arange copy deepcopy empty empty_like eye full full_like len linspace list ones "  # noqa: SIM905
    "ones_like range zeros zeros_like".split()
)


def require_convertible(root: Definition) -> None:
    """Refuse what would change its meaning once blocks are functions, and jumps are flags."""
    for node in ast.walk(root):
        if culprit := _culprit(node):
            raise Unconvertible(
                f"it has {culprit} in line {getattr(node, 'lineno', root.lineno)}, which "
                "qw.autograph does not convert. Move that into a function of its own."
            )


def _culprit(node: ast.AST) -> str | None:
    match node:
        case ast.Match() if _jumps(node):
            return "a `match` with `return`, `break` or `continue`"
        case ast.Try() if (node.orelse or node.finalbody) and _jumps(node):
            return "a `try` with `return`, `break` or `continue`, and with `else` or `finally`"
        case ast.Attribute(attr=name) if name.startswith("__") and not name.endswith("__"):
            return f"the private name `{name}`"
        case ast.Call(ast.Name(name), args) if name in _SEE_THE_FRAME:
            return None if name == "vars" and args else f"`{name}`"
    return _REFUSED.get(type(node))


def _jumps(node: ast.AST) -> bool:
    return any(isinstance(x, _JUMPS) for x in in_scope([node]))


def in_scope(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """The nodes and their parts, but not those of inner functions, nor comprehensions' targets."""
    for node in nodes:
        yield node
        if isinstance(node, ast.comprehension):
            yield from in_scope([node.iter, *node.ifs])
        elif not isinstance(node, Definition):
            yield from in_scope(ast.iter_child_nodes(node))


def assigned_in(nodes: Iterable[ast.AST]) -> set[str]:
    """The names that they bind or delete."""
    names = set()
    for node in in_scope(nodes):
        match node:
            case (
                ast.Name(name, ast.Store() | ast.Del())
                | ast.FunctionDef(name)
                | ast.ExceptHandler(name=str(name))
                | ast.MatchAs(name=str(name))
                | ast.MatchStar(str(name))
                | ast.MatchMapping(rest=str(name))
            ):
                names.add(name)
            case ast.alias(name, asname):
                names.add(asname or name.partition(".")[0])
    return names


def declared(nodes: Iterable[ast.AST], kind: type[ast.Global | ast.Nonlocal]) -> set[str]:
    """The names in their `global` or `nonlocal` statements."""
    return {name for x in in_scope(nodes) if isinstance(x, kind) for name in x.names}


def parameters(function: Definition) -> set[str]:
    """The names of its arguments."""
    return {x.arg for x in ast.iter_child_nodes(function.args) if isinstance(x, ast.arg)}


def read_later(function: ast.FunctionDef) -> set[str]:
    """The names in its lambdas and generators, which can be read long after they are written."""
    lazy = (x for x in ast.walk(function) if isinstance(x, ast.Lambda | ast.GeneratorExp))
    return {x.id for node in lazy for x in ast.walk(node) if isinstance(x, ast.Name)}


def set_in_passing(nodes: Iterable[ast.AST]) -> set[str]:
    """The names that a `:=` sets where it may be skipped, and so may leave as they were."""
    skippable: list[ast.AST] = []
    for node in in_scope(nodes):
        match node:
            case ast.BoolOp(values=[_, *rest]) | ast.Compare(comparators=[_, *rest]):
                skippable += rest
            case ast.IfExp(_, then, otherwise):
                skippable += then, otherwise
    return assigned_in(skippable)


def only_sets_constants(block: Iterable[ast.stmt]) -> bool:
    """Whether it does nothing but set names to constants."""
    plain = ast.Assign, ast.Name, ast.Store, ast.Constant, ast.Pass
    return all(isinstance(x, plain) for x in in_scope(block))


def can_reach_its_end(function: ast.FunctionDef) -> bool:
    """False only where that is plain to see."""
    match function.body[-1]:
        case ast.Return() | ast.Raise():
            return False
        case ast.While(ast.Constant(True)) as loop:
            return _breaks(loop.body)
    return True


def _breaks(nodes: Iterable[ast.AST]) -> bool:
    """Whether a `break` among them leaves the loop that they are in."""
    return any(
        isinstance(x, ast.Break)
        or _breaks(x.orelse if isinstance(x, ast.While | ast.For) else ast.iter_child_nodes(x))
        for x in nodes
    )


def linked_names(function: ast.FunctionDef, name: str) -> set[str]:
    """The names that may share an array with this one, since one was made from the other."""
    found = set()
    for node in ast.walk(function):
        match node:
            case ast.Assign(targets, value):
                sides = [*targets, value]
            case ast.NamedExpr(target, value) | ast.For(target, value):
                sides = [target, value]
            case ast.Expr(ast.Call(ast.Attribute(receiver), args)):  # as in `rows.append(x)`
                sides = [receiver, ast.Tuple(args)]
            case _:
                continue
        each = list(map(_may_give, sides))
        if any(name in x for x in each):
            found |= {other for x in each if name not in x for other in x}
    return found


def _may_give(node: ast.AST) -> set[str]:
    """The names whose objects the expression's value may be, hold, or be a view of."""
    match node:
        case ast.Name(name):
            return {name}
        case ast.BinOp() | ast.UnaryOp() | ast.Compare():
            return set()
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if name in _MAKE_A_NEW_ONE:
            return set()
        case ast.Subscript(value):
            return _may_give(value)
    return {name for part in ast.iter_child_nodes(node) for name in _may_give(part)}
