"""Arrays of traced expressions: NumPy arrays of objects, with one `Traced` for each element.

The language has only scalars. So NumPy itself does the broadcasting and the indexing as a circuit
is recorded, and a rule for scalars is applied to each element. Only a product of matrices and
vectors gets a function of its own, "dot", which the walker computes in one instruction.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count, product
from math import prod
from typing import TypeAlias

import numpy as np

from ...language import Const, Op, is_real, op
from ..refusals import unsupported_call
from .expressions import Check, Traced, apply, shared
from .overflow import integer

Elements: TypeAlias = np.ndarray  # of `Traced`
Index: TypeAlias = tuple[object, ...]  # what NumPy takes in brackets, or a `Traced` for an integer

_LONG_SUM = 4  # from so many products on, their sum is a "dot"


def holding(x: object) -> Elements:
    """An array as it is, and a single object as an array without axes."""
    if isinstance(x, np.ndarray):
        return x
    array = np.empty((), object)
    array[()] = x
    return array


def elementwise(
    rule: Callable[..., object], args: Sequence[object], options: Mapping[str, object]
) -> Elements | tuple[Elements, ...]:
    """The rule for each element. An argument is an array, an expression, None or a list of them."""

    def shapes(x: object) -> Iterator[tuple[int, ...]]:
        if isinstance(x, list):
            yield from (shape for part in x for shape in shapes(part))
        elif isinstance(x, np.ndarray):
            yield x.shape

    def spread(x: object) -> Iterator[object]:
        """The argument for each element in turn."""
        if isinstance(x, list):
            return map(list, zip(*map(spread, x), strict=True))
        return iter(np.broadcast_to(holding(x), shape).flat)

    shape = np.broadcast_shapes(*shapes([*args, *options.values()]))
    rows = zip(*map(spread, [*args, *options.values()]), strict=True)
    results = [
        rule(*x[: len(args)], **dict(zip(options, x[len(args) :], strict=True))) for x in rows
    ]
    if results and isinstance(results[0], tuple):
        return tuple(_shaped(part, shape) for part in zip(*results, strict=True))
    return _shaped(results, shape)


def _shaped(items: Sequence[object], shape: tuple[int, ...]) -> Elements:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _balanced(combine: Callable[[Traced, Traced], Traced], items: Sequence[Traced]) -> Traced:
    """The items combined as a balanced tree, which stays clear of Python's recursion limit."""
    half = len(items) // 2
    if not half:
        return items[0]
    return combine(_balanced(combine, items[:half]), _balanced(combine, items[half:]))


def reduction(
    name: str, x: Elements, axis: int | tuple[int, ...] | None = None, keepdims: bool = False
) -> Elements:
    """The function of this name, such as "+" or "max", over some axes or over all."""
    axis = axis if x.ndim or axis not in (0, -1) else None  # as NumPy allows for a scalar
    axes = np.lib.array_utils.normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    if not x.size:
        raise unsupported_call("A sum or an extreme of an empty array", "Leave it out.")
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, prod(x.shape[k] for k in axes))
    shape = np.zeros(x.shape).sum(axes, keepdims=keepdims).shape
    results = [_balanced(partial(apply, name), row.tolist()) for row in rows]
    if name in ("+", "*"):  # NumPy counts even a single truth value as an integer
        results = [y.typed("int") if y.kind == "bool" else y for y in results]
    return _shaped(results, shape)


def matmul(a: Elements, b: Elements) -> Elements:
    """`a @ b`."""
    shape = (np.zeros(a.shape) @ np.zeros(b.shape)).shape  # with NumPy's errors
    if not (a.size and b.size):
        raise unsupported_call("A product of empty arrays", "Leave it out.")
    if all(x.kind == "bool" for x in (*a.flat, *b.flat)):
        raise unsupported_call("A product of two arrays of truth values", "Use `.astype(int)`.")
    is_long = a.shape[-1] >= _LONG_SUM and any(x.kind == "float" for x in (*a.flat, *b.flat))
    if is_long:  # each element is read many times, and so is computed once
        a, b = (_shaped(list(map(shared, x.flat)), x.shape) for x in (a, b))
    rows, columns = np.atleast_2d(a), b[None] if b.ndim == 1 else b.swapaxes(-1, -2)
    rows, columns = np.broadcast_arrays(rows[..., :, None, :], columns[..., None, :, :])
    pairs = zip(*(x.reshape(-1, a.shape[-1]).tolist() for x in (rows, columns)), strict=True)
    return _shaped([(_dot if is_long else _sum_of_products)(*pair) for pair in pairs], shape)


def _dot(row: Sequence[Traced], column: Sequence[Traced]) -> Traced:
    factors = [*row, *column]
    checks = tuple(dict.fromkeys(check for x in factors for check in x.checks))
    return shared(Traced(Op("dot", tuple(x.expr for x in factors)), "float", checks))


def _sum_of_products(row: Sequence[Traced], column: Sequence[Traced]) -> Traced:
    return _balanced(partial(apply, "+"), list(map(partial(apply, "*"), row, column)))


def candidates(shape: tuple[int, ...], index: Index, name: str) -> tuple[Traced, list[np.ndarray]]:
    """The flat positions that an index may pick, and the expression for the one that it does.

    `name` says in errors whose index it is.
    """
    positions = np.arange(prod(shape)).reshape(shape)
    measured = [k for k, x in enumerate(index) if isinstance(x, Traced)]

    def picked(values: Mapping[int, int]) -> np.ndarray:
        at = tuple(values.get(k, 0) if k in measured else x for k, x in enumerate(index))
        return np.asarray(positions[at])  # type: ignore[index]

    def length(place: int) -> int:
        picked({})  # an error in the rest of the index is NumPy's
        for size in count(1):
            try:
                picked({place: size})
            except IndexError:
                break
        return size

    choice, sizes = Traced.of(0), list(map(length, measured))
    for place, size in zip(measured, sizes, strict=True):
        checked = _in_range(Traced.of(index[place]), size, name)  # type: ignore[arg-type]
        choice = apply("+", apply("*", choice, size), checked)
    each = product(*map(range, sizes))
    return choice, [picked(dict(zip(measured, values, strict=True))) for values in each]


def _in_range(given: Traced, size: int, name: str) -> Traced:
    index = integer(given, f"An index of {name}", "Round it with `// 1`.")
    outside = op("or", op("<", index.expr, 0), op(">=", index.expr, size))
    message = f"An index of {name} is out of range: it must lie between 0 and {size - 1}."
    if outside == Const(1):
        raise IndexError(message)
    return index.checked([Check(outside, message)])


def taken(x: Elements, index: Index, name: str) -> Elements:
    """`x[index]`."""
    choice, choices = candidates(x.shape, index, name)
    options = [holding(x.flat[positions]) for positions in choices]
    if not any(isinstance(part, Traced) for part in index):
        return options[0]
    return holding(elementwise(partial(apply, "lookup"), [choice, *options], {}))


def replaced(old: Elements, index: Index, new: Elements, name: str) -> dict[int, Traced]:
    """By flat position, the elements that `old[index] = new` may change."""
    if not (old.shape or new.shape or index):
        return {0: new.item()}
    choice, choices = candidates(old.shape, index, name)
    try:
        new = np.broadcast_to(new, choices[0].shape)
    except ValueError:
        raise ValueError(
            f"A value of the shape {new.shape} can't be stored in {name}, where the shape is "
            f"{choices[0].shape}. A variable keeps the shape that it starts with."
        ) from None
    if not any(isinstance(x, Traced) for x in index):
        return dict(zip(choices[0].flat, new.flat, strict=True))
    values = dict(enumerate(old.flat))
    for number, positions in enumerate(choices):
        for k, x in zip(positions.flat, new.flat, strict=True):
            values[k] = apply("if", apply("==", choice, number), x, values[k])
    return {k: values[k] for k in np.unique(choices)}


def of_one_type(x: Elements) -> Elements:
    """The elements, all with the widest type among them."""
    kinds = {element.kind for element in x.flat}
    if len(kinds) < 2 or "imaginary" in kinds:
        return x
    widest = "float" if "float" in kinds else "int"
    return _shaped([element.typed(widest) for element in x.flat], x.shape)


def holds_reals(x: Elements) -> bool:
    """Whether a variable for these elements must be real."""
    return any(is_real(element.expr) for element in x.flat)
