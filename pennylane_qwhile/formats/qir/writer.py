"""A compiled program as the text of an LLVM module, with one function."""

from collections.abc import Sequence
from itertools import count

from ...language import (
    Assign,
    Block,
    Discard,
    Gate,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    While,
    evaluate,
)
from ..interface import dense_matrix
from ..names import comment, identifiers
from .arithmetic import Arithmetic

_ADJOINTS = {"sdg": "s__adj", "tdg": "t__adj"}
_CLOSING = """\
attributes #0 = {{ "entry_point" "output_labeling_schema" "qir_profiles"="adaptive_profile" \
"required_num_qubits"="{qubits}" "required_num_results"="1" }}
attributes #1 = {{ "irreversible" }}

!llvm.module.flags = !{{!0, !1, !2, !3, !4, !5}}
!0 = !{{i32 1, !"qir_major_version", i32 2}}
!1 = !{{i32 7, !"qir_minor_version", i32 0}}
!2 = !{{i32 1, !"dynamic_qubit_management", i1 false}}
!3 = !{{i32 1, !"dynamic_result_management", i1 false}}
!4 = !{{i32 5, !"int_computations", !{{!"i64"}}}}
!5 = !{{i32 7, !"backwards_branching", i2 3}}
"""


def module(program: Program, notes: Sequence[str] = ()) -> str:
    """The QIR. It records the program's outputs as a tuple of integers, each under its name."""
    function = _Function(program)
    labels = identifiers([*(var.name for var in program.outputs), "outputs"], ())
    function.call("rt__initialize", "ptr null")
    function.block(program.body)
    function.jump("end")
    function.label("end")
    function.call("rt__tuple_record_output", f"i64 {len(labels) - 1}", f"ptr @{len(labels) - 1}")
    for k, var in enumerate(program.outputs):
        function.call("rt__int_record_output", f"i64 {function.math.integer(var)}", f"ptr @{k}")
    heading = dict.fromkeys([*notes, f"Outputs: {', '.join(labels[:-1])}."])
    sections = [
        [f";{line[2:]}" for note in heading for line in comment(note)],
        [
            f'@{k} = internal constant [{len(label) + 1} x i8] c"{label}\\00"'
            for k, label in enumerate(labels)
        ],
        ["define i64 @main() #0 {", *function.lines, "  ret i64 0", "}"],
        list(function.declarations),
        [_CLOSING.format(qubits=max(len(program.qubits), 1))],
    ]
    return "\n\n".join(map("\n".join, sections))


def _qubit(index: int) -> str:
    return f"ptr inttoptr (i64 {index} to ptr)" if index else "ptr null"


def _double(number: float) -> str:
    """LLVM needs the point, also before an exponent."""
    digits, e, exponent = repr(float(number)).partition("e")
    return f"double {digits}{'.0' * ('.' not in digits)}{e}{exponent}"


class _Function:
    def __init__(self, program: Program) -> None:
        self.lines, self.declarations, self._blocks = ["entry:"], dict[str, None](), count()
        names = identifiers((var.name for var in program.variables), ("entry", "end"))
        self._slots = {var: f"%{name}" for var, name in zip(program.variables, names, strict=True)}
        self.math = Arithmetic(self._slots, self.emit)
        self.lines += (f"  {slot} = alloca i64" for slot in self._slots.values())
        self.lines += (f"  store i64 0, ptr {slot}" for slot in self._slots.values())

    def emit(self, instruction: str) -> None:
        self.lines.append(f"  {instruction}")

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")

    def jump(self, name: str) -> None:
        self.emit(f"br label %{name}")

    def call(self, name: str, *arguments: str) -> None:
        types = ", ".join(x.split()[0] for x in arguments)
        attribute = " #1" * (name in ("qis__mz__body", "qis__reset__body"))
        self.declarations[f"declare void @__quantum__{name}({types}){attribute}"] = None
        self.emit(f"call void @__quantum__{name}({', '.join(arguments)})")

    def block(self, block: Block) -> None:
        for s in block:
            self._statement(s)

    def _statement(self, s: Statement) -> None:
        match s:
            case Gate():
                self._gate(s)
            case Measure():
                self._measure(s)
            case Reset(qubit):
                self.call("qis__reset__body", _qubit(qubit))
            case Assign(var, value):
                self.emit(f"store i64 {self.math.integer(value)}, ptr {self._slots[var]}")
            case If(condition, then, otherwise):
                yes, no, after = self._labels("then", "else", "after")
                test = self.math.truth(condition)
                self.emit(f"br i1 {test}, label %{yes}, label %{no if otherwise else after}")
                for label, block in [(yes, then), (no, otherwise)][: 1 + bool(otherwise)]:
                    self.label(label)
                    self.block(block)
                    self.jump(after)
                self.label(after)
            case While(guard, condition, body):
                start, again, after = self._labels("guard", "body", "after")
                self.jump(start)
                self.label(start)
                self.block(guard)
                self.emit(f"br i1 {self.math.truth(condition)}, label %{again}, label %{after}")
                self.label(again)
                self.block(body)
                self.jump(start)
                self.label(after)
            case Discard():
                self.jump("end")
                self.label(*self._labels("unreached"))
            case _:
                raise AssertionError(f"{s} was not lowered.")

    def _labels(self, *kinds: str) -> list[str]:
        number = next(self._blocks)
        return [f"{kind}.{number}" for kind in kinds]

    def _gate(self, gate: Gate) -> None:
        if gate.matrix is not None:
            raise dense_matrix(gate, "QIR")
        name = _ADJOINTS.get(gate.name) or f"{'c' * len(gate.controls)}{gate.name}__body"
        angle = [_double(evaluate(gate.angle))] if gate.angle else []
        self.call(f"qis__{name}", *angle, *map(_qubit, gate.qubits))

    def _measure(self, s: Measure) -> None:
        total = "0"
        for k, qubit in enumerate(s.qubits):
            self.call("qis__mz__body", _qubit(qubit), "ptr null")
            if s.var is not None:
                self.declarations["declare i1 @__quantum__rt__read_result(ptr)"] = None
                bit = self.math.value("call i1 @__quantum__rt__read_result(ptr null)")
                bit = self.math.value(f"zext i1 {bit} to i64")
                high = self.math.value(f"shl i64 {total}, 1") if k else None
                total = self.math.value(f"or i64 {high}, {bit}") if high else bit
        if s.var is not None:
            self.emit(f"store i64 {total}, ptr {self._slots[s.var]}")
