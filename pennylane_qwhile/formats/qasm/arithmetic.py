"""OpenQASM's classical types and operators, in terms of the language's expressions.

Integers follow C99, as the specification does: `/` rounds towards zero, `%` has the dividend's
sign, and a value is wrapped to the width of the variable that receives it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...language import Const, Expr, Op, Var, editing, is_real, op
from ..source import Mistake

EXACT_BITS = 53  # of the doubles in which engines keep integers
_COUNT_BITS, _COUNT_STEP = 32, 16  # so wide a count overflows only after 10**8 such steps
_BITWISE = {"&": "and", "|": "or", "^": "xor"}


class Type(NamedTuple):
    """`kind` is "bit", "bool", "int", "uint", "float" or "angle"."""

    kind: str
    width: int | None = None

    @property
    def real(self) -> bool:
        """Whether values of this type are not integers."""
        return self.kind in ("float", "angle")


BOOL, INT, FLOAT = Type("bool", 1), Type("int"), Type("float")


@dataclass(frozen=True)
class Value:
    """A typed expression. Where its bits are at hand, `bits` has them, lowest first."""

    expr: Expr
    type: Type
    bits: tuple[Expr, ...] | None = None

    @property
    def natural(self) -> bool:
        """Whether it is certainly an integer that is not negative."""
        if isinstance(self.expr, Const) and not self.type.real:
            return self.expr.value >= 0
        return self.type.kind in ("bit", "bool", "uint")

    @property
    def magnitude(self) -> int:
        """The number of bits that its absolute value may need."""
        if isinstance(self.expr, Const):
            return int(abs(self.expr.value)).bit_length()
        return self.type.width or _COUNT_BITS


def packed(bits: Sequence[Expr]) -> Expr:
    """The integer with these bits, lowest first."""
    if len(bits) > EXACT_BITS:
        raise Mistake(f"a register of more than {EXACT_BITS} bits can only be used bit by bit.")
    return editing.packed(bits)


def register(bits: Sequence[Expr], kind: str = "bit") -> Value:
    """The value with these bits, lowest first."""
    return Value(packed(bits), Type(kind, len(bits)), tuple(bits))


def bits_of(value: Value, width: int) -> tuple[Expr, ...]:
    """The lowest bits of an integer, in two's complement."""
    if value.type.real:
        raise Mistake("a real number has no bits.")
    if width > EXACT_BITS:
        raise Mistake(f"operations on more than {EXACT_BITS} bits at once are not supported.")
    known = (value.expr,) if value.type == BOOL else value.bits
    if known is not None:
        return (*known, *[Const(0)] * width)[:width]
    return tuple(op("%", op("floor", value.expr / 2**k), 2) for k in range(width))


def truth(value: Value) -> Expr:
    """1 where the value is not 0."""
    is_bit = value.type.width == 1 and value.natural
    return value.expr if is_bit else op("!=", value.expr, 0)


def converted(value: Value, to: Type) -> Value:
    """The value as a variable of this type holds it. A wide `uint` is the caller's to check."""
    if to.kind == "bool":
        return Value(truth(value), BOOL)
    if to.real:
        return Value(_as_real(value.expr, to), FLOAT)
    if to.kind == "bit":
        return register(bits_of(value, to.width or 1))
    if value.type.real:
        value = Value(_towards_zero(value.expr), Type("int", EXACT_BITS))
    if to.width is None or to.width > EXACT_BITS or _fits(value, to):
        return Value(value.expr, to, value.bits)
    offset = 2 ** (to.width - 1) if to.kind == "int" else 0
    return Value(op("%", value.expr + offset, 2**to.width) - offset, to)


def _as_real(expr: Expr, to: Type) -> Expr:
    if not isinstance(expr, Const):
        return expr
    if to.kind == "float":
        return Const(float(expr.value))
    if to.width is None or to.width > EXACT_BITS:
        return Const(expr.value % math.tau)
    steps = 2**to.width
    return Const(round(expr.value % math.tau / math.tau * steps) % steps * math.tau / steps)


def _fits(value: Value, to: Type) -> bool:
    assert to.width is not None
    signed = to.kind == "int"
    match value.expr:
        case Op("+" | "-" as sign, (Var(), Const(step))) if to.width >= _COUNT_BITS:
            # Left unwrapped, a count keeps the form that the exact engine solves.
            own = value.type.width == to.width + 1 and 0 <= step <= _COUNT_STEP
            if own and (signed or (sign == "+" and value.natural)):
                return True
    if value.natural:
        return value.magnitude <= to.width - signed
    return signed and value.type.width is not None and value.type.width <= to.width


def _towards_zero(x: Expr) -> Expr:
    if not is_real(x):
        return x
    return op("if", op("<", x, 0), -op("floor", -x), op("floor", x))


def unary(sign: str, x: Value) -> Value:
    """`-x`, `!x` or `~x`."""
    if sign == "!":
        return Value(op("not", x.expr), BOOL)
    if sign == "~":
        return register([op("not", bit) for bit in bits_of(x, _width(sign, x))], "uint")
    return Value(-x.expr, FLOAT if x.type.real else Type("int", x.magnitude + 1))


def binary(sign: str, a: Value, b: Value) -> Value:
    """Any binary operator but `&&` and `||`."""
    if sign in ("==", "!=", "<", "<=", ">", ">="):
        return Value(op(sign, a.expr, b.expr), BOOL)
    if sign in _BITWISE:
        width = max(_width(sign, x) for x in (a, b))
        pairs = zip(bits_of(a, width), bits_of(b, width), strict=True)
        return register([op(_BITWISE[sign], *pair) for pair in pairs], "uint")
    if sign in ("<<", ">>"):
        return _shifted(sign, a, b)
    if a.type.real or b.type.real:
        whole = b.expr * _towards_zero(a.expr / b.expr) if sign == "%" else None
        return Value(op(sign, a.expr, b.expr) if whole is None else a.expr - whole, FLOAT)
    result = _integer(sign, a, b)
    if isinstance(result.expr, Const) and abs(result.expr.value) > 2**EXACT_BITS:
        raise Mistake(f"integers are exact only up to 2**{EXACT_BITS}.")
    return result


def _integer(sign: str, a: Value, b: Value) -> Value:
    """The result's width is what it may need; only storing or casting it wraps it."""
    natural = a.natural and b.natural and sign != "-"
    if sign in ("/", "%"):
        ratio = a.expr / b.expr
        quotient = op("floor", ratio) if natural else _towards_zero(ratio)
        rest = op("%", a.expr, b.expr) if natural else a.expr - b.expr * quotient
        expr, width = quotient if sign == "/" else rest, a.magnitude + (not natural)
    elif sign == "**":
        expr, width = _towards_zero(op("**", a.expr, b.expr)), 2 * EXACT_BITS
    elif sign == "*":
        expr, width = a.expr * b.expr, a.magnitude + b.magnitude + (not natural)
    else:
        mixed = a.natural != b.natural and not isinstance(b.expr, Const)
        expr, width = op(sign, a.expr, b.expr), max(a.magnitude, b.magnitude) + 1 + mixed
    return Value(expr, Type("uint" if natural else "int", max(width, 1)))


def _width(sign: str, x: Value) -> int:
    if not x.natural or not (x.type.width or isinstance(x.expr, Const)):
        raise Mistake(f"`{sign}` needs bits, or a `uint` with a width.")
    return x.type.width or max(x.magnitude, 1)


def _shifted(sign: str, a: Value, b: Value) -> Value:
    if not (isinstance(b.expr, Const) and b.natural):
        raise Mistake(f"`{sign}` needs a constant number of places, 0 or more.")
    places = min(int(b.expr.value), 2 * EXACT_BITS)
    if a.type.kind == "int":
        scale = Value(Const(2**places), INT)
        return (
            binary("*", a, scale) if sign == "<<" else Value(op("floor", a.expr / 2**places), INT)
        )
    bits, zeros = bits_of(a, _width(sign, a)), (Const(0),) * places
    moved = (*zeros, *bits) if sign == "<<" else (*bits, *zeros)[places:]
    return register(moved[: len(bits)], "uint")
