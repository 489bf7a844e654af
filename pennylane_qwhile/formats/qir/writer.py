"""A compiled program as the text of an LLVM module, with one function.

The module keeps to the QIR Alliance's specification of the adaptive profile. Its optional
capabilities are integer computations and, where the program has loops, backwards branching.
"""

from collections.abc import Sequence
from itertools import count

from ...language import (
    Assign,
    Block,
    Discard,
    Expr,
    Gate,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    Var,
    While,
    evaluate,
)
from ..interface import dense_matrix
from ..names import comment, identifiers
from .arithmetic import Arithmetic
from .llvm import in_registers
from .loops import loops_in

_TUPLE = "outputs"  # the label of the tuple that holds them
_ADJOINTS = {"sdg": "s__adj", "tdg": "t__adj"}
_CLOSING = """\
attributes #0 = {{ "entry_point" "output_labeling_schema"="names" \
"qir_profiles"="adaptive_profile" "required_num_qubits"="{qubits}" "required_num_results"="1" }}
attributes #1 = {{ "irreversible" }}

!llvm.module.flags = !{{!0, !1, !2, !3, !4, !5}}
!0 = !{{i32 1, !"qir_major_version", i32 2}}
!1 = !{{i32 7, !"qir_minor_version", i32 0}}
!2 = !{{i32 1, !"dynamic_qubit_management", i1 false}}
!3 = !{{i32 1, !"dynamic_result_management", i1 false}}
!4 = !{{i32 5, !"int_computations", !{{!"i64"}}}}
!5 = !{{i32 7, !"backwards_branching", i2 {loops:d}}}
"""


def module(program: Program, notes: Sequence[str] = ()) -> str:
    """The QIR. It records the program's outputs as a tuple of integers, each under its label."""
    heading = dict.fromkeys([*notes, f"Outputs: {', '.join(output_labels(program))}."])
    comments = "".join(f";{line[2:]}\n" for note in heading for line in comment(note))
    return f"{comments}\n{in_registers(draft(program))}"


def output_labels(program: Program) -> list[str]:
    """The label under which each output is recorded."""
    return identifiers((var.name for var in program.outputs), [_TUPLE])


def draft(program: Program) -> str:
    """The module with its variables still in memory. It holds all that a shot does."""
    function, labels = _Function(program), [*output_labels(program), _TUPLE]
    function.block(program.body)
    function.jump("end")
    function.label("end")
    outputs = [function.math.integer(var) for var in program.outputs]
    function.call("rt__tuple_record_output", f"i64 {len(outputs)}", f"ptr @{len(outputs)}")
    for k, output in enumerate(outputs):
        function.call("rt__int_record_output", f"i64 {output}", f"ptr @{k}")
    sections = [
        [
            f'@{k} = internal constant [{len(label) + 1} x i8] c"{label}\\00"'
            for k, label in enumerate(labels)
        ],
        ["define i64 @main() #0 {", *function.lines, "  ret i64 0", "}"],
        list(function.declarations),
        [_CLOSING.format(qubits=max(len(program.qubits), 1), loops=loops_in(program.body))],
    ]
    return "\n\n".join(map("\n".join, sections))


def _qubit(index: int) -> str:
    return f"ptr inttoptr (i64 {index} to ptr)" if index else "ptr null"


def _double(number: float) -> str:
    """LLVM needs the point, also before an exponent."""
    digits, e, exponent = repr(float(number)).partition("e")
    return f"double {digits}{'.0' * ('.' not in digits)}{e}{exponent}"


class _Function:
    """The module's one function, as it is being written.

    Attributes:
        lines: Its labels and instructions so far. Each variable has a slot in memory.
        declarations: Those of the functions that it calls.
        math: Emits the instructions of an expression.
    """

    def __init__(self, program: Program) -> None:
        self.lines, self.declarations, self._blocks = ["entry:"], dict[str, None](), count()
        names = identifiers((var.name for var in program.variables), ("entry", "end"))
        self._slots = {var: f"%{name}" for var, name in zip(program.variables, names, strict=True)}
        self.math = Arithmetic(self._slots, self.emit)
        self._is_reached = True  # false from a jump to the next label that something jumps to
        self._targets: set[str] = set()
        self.call("rt__initialize", "ptr null")
        self.lines += (f"  {slot} = alloca i64" for slot in self._slots.values())
        self.lines += (f"  store i64 0, ptr {slot}" for slot in self._slots.values())

    def emit(self, instruction: str) -> None:
        """Leave out what no shot can reach: its variables would have no defined values."""
        if self._is_reached:
            self.lines.append(f"  {instruction}")

    def label(self, name: str) -> None:
        self._is_reached = name in self._targets
        if self._is_reached:
            self.lines.append(f"{name}:")

    def jump(self, name: str) -> None:
        self._leave(f"br label %{name}", name)

    def _fork(self, condition: Expr, yes: str, no: str) -> None:
        self._leave(f"br i1 {self.math.truth(condition)}, label %{yes}, label %{no}", yes, no)

    def _leave(self, instruction: str, *targets: str) -> None:
        self.emit(instruction)
        if self._is_reached:
            self._targets.update(targets)
        self._is_reached = False

    def call(self, name: str, *arguments: str) -> None:
        types = ", ".join(x.split()[0] for x in arguments)
        attribute = " #1" if name in ("qis__mz__body", "qis__reset__body") else ""  # irreversible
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
                self._assign(var, value)
            case If(condition, then, otherwise):
                yes, no, after = self._labels("then", "else", "after")
                self._fork(condition, yes, no if otherwise else after)
                self._labelled(yes, then, after)
                if otherwise:
                    self._labelled(no, otherwise, after)
                self.label(after)
            case While(guard, condition, body):
                start, again, after = self._labels("guard", "body", "after")
                self.jump(start)
                self.label(start)
                self.block(guard)
                self._fork(condition, again, after)
                self._labelled(again, body, start)
                self.label(after)
            case Discard():
                self.jump("end")
            case _:
                raise AssertionError(f"{s} was not lowered.")

    def _labelled(self, label: str, block: Block, target: str) -> None:
        self.label(label)
        self.block(block)
        self.jump(target)

    def _assign(self, var: Var, value: Expr) -> None:
        operand = self.math.integer(value)
        if self.lines[-1].startswith(f"  {operand} = load"):
            # A plain copy could make one phi node read another of its block. qdk 1.33's simulator
            # runs them in turn instead of at once, and would read the new value for the old.
            operand = self.math.value(f"add i64 {operand}, 0")
        self.emit(f"store i64 {operand}, ptr {self._slots[var]}")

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
