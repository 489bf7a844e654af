"""What generated Q# needs around it: imports, and the few callables that `Std` lacks."""

import math
import re
from collections.abc import Sequence

IMPORTS = """\
import Std.Convert.*;
import Std.Math.*;"""


def _polynomial(x: str, coefficients: Sequence[float]) -> str:
    """Horner's form, written out, as a loop would cost several times the arithmetic."""
    first, *rest = coefficients
    return f"{first!r} + {x} * ({_polynomial(x, rest)})" if rest else repr(first)


# A helper comes before those that it calls. Adaptive QIR allows no early `return`, and qdk
# can't read back the QIR of a constant that is not finite.
_HELPERS = {
    "Power": """\
function Power(base : Double, exponent : Double) : Double {
    let size = AbsD(base);
    let whole = exponent % 1.0 == 0.0;
    mutable result = 1.0;
    if whole and AbsD(exponent) <= 64.0 {
        set result = WholePower(size, Truncate(exponent));
    } elif size != 1.0 {
        set result = Exponential(exponent * Logarithm(size));
    }
    if base < 0.0 and AbsD(exponent % 2.0) == 1.0 {
        set result = -result;
    } elif base < 0.0 and not whole and size - size == 0.0 and not (AbsD(exponent) > 1.79e308) {
        set result = (base - base) / (base - base);
    }
    result
}""",
    "Logarithm": f"""\
function Logarithm(x : Double) : Double {{
    if x > 0.0 and x - x == 0.0 {{
        mutable y = x;
        mutable halvings = 0.0;
        while y > 1.5 {{ set y *= 0.5; set halvings += 1.0; }}
        while y < 0.75 {{ set y *= 2.0; set halvings -= 1.0; }}
        let z = (y - 1.0) / (y + 1.0);
        let square = z * z;
        halvings * LogOf2() + z * ({_polynomial("square", [2 / k for k in range(1, 24, 2)])})
    }} elif x == 0.0 {{ -1.0 / (x * x) }} elif x > 0.0 {{ x }} else {{ (x - x) / (x - x) }}
}}""",
    "Exponential": f"""\
function Exponential(x : Double) : Double {{
    if AbsD(x) < 750.0 {{
        let doublings = Truncate(x / LogOf2());
        let r = x - IntAsDouble(doublings) * LogOf2();
        let series = {_polynomial("r", [1 / math.factorial(k) for k in range(18)])};
        series * WholePower(2.0, doublings)
    }} elif x < 0.0 {{ 0.0 }} else {{ x * 1.0e308 }}
}}""",
    "WholePower": """\
function WholePower(base : Double, exponent : Int) : Double {
    mutable result = 1.0;
    mutable square = exponent < 0 ? 1.0 / base | base;
    mutable rest = exponent;
    while rest != 0 {
        if rest % 2 != 0 { set result *= square; }
        set square *= square;
        set rest /= 2;
    }
    result
}""",
    "Modulo": """\
// The remainder with the divisor's sign, as in Python.
function Modulo(a : Double, b : Double) : Double {
    let rest = b == 0.0 ? b / b | a % b;
    rest != 0.0 and (rest < 0.0) != (b < 0.0) ? rest + b | rest
}""",
    "RoundDown": """\
function RoundDown(x : Double) : Double {
    let fraction = x % 1.0;
    fraction < 0.0 ? x - fraction - 1.0 | (fraction > 0.0 ? x - fraction | x)
}""",
    "Lesser": """\
// The minimum, or NaN if either is.
function Lesser(a : Double, b : Double) : Double {
    a <= b or a != a ? a | b
}""",
}


def with_library(*declarations: str) -> str:
    """The declarations, after the imports and before the helpers that they call."""
    used = _callables_in("\n".join(declarations))
    helpers = []
    for name, text in _HELPERS.items():
        if name in used:
            helpers.append(text)
            used |= _callables_in(text)
    return "\n\n".join([IMPORTS, *declarations, *helpers]) + "\n"


def _callables_in(source: str) -> set[str]:
    """The capitalised words of the code: every callable, type and functor that it names."""
    code = re.sub(r'"(?:\\.|[^"\\])*"|//.*', "", source)
    return set(re.findall(r"\b[A-Z]\w*", code))
