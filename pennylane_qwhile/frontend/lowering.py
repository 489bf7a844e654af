"""From a tape to a `Program`."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import singledispatchmethod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.allocation import Allocate, Deallocate, DynamicWire
from pennylane.operation import Channel, Operator
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..language import (
    Assign,
    Const,
    Discard,
    Expr,
    Fail,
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
from ..language.ranges import interval, variable_ranges
from . import arrays, channels
from .blocks import Block, Loop, Switch, inside
from .callers import NO_WIRE
from .embedding import Embedded, active_wires, without_qubits
from .gates import gates, has_angles
from .markers import Marker, Reading, Update
from .nesting import structured
from .operators import Computed, Measurement, Numbers, ResetWires
from .variables import incremented


@dataclass(frozen=True)
class _Moment:
    """Holds the place for copies of the variables that expressions have read just before."""

    copies: int  # the index of their list


class Lowered:
    """A tape's operations as a program, with the links back to the tape.

    Every angle becomes a parameter, and variables are named by their order, so tapes that differ
    only in their angles give equal programs. The channels whose strengths are among the tape's
    numbers `trained` get their derivatives.
    """

    def __init__(self, tape: QuantumScript, trained: Collection[int] = ()) -> None:
        with QueuingManager.stop_recording():
            operators = structured(tape.operations)
        self._idle, self._trained = _idle_wires(operators, tape.measurements), trained
        self.wires = [wire for wire in _wire_order(tape) if wire not in self._idle]
        self.values: list[float] = []
        self.places: dict[int, str] = {}  # where a number has entered a measurement value
        self._qubits = {wire: index for index, wire in enumerate(self.wires)}
        self._labels, self._spare = list(map(str, self.wires)), list[int]()
        self._variables: dict[Var, Var] = {}
        self._names: dict[str, int] = defaultdict(int)
        self._place, self._checked = "", False
        self._changed: dict[Var, float] = {}  # the latest time at which each may have changed
        self._moments: list[tuple[float, list[Statement]]] = []
        # For each of the tape's numbers: its parameter here, or else the operator that hides it.
        self._origins: list[int | str] = []
        self._numbers: dict[int, Param] = {}
        self._out: list[Any] = []  # the statements of the section at hand
        self._computed: list[Expr] | None = None  # the angles of the `Computed` gate at hand
        self._tests: list[Expr] = []
        with QueuingManager.stop_recording():
            self._has_variables = any(isinstance(x, Update) for x in inside(operators))
            self._given = {k: x for y in operators if isinstance(y, Numbers) for k, x in y.items()}
            self._out = list(self._section(operators))
        for mp in tape.measurements:
            if mp.obs is not None:
                self._origins += [f"the observable `{mp.obs.name}`"] * len(mp.obs.data)

    def program(self) -> Program:
        """The program. Ask for the `expression` of each result first."""
        parameters = tuple(f"theta{index}" for index in range(len(self.values)))
        program = Program(tuple(self._labels), parameters, tuple(self._out))
        if self._moments:
            copies = [statements for _, statements in self._moments]
            program = program.rewritten(lambda s: copies[s.copies] if type(s) is _Moment else [s])
        if not self._checked:
            return program
        ranges = variable_ranges(program)

        def needed(s: Statement) -> Statements:
            is_check = isinstance(s, If) and not s.otherwise and [*map(type, s.then)] == [Fail]
            return () if is_check and interval(s.condition, ranges) == (0, 0) else (s,)  # type: ignore[union-attr]

        return program.rewritten(needed)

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
        for wire in wires:
            if isinstance(wire, DynamicWire) and wire not in self._qubits:
                raise ValueError(
                    f"A wire of qml.allocate is used{self._place} while not allocated."
                )
            if wire not in self._qubits:
                self._qubits[wire] = self._new_qubit(str(wire))
        return tuple(self._qubits[wire] for wire in wires)

    def _new_qubit(self, label: str) -> int:
        self._labels.append(label)
        return len(self._labels) - 1

    def angles(self, operator: Operator, what: str) -> list[Expr]:
        """A new parameter for each entry of the operator's data, unless it is `Computed`."""
        computed, self._computed = self._computed, None
        return computed or [self._parameter(x, what) for x in operator.data]

    def _parameter(self, value: Any, what: str) -> Param:
        self.values.append(_angle(value, what))
        return Param(len(self.values) - 1)

    def expression(self, reading: Reading) -> Expr:
        """A measurement value in the program's variables, after the statements that check it."""

        def leaf(x: Expr) -> Expr:
            if isinstance(x, Param):
                return self._number(
                    x.index, *(self._given.get(x.index) or reading.numbers[x.index])
                )
            assert isinstance(x, Var)
            return self._read(x)

        for condition, message in reading.checks:
            self._out.append(If(substitute(condition, leaf), (Fail(message),)))
            self._checked = True
        return substitute(reading.expr, leaf)

    def _number(self, key: int, value: Any, where: str) -> Param:
        if key not in self._numbers:
            self._numbers[key] = self._parameter(value, f"the measurement value at {where}")
            self.places[self._numbers[key].index] = where
        return self._numbers[key]

    def _read(self, var: Var) -> Var:
        """The variable itself, or a copy that was made when the expression was written."""
        name, _, time = var.name.partition("@")
        source = Var(name, var.real)
        if source not in self._variables and not name.startswith("count:"):  # that starts at 0
            raise ValueError(
                f"A value is read{self._place} before anything sets it. Make the measurement or "
                "the variable inside this QNode. If it is there, a transform has moved or removed "
                "it, as defer_measurements and cut_circuit do: leave that transform out."
            )
        current = self._variable(source, "count")
        if not time or self._changed.get(source, -1) < int(time):
            return current
        if var not in self._variables:
            copies = next(statements for moment, statements in self._moments if moment > int(time))
            copies.append(Assign(self._variable(var, "earlier"), current))
        return self._variables[var]

    def _variable(self, var: Var, kind: str) -> Var:
        if var not in self._variables:
            self._variables[var] = self._fresh(kind, var.real)
        return self._variables[var]

    def _fresh(self, kind: str, real: bool = False) -> Var:
        self._names[kind] += 1
        return Var(f"{kind}{self._names[kind] - 1}", real)

    def _moment(self, time: float) -> None:
        if self._has_variables:
            self._out.append(_Moment(len(self._moments)))
            self._moments.append((time, []))

    def _section(
        self, operators: Iterable[Operator], end: Sequence[float] = (), *readings: Reading
    ) -> Statements:
        """The statements up to the fence at the time `end`. `_tests` gets the readings there."""
        outer, self._out = self._out, []
        for operator in operators:
            start = len(self.values)
            statements = list(self._statements(operator))
            self._out += statements
            if isinstance(operator, Block | Numbers | Computed | Channel) or not operator.data:
                continue
            if isinstance(operator, Embedded) or has_angles(operator):
                self._origins += range(start, len(self.values))
            else:
                self._origins += [self._describe(operator)] * len(operator.data)
        self._tests = list(map(self.expression, readings))
        for time in end:
            self._moment(time)
        section, self._out = tuple(self._out), outer
        return section

    def _describe(self, operator: Operator) -> str:
        return f"`{operator.name}`{self._place}"

    @singledispatchmethod
    def _statements(self, operator: Any) -> Iterable[Statement]:
        return gates(operator, self, self._describe(operator))

    @_statements.register(Computed)
    def _with_computed_angles(self, operator: Computed) -> Iterable[Statement]:
        self._computed = list(map(self.expression, operator.spec.readings))
        return gates(operator.gate, self, self._describe(operator.gate))

    @_statements.register(Numbers)
    def _with_numbers(self, numbers: Numbers) -> Statements:
        self._origins += (self._number(key, *number).index for key, number in numbers.items())
        return ()

    @_statements.register(Channel)
    def _channel(self, channel: Channel) -> Iterator[Statement]:
        what, trained = self._describe(channel), {}
        for k, strength in enumerate(channel.data):
            if len(self._origins) in self._trained and channels.has_strengths(channel):
                trained[k] = self._parameter(strength, what).index
            self._origins.append(trained.get(k, what))
        yield channels.channel(channel, self.qubits(channel.wires), trained, what)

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

    @_statements.register(Allocate)
    def _allocate(self, allocate: Allocate) -> Iterator[Statement]:
        """A reset, since an earlier round or an earlier allocation may have used the qubit."""
        for wire in allocate.wires:
            label = f"work{len(self._labels) - len(self.wires)}"
            self._qubits[wire] = self._spare.pop() if self._spare else self._new_qubit(label)
            yield Reset(self._qubits[wire])

    @_statements.register(Deallocate)
    def _deallocate(self, deallocate: Deallocate) -> Statements:
        self._spare += self.qubits(deallocate.wires)
        for wire in deallocate.wires:
            del self._qubits[wire]
        return ()

    @_statements.register(Update)
    def _update(self, update: Update) -> Iterator[Statement]:
        var = update.spec.var
        self._moment(update.time)
        value = self.expression(update.spec.value)
        self._changed[var] = update.time
        kind = "count" if var.name.startswith("count:") else "v"
        yield Assign(self._variable(var, kind), value, update.spec.where)

    @_statements.register(Switch)
    def _switch(self, switch: Switch) -> Statements:
        for time in switch.times[:1]:
            self._moment(time)
        conditions = list(map(self.expression, switch.spec.readings))
        ends = [switch.times[k + 1 : k + 2] for k in range(len(switch.sections))]
        branches = [*map(self._section, switch.sections, ends), ()]
        result = branches[len(conditions)]
        for condition, branch in reversed(list(zip(conditions, branches, strict=False))):
            result = (If(condition, branch, result, switch.spec.name),)
        return result

    @_statements.register(Loop)
    def _loop(self, loop: Loop) -> Iterator[Statement]:
        spec, outside = loop.spec, self._place
        self._place = f" in the loop at {spec.where}"
        rounds, limit = self._variable(spec.rounds, "rounds"), spec.max_iterations
        self._moment(loop.times[0])
        updated = [x.spec.var for x in inside([loop]) if isinstance(x, Update)]
        self._changed |= dict.fromkeys(updated, loop.times[0])
        first = self._section(loop.sections[0], loop.times[1:2], spec.condition)
        [condition], step = self._tests, Assign(rounds, incremented(rounds, limit))
        yield Assign(rounds, Const(0))
        guard: Statements
        if spec.until:
            again = self._fresh("again")
            yield Assign(again, Const(1))
            guard, body = (), (*first, step, Assign(again, op("not", condition)))
            condition = again
        else:
            guard, body = first, (*self._section(loop.sections[1], loop.times[2:]), step)
        if limit is not None:
            below = op("<", rounds, limit)
            acts = any(not isinstance(s, _Moment) for s in guard)
            guard, condition = (If(below, guard),) if acts else guard, op("and", below, condition)
        self._place = outside
        self._changed |= dict.fromkeys(updated, loop.times[-1])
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
        idle = {k for k, wire in enumerate(embedded.wires) if wire in self._idle}
        qubits = [0 if x in self._idle else self.qubits([x])[0] for x in embedded.wires]
        yield from relabelled(without_qubits(program, idle).body, qubits, angles, names)


def _angle(value: Any, what: str) -> float:
    if not isinstance(value, float):
        value = np.asarray(qml.math.unwrap([value])[0])
        if value.shape or value.dtype.kind not in "biufc" or abs(value.imag) > 1e-12:
            raise ValueError(f"An angle of {what} must be one real number, not {value}.")
        value = float(value.real)
    if not np.isfinite(value):
        raise ValueError(f"An angle of {what} is {value}; angles must be finite, not NaN.")
    return float(value)


def _idle_wires(operators: Sequence[Operator], measurements: Sequence[Any]) -> set[Hashable]:
    """The wires of a wide loaded program that nothing moves from zero, and that no result reads."""
    if not any(isinstance(x, Embedded) for x in inside(operators)):
        return set()
    used, declared = set[Hashable](), set[Hashable]()
    read = [mp.wires for mp in measurements if mp.mv is None]
    for x in inside(operators):
        if isinstance(x, Embedded):
            declared.update(x.wires)
            used |= active_wires(x)
        elif not isinstance(x, Block | Marker):
            used.update(x.wires)
    return declared.difference(used, *read) if len(declared) > 6 and all(read) else set()


def _wire_order(tape: QuantumScript) -> list[Hashable]:
    """As on `default.qubit`: 0, 1, 2, ... if those are the labels, else by first appearance."""
    wires = [w for w in tape.wires if not isinstance(w, DynamicWire) and w is not NO_WIRE]
    return list(range(len(wires))) if set(wires) == set(range(len(wires))) else wires
