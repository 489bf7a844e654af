"""All that converted code calls, under the name `ag__`."""

from collections.abc import Callable
from sys import exception

from numpy import s_ as index

from .calls import callee
from .carried import NoReturnValue as UndefinedReturnValue
from .conditions import and_, compared, if_expression, if_statement, not_, or_, truth
from .items import at, changed, item, with_changed_item, with_item
from .repetition import for_statement, while_statement

__all__ = [
    "UndefinedReturnValue",
    "and_",
    "assign",
    "assign_global",
    "at",
    "callee",
    "changed",
    "compared",
    "exception",
    "for_statement",
    "if_expression",
    "if_statement",
    "index",
    "item",
    "not_",
    "or_",
    "ret",
    "truth",
    "while_statement",
    "with_changed_item",
    "with_item",
]


def ret(value: object, _has_returned: object) -> object:
    """A function's result. Each of its ways ends in a `return`."""
    return value


def assign(reader: Callable[[], object], value: object) -> object:
    """`name := value`, where the reader is `lambda: name`."""
    [cell] = reader.__closure__ or ()
    cell.cell_contents = value
    return value


def assign_global(names: dict[str, object], name: str, value: object) -> object:
    """`name := value` for a global name."""
    names[name] = value
    return value
