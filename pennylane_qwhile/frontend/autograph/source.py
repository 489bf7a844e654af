"""A function's syntax tree, with the line numbers of its file."""

import ast
import linecache
from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import lru_cache
from types import CodeType

Definition = ast.FunctionDef | ast.Lambda


class Unconvertible(Exception):
    """The message says why, and what to do. It can follow "but"."""


def definition_of(code: CodeType, module: Mapping[str, object]) -> Definition:
    """A copy of the definition that this code, with these globals, was compiled from."""
    text = "".join(linecache.getlines(code.co_filename, dict(module)))
    try:
        found = [x for x in _definitions(text) if _is_at(x, code)]
    except SyntaxError:
        found = []
    if not text:
        raise Unconvertible(
            "its source can't be found, as after `exec` or at a plain prompt. Define it in a file "
            "or a notebook, or write it with qw.while_loop and qw.switch."
        )
    is_imported = getattr(module.get("__spec__"), "origin", None) == code.co_filename
    # pytest compiles an `assert` in a way of its own.
    is_checked = is_imported and not any(isinstance(x, ast.Assert) for x in _nodes(found))
    if not found or (is_checked and code not in _compiled(text)):
        raise Unconvertible("its source is not what was imported. Import its module again.")
    return deepcopy(found[-1])  # of nested lambdas, the innermost


def _nodes(definitions: list[Definition]) -> Iterator[ast.AST]:
    return (node for x in definitions for node in ast.walk(x))


@lru_cache(maxsize=16)
def _definitions(text: str) -> list[Definition]:
    return [x for x in ast.walk(ast.parse(text)) if isinstance(x, Definition)]


@lru_cache(maxsize=16)
def _compiled(text: str) -> list[CodeType]:
    """The code of a module, and of all functions in it."""
    codes = [compile(text, "", "exec", dont_inherit=True)]
    for code in codes:
        codes += (x for x in code.co_consts if isinstance(x, CodeType))
    return codes


def _is_at(node: Definition, code: CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first = min([node.lineno, *(x.lineno for x in node.decorator_list)])
        return (node.name, first) == (code.co_name, code.co_firstlineno)
    if ("<lambda>", node.lineno) != (code.co_name, code.co_firstlineno):
        return False
    # One line can have several, so the code's own positions must lie in this one's body.
    body = node.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno or 0, body.end_col_offset or 0)
    return all(
        start <= (line or 0, column or 0) and (last_line or 0, last_column) <= end
        for line, last_line, column, last_column in code.co_positions()
        if last_column
    )
