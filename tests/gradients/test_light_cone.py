"""A gate outside the light cone has the derivative 0, and takes no shots."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, assert_agrees, fair_rounds, mean_phase, toss
from every_engine import on
from hypothesis import given
from random_programs import programs, seeded

import pennylane_qwhile as qw
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.gradients.light_cone import light_cone, placed
from pennylane_qwhile.language import Gate, Measure, Param, Var


def test_a_rotation_outside_it_has_no_derivative_in_random_programs():
    """Each rotation gets a parameter of its own, and the exact engine differentiates by it."""
    sizes = {True: [], False: []}

    @seeded(25)
    @given(programs(feedback=False))
    def check(drawn):
        (program, values), last, first_free = drawn, Var("last"), 2
        count, names = program.outputs[0], list(program.parameters)

        def own_parameter(s):
            if not (isinstance(s, Gate) and s.angle):
                return [s]
            names.append(f"own{len(names)}")
            return [replace(s, angle=s.angle + Param(len(names) - 1))]

        body = (*program.rewritten(own_parameter).body[:-1], Measure(last, (0,)))
        program = replace(program, parameters=tuple(names), body=body, outputs=(count, last))
        request = MeasurementRequest((count + 1) * (last + 0.5))
        solution = Solution(program, values + (0.0,) * (len(names) - first_free), [request])
        gradient, cone = solution.gradient([(request, 0, 1.0)]), light_cone(program)
        for place, s in placed(program.body):
            if isinstance(s, Gate) and s.angle:
                sizes[place in cone].append(abs(gradient[s.angle.args[-1].index]))

    check()
    assert len(sizes[False]) >= 5 and max(sizes[False]) < 1e-12 < 0.1 < max(sizes[True])


def before_a_reset(t):
    qml.RX(t, 0)
    qw.reset(0)


def on_another_wire(t):
    qml.CRX(t, [0, 1])


def a_phase_before_the_readout(t):
    qml.RZ(t, 0)
    qml.CNOT([1, 0])


def a_phase_before_a_rotation(t):
    qml.RZ(t, 0)
    qml.RX(0.4, 0)


def a_phase_that_the_next_round_rotates(t):
    fair_rounds(lambda: (qml.RX(0.4, 0), qml.RZ(t, 0)))


def a_phase_that_is_kicked_back(t):
    qml.RZ(t, 1)
    qml.CNOT([0, 1])
    qml.RY(0.9, 0)


def behind_an_outcome_that_is_read(t):
    qml.cond(toss(t), qml.X)(0)


def behind_an_outcome_that_is_not(t):
    toss(t)


def noise_on_another_wire(t):
    qml.BitFlip(t, 1)


@pytest.mark.parametrize(
    "part, matters",
    [
        (before_a_reset, False),
        (on_another_wire, False),
        (a_phase_before_the_readout, False),
        (behind_an_outcome_that_is_not, False),
        (noise_on_another_wire, False),
        (a_phase_before_a_rotation, True),
        (a_phase_that_the_next_round_rotates, True),
        (a_phase_that_is_kicked_back, True),
        (behind_an_outcome_that_is_read, True),
    ],
)
@pytest.mark.parametrize("method", ["eul-adaptive", "smoothed"])
@pytest.mark.filterwarnings("error:The standard error")
def test_only_what_can_matter_takes_shots(part, matters, method):
    def circuit(t):
        qml.RY(1.0, 0)
        qml.RY(2.0, 1)
        part(t)
        return qml.expval(qml.Z(0))

    found = qw.estimate_gradient(on("qwhile.qubit", circuit, diff_method=method, shots=500))(0.7)
    exact = qw.estimate_gradient(on("exact", circuit))(0.7).gradient
    assert (abs(exact) > 1e-3) == matters and found.shots == 500 * matters
    assert matters or found.gradient == found.standard_error == 0


@pytest.mark.parametrize("method, gates", [("eul-adaptive", 2), ("eul", 4)])
def test_the_walk_resets_its_coin_after_two_of_its_four_gates(method, gates):
    case = CASES["quantum_walk"]
    node = on("qwhile.qubit", case.circuit, diff_method=method, shots=10)
    with qml.Tracker(node.device) as tracker:
        qw.grad(node)(case.x)
    assert tracker.totals["shots"] == 10 * gates


def test_a_phase_in_the_last_round_is_left_out():
    def read_out(t):
        qml.Hadamard(0)
        fair_rounds(lambda: qml.RZ(t, 0))
        qml.Hadamard(0)
        return qml.expval(qml.Z(0))

    def between_rotations(t):
        fair_rounds(lambda: (qml.RY(np.pi / 2, 0), qml.RZ(t, 0)), max_iterations=2)
        return qml.expval(qml.Z(0))

    # Here the last round's phase is read out, and must stay.
    found = qw.estimate_gradient(on("qwhile.qubit", read_out))(0.9)
    assert_agrees(found, (mean_phase(0.901) - mean_phase(0.899)).real / 0.002)
    # A quarter of the shots run two rounds, and give -cos t. With the others the variance is 1.
    found = qw.estimate_gradient(on("qwhile.qubit", between_rotations, shots=10_000))(0.9)
    assert_agrees(found, np.sin(0.9) / 4)
    assert found.standard_error**2 * 10_000 < 0.4
