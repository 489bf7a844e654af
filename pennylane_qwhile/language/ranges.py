"""Interval arithmetic: the values that an expression, or a program's variables, can take."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import ceil, inf, isfinite, isnan

from .expressions import Const, Expr, Op, Param, Var, evaluate, is_real
from .functions import FUNCTIONS
from .program import Assign, Block, Choose, If, Measure, Program, Statement, While, walk, written

Interval = tuple[float, float]
_ANY, _TRUTH = (-inf, inf), (0.0, 1.0)


def interval(expr: Expr, known: Mapping[Var, Interval], values: Sequence[float] = ()) -> Interval:
    """An interval that holds every value of `expr` while its variables stay in theirs."""
    match expr:
        case Const(value):
            return value, value
        case Var():
            return known.get(expr, _ANY)
        case Param(index) if values:
            return values[index], values[index]
        case Op("%", (dividend, divisor)):
            return _remainder(
                interval(dividend, known, values), interval(divisor, known, values), expr
            )
        case Op("dot"):  # of many weights, whose ranges would take long and tell little
            return _ANY
        case Op(name, args):
            return _applied(name, [interval(x, known, values) for x in args])
    return _ANY


def _applied(name: str, args: list[Interval]) -> Interval:
    if all(low == high for low, high in args):
        return _hull(_at(name, *(low for low, _ in args)))
    if FUNCTIONS[name].result == "truth":
        return _truth(name, args)
    match name, args:
        case "neg", [(low, high)]:
            return -high, -low
        case "if", [test, then, otherwise]:
            decided = _as_truth(test)
            return _hull(*then, *otherwise) if decided == _TRUTH else args[1 if decided[0] else 2]
        case "+", [(a, b), (c, d)]:
            return _hull(a + c, b + d)
        case "-", [(a, b), (c, d)]:
            return _hull(a - d, b - c)
        case "min", [(a, b), (c, d)]:
            return min(a, c), min(b, d)
        case "max", [(a, b), (c, d)]:
            return max(a, c), max(b, d)
        case "abs", [(low, high)]:
            return max(low, -high, 0), max(-low, high)
        case "lookup", [(low, high), *entries]:
            first, last = (int(min(max(x, 0), len(entries) - 1)) for x in (low, high))
            return _hull(*(x for entry in entries[first : last + 1] for x in entry))
        case "**", [(lowest, _), _] if lowest >= 0:
            return _corners(name, args)
        case "//", [_, (c, d)] if c > 0 or d < 0:
            return _quotient_rounded_down(args)
        case "bitand", _ if any(low >= 0 for low, _ in args):
            return 0, min(high for low, high in args if low >= 0)
        case "bitor" | "bitxor", [(a, b), (c, d)] if min(a, c) >= 0:
            return 0, inf if max(b, d) == inf else 2 ** int(max(b, d)).bit_length() - 1
        case "*", [left, right]:
            return _hull(*(x * y if x and y else 0 for x in left for y in right))
        case "/", [left, (c, d)] if c > 0 or d < 0:
            return _applied("*", [left, (1 / d, 1 / c)])
    return _corners(name, args) if FUNCTIONS[name].monotone else FUNCTIONS[name].limits


def _at(name: str, *point: float) -> float:
    return float(evaluate(Op(name, tuple(map(Const, point)))))


def _corners(name: str, args: list[Interval]) -> Interval:
    """The range of a function that is monotone in each operand."""
    return _hull(*(_at(name, *corner) for corner in product(*args)))


def _quotient_rounded_down(args: list[Interval]) -> Interval:
    """NumPy's `//` gives NaN for infinity, and can be 1 below the floor of a rounded quotient."""
    rounded = _applied("floor", [_applied("/", args)])
    finite = (corner for corner in product(*args) if all(map(isfinite, corner)))
    exact = [x // y for x, y in finite]
    return _hull(*exact) if len(exact) == 4 else _hull(*rounded, *exact)


def _remainder(dividend: Interval, divisor: Interval, expr: Expr) -> Interval:
    if divisor[0] <= 0:
        return _ANY
    largest = divisor[1] if is_real(expr) else divisor[1] - 1
    return 0, min(dividend[1], largest) if dividend[0] >= 0 else largest


def _hull(*points: float) -> Interval:
    return _ANY if any(map(isnan, points)) else (min(points), max(points))


def _as_truth(bounds: Interval) -> Interval:
    low, high = bounds
    return float(low > 0 or high < 0), float(low != 0 or high != 0)


def _truth(name: str, args: list[Interval]) -> Interval:
    if name in ("not", "and", "or", "xor"):
        truths = [_as_truth(x) for x in args]
        cases = product(*truths)
        return _hull(*(float(FUNCTIONS[name](*case)) for case in cases))
    low, high = _applied("-", args)
    signs = [low, high, 0] if low <= 0 <= high else [low, high]
    return _hull(*(float(FUNCTIONS[name](x, 0)) for x in signs))


def variable_ranges(
    program: Program, given: Mapping[Var, Interval] | None = None, values: Sequence[float] = ()
) -> dict[Var, Interval]:
    """An interval for each variable that holds at every point of every run, or that is `given`."""
    writers = list(_writers(program.body, ()))
    start = dict.fromkeys(program.variables, (0.0, 0.0)) | dict(given or {})

    def step(known: Mapping[Var, Interval]) -> dict[Var, Interval]:
        result = dict(start)
        for statement, caps in writers:
            var = written(statement)
            assert var is not None
            low, high = known[var]
            for cap in caps:
                most = interval(cap.args[1], known, values)[1]
                is_strict = cap.name == "<" and not var.real and abs(most) < inf
                high = min(high, ceil(most) - 1 if is_strict else most)
            inner = {**known, var: (min(low, high), high)} if caps else known
            result[var] = _hull(*result[var], *_written_range(statement, inner, values))
        return result

    # An end that keeps moving jumps to infinity; the last steps win back what saturates.
    known, patience = step(start), 4
    while True:
        new = {var: _hull(*known[var], *bounds) for var, bounds in step(known).items()}
        if new == known:
            return step(step(known))
        patience -= 1
        known = new if patience > 0 else {var: _widened(known[var], new[var]) for var in new}


def _writers(block: Block, tests: tuple[Op, ...]) -> Iterator[tuple[Statement, list[Op]]]:
    """Each statement that sets a variable, with the tests `variable < cap` that hold before it."""
    for s in block:
        changed = {written(x) for x in walk([s])} if tests else set()
        if (var := written(s)) is not None:
            yield s, [x for x in tests if x.args[0] == var]
        elif isinstance(s, If):
            yield from _writers(s.then, (*tests, *_caps(s.condition)))
            yield from _writers(s.otherwise, tests)
        elif isinstance(s, While):
            yield from _writers(s.guard, ())
            yield from _writers(s.body, tuple(_caps(s.condition)))
        tests = tuple(x for x in tests if x.args[0] not in changed)


def _caps(condition: Expr) -> Iterator[Op]:
    match condition:
        case Op("and", (a, b)):
            yield from (*_caps(a), *_caps(b))
        case Op("<" | "<=", (Var(), _)):
            yield condition
        case Op(">" | ">=" as name, (cap, Var() as var)):
            yield Op(name.replace(">", "<"), (var, cap))


def _widened(old: Interval, new: Interval) -> Interval:
    return -inf if new[0] < old[0] else old[0], inf if new[1] > old[1] else old[1]


def _written_range(
    statement: Statement, known: Mapping[Var, Interval], values: Sequence[float]
) -> Interval:
    if isinstance(statement, Measure):
        return 0, statement.outcomes - 1
    if isinstance(statement, Choose):
        return 0, len(statement.probabilities) - 1
    assert isinstance(statement, Assign)
    return interval(statement.value, known, values)
