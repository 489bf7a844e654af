"""Integer expressions as LLVM instructions."""

from collections.abc import Callable, Mapping
from itertools import count

from ...language import FUNCTIONS, Const, Expr, Op, Var, bisection, op

_COMPARISONS = {"==": "eq", "!=": "ne", "<": "slt", "<=": "sle", ">": "sgt", ">=": "sge"}
_HUGE = 2**60  # a product stops here, where the program's check for overflow still sees it


class Arithmetic:
    """Hands instructions to `emit`, and returns the operand that holds each result."""

    def __init__(self, slots: Mapping[Var, str], emit: Callable[[str], None]) -> None:
        self._slots, self._emit, self._numbers = slots, emit, count()

    def value(self, instruction: str) -> str:
        """The result of one instruction."""
        name = f"%.{next(self._numbers)}"
        self._emit(f"{name} = {instruction}")
        return name

    def truth(self, expr: Expr) -> str:
        """The expression as an `i1`."""
        match expr:
            case Const(value):
                return "true" if value else "false"
            case Op("not", (x,)):
                return self.value(f"xor i1 {self.truth(x)}, true")
            case Op("and" | "or" | "xor" as name, (a, b)):
                return self.value(f"{name} i1 {self.truth(a)}, {self.truth(b)}")
            case Op(name, (a, b)) if name in _COMPARISONS:
                return self._compare(_COMPARISONS[name], self.integer(a), self.integer(b))
        return self._compare("ne", self.integer(expr), "0")

    def integer(self, expr: Expr) -> str:
        """The expression as an `i64`."""
        match expr:
            case Const(value):
                return str(int(value))
            case Var():
                return self.value(f"load i64, ptr {self._slots[expr]}")
            case Op(name) if FUNCTIONS[name].result == "truth":
                return self.value(f"zext i1 {self.truth(expr)} to i64")
            case Op("if", (condition, a, b)):
                return self._select(self.truth(condition), self.integer(a), self.integer(b))
            case Op("floor", (Op("/", (x, Const(divisor))),)):
                whole = self.integer(x)
                multiple = self.value(f"sub i64 {whole}, {self._remainder(whole, int(divisor))}")
                return self.value(f"sdiv i64 {multiple}, {divisor}")
            case Op("floor", (x,)):
                return self.integer(x)
            case Op("%", (x, Const(divisor))):
                return self._remainder(self.integer(x), int(divisor))
            case Op("neg", (x,)):
                return self.integer(op("-", 0, x))
            case Op("lookup", (index, *entries)):
                return self.integer(bisection(index, entries))
        assert isinstance(expr, Op)
        first, *rest = map(self.integer, expr.args)
        if expr.name == "abs":
            return self._abs(first)
        if expr.name in ("min", "max"):
            return self._extreme("slt" if expr.name == "min" else "sgt", first, *rest)
        result = self.value(f"{FUNCTIONS[expr.name].llvm} i64 {first}, {rest[0]}")
        if expr.name != "*" or any(isinstance(x, Const) and abs(x.value) < 256 for x in expr.args):
            return result
        most = self.value(f"sdiv i64 {_HUGE}, {self._extreme('sgt', self._abs(first), '1')}")
        return self._select(self._compare("sgt", self._abs(rest[0]), most), str(_HUGE), result)

    def _compare(self, how: str, a: str, b: str) -> str:
        return self.value(f"icmp {how} i64 {a}, {b}")

    def _select(self, condition: str, a: str, b: str) -> str:
        return self.value(f"select i1 {condition}, i64 {a}, i64 {b}")

    def _extreme(self, how: str, a: str, b: str) -> str:
        return self._select(self._compare(how, a, b), a, b)

    def _abs(self, x: str) -> str:
        return self._extreme("sgt", x, self.value(f"sub i64 0, {x}"))

    def _remainder(self, x: str, divisor: int) -> str:
        """It is never negative, unlike LLVM's."""
        if divisor.bit_count() == 1:
            return self.value(f"and i64 {x}, {divisor - 1}")
        rest = self.value(f"srem i64 {x}, {divisor}")
        wrapped = self.value(f"add i64 {rest}, {divisor}")
        return self._select(self._compare("slt", rest, "0"), wrapped, rest)
