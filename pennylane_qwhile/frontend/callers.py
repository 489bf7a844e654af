"""Which of PennyLane's transforms or optimizers is at work, from the call stack.

Two kinds offer no hook by which an operator could object. The noise transforms put noise after
every operator, a loop's edges included. And a gradient rule makes tapes that are sound one by one,
though their combination is wrong for a gate that runs many times. Nothing here changes PennyLane:
our own operators only answer according to who asks. tests/frontend/test_transforms.py has the
verdict on each transform.
"""

import os
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

import pennylane as qml
from pennylane.ftqc import convert_to_mbqc_formalism
from pennylane.ops.op_math import condition
from pennylane.wires import Wires

LIBRARIES = tuple(
    directory + os.sep
    for directory in (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(qml.__file__))
)


class _NoWire:
    def __repr__(self) -> str:
        return "<no wire>"

    def __reduce__(self) -> str:
        return "NO_WIRE"


NO_WIRE = _NoWire()  # takes the noise that a model puts on an operator which is no gate


def _codes(*transforms: Any, postprocessing: bool = False) -> dict[CodeType, str]:
    parts = ((x, f) for x in transforms for f in (x.tape_transform, x.expand_transform) if f)
    named = [(f.__code__, x.tape_transform.__name__) for x, f in parts]
    inner = [(x, name) for code, name in named for x in code.co_consts if isinstance(x, CodeType)]
    return dict(named + inner * postprocessing)


# A noise function may need one wire, and no condition on wires holds for this one.
NOISE_WIRES = {
    qml.noise.add_noise.tape_transform.__code__: Wires([NO_WIRE]),
    qml.noise.insert.tape_transform.__code__: Wires([]),
}
_G = qml.gradients
SHIFT_RULES = _codes(_G.param_shift, _G.param_shift_cv, _G.param_shift_hessian, _G.hadamard_grad)
_T = qml.transforms
# These take the whole circuit for one unitary. Each has the way out.
UNITARY_METHODS = {
    code: (name, way_out)
    for way_out, transforms in {
        "So there is no metric tensor or finite spectrum. Train with a plain gradient, as "
        "qml.AdamOptimizer does.": (
            *(qml.metric_tensor, qml.adjoint_metric_tensor, _G.quantum_fisher),
            qml.fourier.circuit_spectrum,
        ),
        "Apply it to the gates alone, as a decorator of a function that the body calls.": (
            *(_T.clifford_t_decomposition, _T.commutation_dag, _T.pattern_matching_optimization),
            *(_T.match_controlled_iX_gate, _T.match_relative_phase_toffoli, _T.transpile),
            *(_T.parity_matrix, _T.phase_polynomial, _T.rowcol, _T.to_zx, qml.noise.fold_global),
        ),
        "Run the circuit whole, without that transform.": (
            *(qml.cut_circuit, qml.cut_circuit_mc, _T.apply_controlled_Q, _T.quantum_monte_carlo),
            *(_T.dynamic_one_shot, convert_to_mbqc_formalism),
        ),
    }.items()
    for code, name in _codes(*transforms, postprocessing=True).items()
}
_WATCHED = set(map(id, [*NOISE_WIRES, *SHIFT_RULES, *UNITARY_METHODS]))
# These take the cost for a finite Fourier series in each angle, as that of a unitary circuit is.
_FOURIER_METHODS = {
    f"pennylane.{module}": name
    for module, name in [
        ("optimize.rotosolve", "RotosolveOptimizer"),
        ("optimize.rotoselect", "RotoselectOptimizer"),
        ("optimize.shot_adaptive", "ShotAdaptiveOptimizer"),
        ("optimize.qnspsa", "QNSPSAOptimizer"),
        ("fourier.qnode_spectrum", "qml.fourier.qnode_spectrum"),
    ]
}


def frames() -> Iterator[FrameType]:
    """The calls that are under way, the innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def watched_frames() -> Iterator[FrameType]:
    """Those of the transforms above. Hashing a function's code would take far longer."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if id(frame.f_code) in _WATCHED:
            yield frame
        frame = frame.f_back


def caller() -> str:
    """The file and line of the user's code that is running."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(LIBRARIES):
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


def fourier_method() -> str | None:
    """The method under way, if any, that assumes a finite Fourier series."""
    modules = (frame.f_globals.get("__name__", "") for frame in frames())
    return next((_FOURIER_METHODS[x] for x in modules if x in _FOURIER_METHODS), None)


def gradient_transform() -> str | None:
    """The gradient transform of PennyLane's, if any, whose tapes are being executed."""
    for frame in frames():
        if frame.f_globals.get("__name__") == "pennylane.workflow.execution":
            for bound in frame.f_locals.get("transform_program") or ():
                if getattr(bound.tape_transform, "__module__", "").startswith(_G.__name__):
                    return bound.tape_transform.__name__
    return None


def conditions() -> Iterator[tuple[Any, Any]]:
    """For each `qml.cond` whose branch is being recorded: its condition, and the branch's queue."""
    for frame in frames():
        outer = frame.f_back
        if outer and outer.f_globals is vars(condition) and "q" in frame.f_code.co_varnames:
            yield outer.f_locals.get("condition"), frame.f_locals.get("q")
