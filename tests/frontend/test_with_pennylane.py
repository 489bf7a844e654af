"""Drawings, allocation, qml.cond and classical shadows, in and around loops."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, fair_rounds, mean_phase, toss
from every_engine import check, every_engine, on, samplers

import pennylane_qwhile as qw


def drawn(t):
    @qw.while_loop(lambda: qml.measure(1) == 0)
    def loop():
        qml.RX(t, 0)
        qml.CRY(1.0, [0, 1])

    n = loop()
    qml.cond(n > 1, qml.Z)(0)
    return qml.expval(n)


def test_the_text_drawing_and_the_specs_have_the_body():
    top = qml.draw(on("exact", drawn))(0.3).splitlines()[0]
    assert "┃while" in top and top.index("┃do") < top.index("RX(0.30)") < top.index("┃end")
    resources = qml.specs(on("exact", drawn))(0.3)["resources"]
    assert resources.gate_types == {"MidMeasureMP": 1, "RX": 1, "CRY": 1, "Conditional(PauliZ)": 1}
    assert resources.num_allocs == 2


def test_the_picture_has_a_meter_only_for_each_real_measurement():
    patches = pytest.importorskip("matplotlib.patches")
    figure, axes = qml.draw_mpl(on("exact", drawn))(0.3)
    assert sum(isinstance(x, patches.Arc) for x in axes.patches) == 2  # the guard, and the result
    assert {"while", "do", "end", "RX", "RY"} <= {x.get_text() for x in axes.texts}


@every_engine
@pytest.mark.parametrize("wires", [None, [0, 1]])
def test_allocated_wires_start_at_zero_in_every_round(engine, wires):
    def circuit():
        with qml.allocate(1) as [outer]:

            @qw.while_loop(lambda: toss(np.pi / 2, outer))
            def loop():
                with qml.allocate(2) as work:
                    qml.X(work[0])
                    qml.CNOT(work)
                    qml.CRX(0.9, [work[1], 0])

            loop()
            qml.X(outer)
        [later] = qml.allocate(1)
        qml.CNOT([later, 1])
        return qml.expval(qml.Z(0)), qml.probs()

    z = mean_phase(0.9).real
    check(engine, circuit, (z, [(1 + z) / 2, 0, (1 - z) / 2, 0]), device={"wires": wires})


def test_a_wire_that_is_no_longer_allocated_is_refused():
    def circuit():
        with qml.allocate(1) as work:
            pass
        fair_rounds(lambda: qml.X(work[0]))
        return qml.probs(0)

    with pytest.raises(ValueError, match="qml.allocate is used in the loop at"):
        on("exact", circuit)()


@every_engine
def test_the_branches_of_a_cond_may_measure_and_loop(engine):
    """An `elif` is a cond in the `else`."""
    z = [np.diag([1, 0]), np.diag([0, 1])]

    def circuit():
        found = qw.Variable()

        def first():
            qml.RY(1.0, 0)
            found.set(qw.measure(z, 0))
            qw.reset(0)

        def second():
            found.set(10 * qw.repeat_until(toss)(2.0))

        def body():
            a, b = toss(np.pi / 2), toss(np.pi / 2)
            qml.cond(a, first, lambda: qml.cond(b, second, lambda: qw.switch(b, {0: minus}))())()

        def minus():
            found.set(0 - toss(np.pi))

        qw.repeat_until(lambda: (body(), toss(np.pi / 2))[1])()
        return qml.expval(found)

    check(engine, circuit, chance(1.0) / 2 + 2.5 / chance(2.0) - 0.25, spread=7)


@every_engine
def test_a_conditional_choice_of_basis(engine):
    def circuit():
        @qw.repeat_until
        def attempt():
            qw.reset(0)
            qml.Hadamard(0)
            return qml.ftqc.cond_measure(toss(np.pi / 2), qml.ftqc.measure_x, qml.ftqc.measure_y)(0)

        return qml.expval(attempt())

    check(engine, circuit, 4, spread=3.5)


@pytest.mark.parametrize(
    "branch",
    [lambda m: qml.cond(m, qml.measure)(0), lambda m: qml.cond(m, qml.X, elifs=(m, qml.Y))],
)
def test_what_pennylanes_cond_refuses_points_to_switch(branch):
    def circuit():
        fair_rounds(lambda: branch(toss(1.0)))
        return qml.probs(0)

    with pytest.raises(qml.exceptions.ConditionalTransformError, match="qw.switch takes any"):
        on("exact", circuit)()


@samplers
def test_classical_shadows_after_a_loop(engine):
    observables = [qml.Z(0), qml.Y(0) @ qml.X(1), qml.X(0)]

    def circuit():
        qml.Hadamard(1)
        fair_rounds(lambda: qml.RX(0.9, 0))
        return qml.classical_shadow([1, 0]), qml.shadow_expval(observables)

    (bits, recipes), means = on(engine, circuit, shots=6000)()
    expected = [mean_phase(0.9).real, -mean_phase(0.9).imag, 0]
    assert bits.shape == (6000, 2) and not bits[recipes[:, 0] == 0, 0].any()
    shadow = qml.ClassicalShadow(bits, recipes, wire_map=[1, 0])
    np.testing.assert_allclose([shadow.expval(observables), means], [expected] * 2, atol=0.15)
