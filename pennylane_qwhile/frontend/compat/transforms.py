"""Which of PennyLane's transforms or optimizers is at work, from the call stack.

These offer no hook by which an operator could object. The noise transforms put noise after every
operator, a loop's edges included. A gradient rule makes tapes that are sound one by one, though
their combination is wrong for a gate that runs many times. And some methods take the circuit for
one unitary. tests/frontend/test_transforms.py has the verdict on each transform.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from types import CodeType, FrameType
from typing import NamedTuple

import pennylane as qml
import pennylane.ftqc  # noqa: F401
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from .stack import frames, module_of


class _NoWire:
    def __repr__(self) -> str:
        return "<no wire>"

    def __reduce__(self) -> str:
        return "NO_WIRE"


NO_WIRE = _NoWire()  # takes the noise that a model puts on an operator which is no gate


class Noise(NamedTuple):
    """A transform is about to put noise on the operator. On these `wires` it does no harm."""

    wires: Wires


class ShiftRule(NamedTuple):
    """A rule for one occurrence of a gate is differentiating by these parameters of the tape."""

    tape: QuantumScript
    parameters: Sequence[int]


class UnitaryMethod(NamedTuple):
    """A method that takes the whole circuit for one unitary."""

    name: str
    way_out: str


def _functions(names: str, inner: bool = False) -> Iterator[tuple[CodeType, str]]:
    """The code of those of the transforms that this release has, each with its transform's name."""
    for name in names.split():
        try:
            transform = attrgetter(name)(qml)
        except AttributeError:
            continue
        for function in filter(None, (transform.tape_transform, transform.expand_transform)):
            code = function.__code__
            parts = [x for x in code.co_consts if isinstance(x, CodeType)] if inner else []
            yield from ((x, name.rpartition(".")[2]) for x in (code, *parts))


_UNITARY_METHODS = {
    "So there is no metric tensor or finite spectrum. Train with a plain gradient, as "
    "qml.AdamOptimizer does.": """
        metric_tensor adjoint_metric_tensor gradients.quantum_fisher fourier.circuit_spectrum""",
    "Apply it to the gates alone, as a decorator of a function that the body calls.": """
        transforms.clifford_t_decomposition transforms.commutation_dag transforms.transpile
        transforms.pattern_matching_optimization transforms.match_controlled_iX_gate
        transforms.match_relative_phase_toffoli transforms.parity_matrix transforms.rowcol
        transforms.phase_polynomial transforms.to_zx noise.fold_global""",
    "Run the circuit whole, without that transform.": """
        cut_circuit cut_circuit_mc transforms.apply_controlled_Q transforms.quantum_monte_carlo
        transforms.dynamic_one_shot ftqc.convert_to_mbqc_formalism""",
}
_SHIFT_RULES = """
    gradients.param_shift gradients.param_shift_cv gradients.param_shift_hessian
    gradients.hadamard_grad"""
# By the id of the code, whose own hash would take far longer. None stands for a shift rule.
_WATCHED: dict[int, Noise | UnitaryMethod | None] = {
    # A noise function may need one wire, and no condition on wires holds for this one.
    id(qml.noise.add_noise.tape_transform.__code__): Noise(Wires([NO_WIRE])),
    id(qml.noise.insert.tape_transform.__code__): Noise(Wires([])),
    **{id(code): None for code, _ in _functions(_SHIFT_RULES)},
    **{
        id(code): UnitaryMethod(name, way_out)
        for way_out, names in _UNITARY_METHODS.items()
        for code, name in _functions(names, inner=True)
    },
}
# These take the cost for a finite Fourier series in each angle, as that of a unitary circuit is.
_FOURIER_METHODS = {
    "pennylane.optimize.rotosolve": "RotosolveOptimizer",
    "pennylane.optimize.rotoselect": "RotoselectOptimizer",
    "pennylane.optimize.shot_adaptive": "ShotAdaptiveOptimizer",
    "pennylane.optimize.qnspsa": "QNSPSAOptimizer",
    "pennylane.fourier.qnode_spectrum": "qml.fourier.qnode_spectrum",
}


def transforms_at(op: Operator) -> Iterator[Noise | ShiftRule | UnitaryMethod]:
    """The transforms above that are looking at this operator, the innermost first."""
    frame: FrameType | None = sys._getframe(1)  # not `frames()`, as this runs very often
    while frame is not None:
        if id(frame.f_code) in _WATCHED:
            transform = _WATCHED[id(frame.f_code)]
            if transform is None:
                yield _shift_rule(frame)
            elif not isinstance(transform, Noise) or any(x is op for x in frame.f_locals.values()):
                yield transform
        frame = frame.f_back


def _shift_rule(frame: FrameType) -> ShiftRule:
    tape, chosen = frame.f_locals["tape"], frame.f_locals.get("argnum")
    if chosen is None:
        return ShiftRule(tape, tape.trainable_params)
    positions = [chosen] if isinstance(chosen, int) else chosen
    return ShiftRule(tape, [tape.trainable_params[k] for k in positions])


def fourier_method() -> str | None:
    """The method under way, if any, that assumes a finite Fourier series."""
    modules = map(module_of, frames())
    return next((_FOURIER_METHODS[x] for x in modules if x in _FOURIER_METHODS), None)


def _transforms_under_way() -> Iterator[Callable[..., object]]:
    """The user's transforms whose tapes are being executed, and those that prepare their tapes."""
    for frame in frames():
        if module_of(frame) == "pennylane.workflow.execution":
            yield from (x.tape_transform for x in frame.f_locals.get("transform_program") or ())


def gradient_transform() -> str | None:
    """The gradient transform of PennyLane's, if any, whose tapes are being executed."""
    for function in _transforms_under_way():
        is_gradient = getattr(function, "__module__", "").startswith("pennylane.gradients")
        if is_gradient and not function.__name__.startswith("_"):
            return function.__name__
    return None


def splits_batches() -> bool:
    """Whether the tapes that are being executed come from `qml.batch_params` or `batch_input`."""
    splitters = qml.batch_params.tape_transform, qml.batch_input.tape_transform
    return any(function in splitters for function in _transforms_under_way())
