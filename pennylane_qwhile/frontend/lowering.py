"""From a tape to a `Program`."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import singledispatchmethod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..language import (
    Assign,
    Const,
    Discard,
    Expr,
    If,
    Matrix,
    Measure,
    Param,
    Program,
    Reset,
    Statement,
    Var,
    While,
    op,
    substitute,
)
from ..language import Block as Statements
from ..language.editing import preparation, relabelled
from . import arrays
from .blocks import Block, Loop, Switch
from .embedding import Embedded
from .gates import gates, has_angles
from .operators import Count, Measurement, ResetWires
from .recording import structured
from .values import Reading


class Lowered:
    """A tape's operations as a program, with the links back to the tape.

    Every angle becomes a parameter, and variables are named by their order, so tapes that differ
    only in their angles give equal programs.
    """

    def __init__(self, tape: QuantumScript) -> None:
        self.wires = _wire_order(tape)
        self.values: list[float] = []
        self._qubits = {wire: index for index, wire in enumerate(self.wires)}
        self._variables: dict[Var, Var] = {}
        self._names: dict[str, int] = defaultdict(int)
        self._last_step: dict[Var, int] = {}
        self._place = ""
        # For each of the tape's numbers: its parameter here, or else the operator that hides it.
        self._origins: list[int | str] = []
        with QueuingManager.stop_recording():
            self.body = self._section(structured(tape.operations))
        for mp in tape.measurements:
            if mp.obs is not None:
                self._origins += [f"the observable `{mp.obs.name}`"] * len(mp.obs.data)

    def program(self, ending: Statements = (), outputs: Sequence[Var] = ()) -> Program:
        """The program, with further statements at its end."""
        parameters = tuple(f"theta{index}" for index in range(len(self.values)))
        return Program(
            tuple(map(str, self._qubits)), parameters, self.body + ending, tuple(outputs)
        )

    def parameter(self, tape_index: int) -> int:
        """The parameter that stands for one of the tape's numbers."""
        origin = self._origins[tape_index]
        if isinstance(origin, str):
            raise ValueError(
                f"Cannot differentiate by a parameter of {origin}: it is not the angle of a gate "
                "with a generator. Build the operator from rotations, or make the parameter a "
                "constant (a plain NumPy array, or requires_grad=False)."
            )
        return origin

    def qubits(self, wires: Iterable[Hashable]) -> tuple[int, ...]:
        """The indices of these wires. A decomposition may bring in work wires of its own."""
        return tuple(self._qubits.setdefault(wire, len(self._qubits)) for wire in wires)

    def angles(self, operator: Operator, what: str) -> list[Expr]:
        """A new parameter for each entry of the operator's data."""
        start = len(self.values)
        self.values += (_angle(x, what) for x in operator.data)
        return [Param(index) for index in range(start, len(self.values))]

    def expression(self, reading: Reading) -> Expr:
        """A measurement value in the program's variables, as of the last statement so far."""
        if any(self._last_step.get(var, -1) > time for var, time in reading.times):
            raise ValueError(
                f"A value computed from a qw.Counter is used{self._place} after a later "
                "increment. A counter keeps no history: do the arithmetic or the comparison "
                "where the result is used."
            )
        return substitute(reading.expr, self._read)

    def _read(self, var: Expr) -> Expr:
        assert isinstance(var, Var)
        return self._variable(var, "count")  # only a counter can be read before it is written

    def _variable(self, var: Var, kind: str) -> Var:
        if var not in self._variables:
            self._variables[var] = self._fresh(kind)
        return self._variables[var]

    def _fresh(self, kind: str, real: bool = False) -> Var:
        self._names[kind] += 1
        return Var(f"{kind}{self._names[kind] - 1}", real)

    def _section(self, operators: Iterable[Operator]) -> Statements:
        statements: list[Statement] = []
        for operator in operators:
            start = len(self.values)
            statements += self._statements(operator)
            if isinstance(operator, Block):
                continue
            if isinstance(operator, Embedded) or has_angles(operator):
                self._origins += range(start, len(self.values))
            else:
                self._origins += [self._describe(operator)] * len(operator.data)
        return tuple(statements)

    def _describe(self, operator: Operator) -> str:
        return f"`{operator.name}`{self._place}"

    @singledispatchmethod
    def _statements(self, operator: Any) -> Iterable[Statement]:
        return gates(operator, self, self._describe(operator))

    @_statements.register(Channel)
    def _channel(self, channel: Channel) -> Iterator[Statement]:
        what, qubits = self._describe(channel), self.qubits(channel.wires)
        kraus = [
            arrays.square(k, len(qubits), what) for k in qml.math.unwrap(channel.kraus_matrices())
        ]
        kraus = arrays.complete(kraus, f"{what} does not keep the trace")
        yield Measure(None, qubits, tuple(map(Matrix, kraus)))

    @_statements.register(Measurement)
    def _measurement(self, measurement: Measurement) -> Iterator[Statement]:
        spec, qubits = measurement.spec, self.qubits(measurement.wires)
        var = self._variable(spec.var, "m")
        yield Measure(var, qubits, spec.operators)
        if spec.postselect is not None:
            yield If(op("!=", var, int(spec.postselect)), (Discard(),))
        if spec.reset:
            yield Reset(qubits[0])

    @_statements.register(ResetWires)
    def _reset(self, reset: ResetWires) -> Iterator[Statement]:
        qubits = self.qubits(reset.wires)
        yield from map(Reset, qubits)
        if reset.spec is not None:
            yield from preparation(reset.spec, qubits, self._fresh("eigenvector"))

    @_statements.register(qml.QubitDensityMatrix)
    def _density_matrix(self, operator: Operator) -> Iterable[Statement]:
        [state] = qml.math.unwrap(operator.data)
        state = arrays.density_matrix(state, len(operator.wires), self._describe(operator))
        return self._reset(ResetWires(operator.wires, Matrix(state)))

    @_statements.register(Count)
    def _count(self, count: Count) -> Iterator[Statement]:
        spec = count.spec
        var = self._variable(spec.var, "count")
        self._last_step[spec.var] = spec.time
        yield Assign(var, Const(0) if spec.restart else _incremented(var, spec.limit))

    @_statements.register(Switch)
    def _switch(self, switch: Switch) -> Statements:
        conditions = list(map(self.expression, switch.spec))
        *branches, result = map(self._section, switch.sections)
        for condition, branch in reversed(list(zip(conditions, branches, strict=True))):
            result = (If(condition, branch, result),)
        return result

    @_statements.register(Loop)
    def _loop(self, loop: Loop) -> Iterator[Statement]:
        spec, outside = loop.spec, self._place
        self._place = f" in the loop at {spec.where}"
        rounds, limit = self._variable(spec.rounds, "rounds"), spec.max_iterations
        guard = self._section(loop.sections[0])
        condition = None if spec.until else self.expression(spec.condition)
        body = (*self._section(loop.sections[1]), Assign(rounds, _incremented(rounds, limit)))
        yield Assign(rounds, Const(0))
        if condition is None:
            again = self._fresh("again")
            yield Assign(again, Const(1))
            body = (*body, Assign(again, op("not", self.expression(spec.condition))))
            condition = again
        if limit is not None:
            below = op("<", rounds, limit)
            guard, condition = (If(below, guard),) if guard else (), op("and", below, condition)
        self._place = outside
        yield While(guard, condition, body, limit, spec.where)

    @_statements.register(Embedded)
    def _embedded(self, embedded: Embedded) -> Iterator[Statement]:
        program = embedded.spec.program
        angles = self.angles(embedded, "the loaded program")
        names = {var: self._fresh(f"{var.name}_", var.real) for var in program.variables}
        self._variables.update(
            zip(embedded.spec.outputs, map(names.__getitem__, program.outputs), strict=True)
        )
        yield from (Assign(var, Const(0)) for var in names.values())
        yield from relabelled(program.body, self.qubits(embedded.wires), angles, names)


def _incremented(var: Var, limit: int | None) -> Expr:
    return var + 1 if limit is None else op("min", var + 1, limit)


def _angle(value: Any, what: str) -> float:
    if not isinstance(value, float):
        value = np.asarray(qml.math.unwrap([value])[0])
        if value.shape or value.dtype.kind not in "biufc" or abs(value.imag) > 1e-12:
            raise ValueError(f"An angle of {what} must be one real number, not {value}.")
        value = float(value.real)
    if not np.isfinite(value):
        raise ValueError(f"An angle of {what} is {value}; angles must be finite, not NaN.")
    return float(value)


def _wire_order(tape: QuantumScript) -> list[Hashable]:
    """As on `default.qubit`: 0, 1, 2, ... if those are the labels, else by first appearance."""
    wires = list(tape.wires)
    return list(range(len(wires))) if set(wires) == set(range(len(wires))) else wires
