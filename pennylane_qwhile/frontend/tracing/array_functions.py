"""NumPy's functions other than ufuncs, on traced expressions.

A function is in one of four lists, or it is refused. `RULES` compute a new expression for each
element. `OF_ARRAYS` combine the elements. `OF_THE_TYPE` look only at the shape and the type.
`BY_ELEMENTS` move elements about, or add and multiply them, so NumPy's own code is right for an
array of objects that holds the values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import pi

import numpy as np
from numpy.typing import DTypeLike

from ...language import Const, is_real
from ..compat.stack import user_line
from ..refusals import unsupported_call
from .elements import Elements, elementwise, holding, matmul, reduction
from .expressions import Traced, apply
from .overflow import within
from .ufuncs import UFUNCS, Extra, isfinite, isnan, rint, trunc, where

Number = Traced | float


def _clip(
    a: Traced,
    a_min: Number | None = None,
    a_max: Number | None = None,
    *,
    min: Number | None = None,
    max: Number | None = None,
) -> Traced:
    for name, bound in (("max", a_min), ("max", min), ("min", a_max), ("min", max)):
        if bound is not None:
            a = apply(name, a, bound)
    return a


def rounded(a: Traced, decimals: Number = 0) -> Traced:
    """`np.round`, which takes a half to the even neighbour."""
    match Traced.of(decimals).expr:
        case Const(int() as digits) if digits >= 0:
            if not is_real(a.expr):
                return a
            scaled = rint(apply("*", a, 10**digits))
            return apply("/", scaled, 10**digits) if digits else scaled
        case Const(int() as digits):
            return apply("*", rint(apply("/", a, 10**-digits)), 10**-digits).typed(a.kind)
    raise unsupported_call("The `decimals` of np.round", "It must be a plain integer.")


def _isclose(
    a: Traced, b: Traced, rtol: Number = 1e-5, atol: Number = 1e-8, equal_nan: Number = False
) -> Traced:
    tolerance = apply("+", atol, apply("*", rtol, apply("abs", b)))
    close = apply("<=", apply("abs", apply("-", a, b)), tolerance)
    if not is_real(b.expr) or isinstance(b.expr, Const):  # so it is finite
        return close
    close = apply("or", apply("and", close, isfinite(b)), apply("==", a, b))
    return where(Traced.of(equal_nan), apply("or", close, apply("and", isnan(a), isnan(b))), close)


def _select(
    condlist: Sequence[Traced], choicelist: Sequence[Traced], default: Number = 0
) -> Traced:
    result = Traced.of(default)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


def _sinc(x: Traced) -> Traced:
    angle = apply("*", x, pi)
    return where(apply("==", x, 0), 1.0, apply("/", apply("sin", angle), angle))


def _is_true(a: Traced) -> Traced:
    return a if a.kind == "bool" else apply("!=", a, 0)


def _real(val: Traced) -> Traced:
    return Traced.of(0.0) if val.kind == "imaginary" else val


def _imag(val: Traced) -> Traced:
    return val.typed("float") if val.kind == "imaginary" else Traced.of(0).typed(val.kind)


def converted(x: Traced, dtype: DTypeLike) -> Traced:
    """`astype`. Every real type keeps all digits, and an integer that would wrap is an error."""
    target = np.dtype(dtype)
    if target.kind == "b":
        return _is_true(x)
    if target.kind in "fc":
        return x.typed("float")
    if target.kind == "O":
        return x
    if target.kind not in "iu":
        raise unsupported_call(f"astype({target})", "It converts to bool, int and float.")
    whole = trunc(x).typed("int")
    if target == np.int64:
        return whole
    low, high = np.iinfo(target.name).min, np.iinfo(target.name).max
    return within(whole, low, high, f"The value at {user_line()} does not fit into {target}.")


RULES: dict[Callable[..., object], Callable[..., Traced]] = {
    np.where: where,
    np.select: _select,
    np.clip: _clip,
    np.round: rounded,
    np.around: rounded,
    np.fix: lambda x: trunc(x),
    np.isclose: _isclose,
    np.sinc: _sinc,
    np.real: _real,
    np.imag: _imag,
}
EXTRAS: dict[Callable[..., object], Extra] = {
    np.real: "imaginary",
    np.imag: "imaginary",
    np.clip: "None",
    np.select: "lists",
}


def _of_truth_values(name: str) -> Callable[..., Elements]:
    def reduced(x: Elements, axis: int | None = None, *, keepdims: bool = False) -> Elements:
        return reduction(name, holding(elementwise(_is_true, [x], {})), axis, keepdims)

    return reduced


def _reduction(name: str) -> Callable[..., Elements]:
    return lambda x, axis=None, *, keepdims=False: reduction(name, x, axis, keepdims)


def _mean(x: Elements, axis: int | None = None, *, keepdims: bool = False) -> Elements:
    total = reduction("+", x, axis, keepdims)
    return holding(elementwise(partial(apply, "/"), [total, Traced.of(x.size // total.size)], {}))


def _dot(a: Elements, b: Elements) -> Elements:
    if not (a.ndim and b.ndim):
        return holding(elementwise(UFUNCS[np.multiply], [a, b], {}))
    if b.ndim > 2:
        raise unsupported_call("np.dot of an array with three axes", "Use `@`.")
    return matmul(a, b)


def _allclose(a: Elements, b: Elements, rtol: float = 1e-5, atol: float = 1e-8) -> Elements:
    return reduction(
        "and", holding(elementwise(partial(_isclose, rtol=rtol, atol=atol), [a, b], {}))
    )


def _array_equal(a: Elements, b: Elements) -> Elements:
    if a.shape != b.shape:
        return holding(Traced.of(False))
    return reduction("and", holding(elementwise(partial(apply, "=="), [a, b], {})))


# Each takes so many arrays first. Its other arguments are plain numbers, such as an axis.
OF_ARRAYS: dict[Callable[..., object], tuple[int, Callable[..., Elements]]] = {
    np.sum: (1, _reduction("+")),
    np.prod: (1, _reduction("*")),
    np.mean: (1, _mean),
    **dict.fromkeys((np.min, np.amin), (1, _reduction("min"))),
    **dict.fromkeys((np.max, np.amax), (1, _reduction("max"))),
    np.any: (1, _of_truth_values("or")),
    np.all: (1, _of_truth_values("and")),
    np.matmul: (2, matmul),
    np.dot: (2, _dot),
    np.allclose: (2, _allclose),
    np.array_equal: (2, _array_equal),
}

OF_THE_TYPE = {
    *(np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj, np.isrealobj),
    *(np.zeros_like, np.ones_like),
}

BY_ELEMENTS = {
    *(np.copy, np.reshape, np.ravel, np.squeeze, np.expand_dims, np.transpose, np.moveaxis),
    *(np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_to, np.broadcast_arrays),
    *(np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.concatenate, np.append),
    *(np.tile, np.repeat, np.flip, np.roll, np.take),
    *(np.split, np.swapaxes, np.diag, np.diagonal, np.trace, np.diff, np.cumsum, np.cumprod),
    *(np.vdot, np.inner, np.outer, np.kron, np.tensordot, np.polyval),
}
