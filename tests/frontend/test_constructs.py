"""Loops, branches, measurements, resets and counters mean the same on every engine."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import assert_agrees, toss
from every_engine import check, every_engine, on, samplers

import pennylane_qwhile as qw

keeps_a_list = pytest.mark.filterwarnings("ignore:.*changes as a round runs")


def fair():
    return toss(np.pi / 2)


@every_engine
@pytest.mark.parametrize("labels", [(2, 0, 1), (7, 3, 40), ("b", 0, 'a"; }'), (0.5, -1, "use")])
@pytest.mark.parametrize("declared", [False, True])
def test_wire_labels_with_resets(engine, labels, declared):
    a, b, c = labels

    def circuit():
        qml.X(a)
        qml.Hadamard(b)
        qml.CNOT([b, c])

        @qw.repeat_until
        def again():
            qw.reset(b)
            qml.Hadamard(b)
            return qml.measure(b, reset=True)

        again()
        qw.reset([c, b], [0, 0, 1, 0])
        return qml.probs([b, a, c]), qml.expval(qml.Z(b))

    check(
        engine,
        circuit,
        (np.eye(8)[3], 1),
        0,
        device={"wires": [c, "idle", a, b]} if declared else {},
    )


@every_engine
@pytest.mark.parametrize("angle", [np.pi, np.pi - 1e-9, np.pi + 1e-15, 3 * np.pi])
def test_guards_with_probabilities_within_rounding_of_0_and_1(engine, angle):
    def circuit():
        never = qw.while_loop(lambda: toss(angle) == 0)(qml.X)(0)
        once = qw.repeat_until(toss)(angle)
        always = qw.while_loop(lambda: toss(angle), max_iterations=3)(lambda: None)()
        return qml.expval(never), qml.expval(once), qml.expval(always), qml.expval(qml.Z(0))

    check(engine, circuit, (0, 1, 3, 1), 0)


@every_engine
def test_one_wire_measured_twice_in_a_row(engine):
    def circuit():
        qml.Hadamard(0)
        rounds = qw.while_loop(lambda: qml.measure(0) != qml.measure(0))(qml.Hadamard)(0)
        same = qml.measure(0) == qml.measure(0)
        return qml.expval(rounds), qml.expval(same)

    check(engine, circuit, (0, 1), 0)


@every_engine
def test_a_guard_that_joins_two_outcomes_and_a_limit(engine):
    def circuit():
        tries = qw.Counter()
        rounds = qw.while_loop(lambda: (fair() | fair()) & (tries < 3))(tries.increment)()
        return tuple(qml.expval(rounds == k) for k in range(5))

    check(engine, circuit, (1 / 4, 3 / 16, 9 / 64, 27 / 64, 0), 0.5)


@every_engine
@pytest.mark.parametrize(
    "limit, probabilities", [(0, [1]), (1, [0.5, 0.5]), (2, [0.5, 0.25, 0.25])]
)
def test_a_while_loop_gives_up_exactly_at_its_limit(engine, limit, probabilities):
    def circuit():
        return qml.probs(op=qw.while_loop(fair, max_iterations=limit)(lambda: None)())

    check(engine, circuit, probabilities, 0.5)


@every_engine
@pytest.mark.parametrize(
    "limit, probabilities", [(0, [1, 0]), (1, [0, 0, 0.5, 0.5]), (2, [0, 0, 0, 0.5, 0.25, 0.25])]
)
@keeps_a_list
def test_the_last_outcome_tells_success_from_giving_up(engine, limit, probabilities):
    def circuit():
        last = []

        @qw.repeat_until(max_iterations=limit)
        def attempt():
            last.append(fair())
            return last[0]

        return qml.probs(op=[attempt(), last[0]])

    check(engine, circuit, probabilities, 0.5)


@samplers
def test_samples_of_the_last_round_line_up_with_the_attempts(engine):
    def circuit():
        last = {}

        @qw.repeat_until
        def attempt():
            qml.X("parity")
            last["parity"] = qml.measure("parity")
            return fair()

        attempts = attempt()
        both = [attempts, last["parity"]]
        return (
            qml.sample(attempts),
            qml.sample(last["parity"]),
            qml.sample(qml.Z("parity")),
            qml.counts(both),
        )

    attempts, parity, z, counts = on(engine, circuit, shots=500)()
    assert attempts.dtype.kind == "i" and attempts.max() > 4 and np.any(np.diff(attempts) < 0)
    assert np.array_equal(attempts % 2, parity) and np.array_equal(z, 1 - 2 * parity)
    assert counts["2,0"] == np.sum(attempts == 2) and sum(counts.values()) == 500


@every_engine
def test_leaving_in_mid_body_after_a_trainable_gate(engine):
    def circuit(t):
        @qw.repeat_until
        def body():
            qml.RX(t, 0)
            done = fair()
            qw.switch(done, {0: lambda: qml.RX(2 * t, 0)})
            return done

        body()
        return qml.expval(qml.Z(0))

    def value(t):
        return (np.exp(1j * t) / (2 - np.exp(3j * t))).real

    check(engine, lambda: circuit(0.3), value(0.3))
    shots = {"shots": 6000} if engine == "qwhile.qsharp" else {}
    estimate = qw.estimate_gradient(on(engine, circuit, **shots))(0.3)
    assert_agrees(estimate, (value(0.30001) - value(0.29999)) / 2e-5)
    assert estimate.standard_error < 0.15


@every_engine
@keeps_a_list
def test_an_outcome_is_0_where_the_body_never_ran(engine):
    def circuit():
        seen = []
        qml.X(0)
        rounds = qw.while_loop(fair)(lambda: seen.append(qml.measure(0)))()
        return qml.expval(seen[0] == (rounds > 0))

    check(engine, circuit, 1, 0)


@every_engine
def test_each_call_of_a_loop_has_its_own_count(engine):
    def circuit():
        loop = qw.repeat_until(toss)
        first, second = loop(np.pi), loop(np.pi / 2)
        return qml.expval(first), qml.expval(2 * first - second / 2), qml.expval(second % 2)

    check(engine, circuit, (1, 1, 2 / 3))


@every_engine
@keeps_a_list
def test_counters_saturate_and_start_again_inside_a_loop(engine):
    def circuit():
        total, inner = qw.Counter(limit=5), []

        @qw.while_loop(lambda: total < 100, max_iterations=4)
        def body():
            inner.append(qw.Counter())
            for counter in (inner[0], total, total):
                counter.increment()

        body()
        return qml.expval(total), qml.expval(inner[0])

    check(engine, circuit, (5, 1), 0)


@every_engine
def test_cond_with_else_on_a_count_that_its_branch_changes(engine):
    def circuit():
        count = qw.Counter()

        def first():
            count.increment()
            qml.X(0)

        qml.cond(count == 0, first, lambda: qml.X(1))()
        return qml.probs([0, 1])

    check(engine, circuit, [0, 0, 1, 0], 0)


@every_engine
def test_a_loop_inside_cond(engine):
    def circuit():
        count = qw.Counter()

        def run():
            qw.repeat_until(lambda: count.increment() or fair())()

        qml.cond(fair(), run)()
        return qml.expval(count)

    check(engine, circuit, 1, 1.5)


@every_engine
def test_a_general_measurement_collapses_only_what_it_must(engine):
    def circuit():
        qml.Hadamard(0)
        qml.Hadamard(1)
        weight = qw.measure(
            [np.diag([1, 0, 0, 0]), np.diag([0, 1, 1, 0]), qml.Projector([1, 1], [0, 1])], [0, 1]
        )
        qw.switch(weight, {0: lambda: qml.X(2), 2: lambda: qml.measure(2)}, lambda: qml.Hadamard(2))
        return qml.probs(op=weight), qml.expval(qml.X(0) @ qml.X(1)), qml.expval(qml.X(2))

    check(engine, circuit, ([0.25, 0.5, 0.25], 0.5, 0.5))


@every_engine
def test_pennylanes_own_arithmetic_on_outcomes(engine):
    def circuit():
        a, b = fair(), toss(np.pi / 3)
        values = [2 * a - b / 2, np.float64(3) * a + 1, ~a & b, (a + b) % 2, a ^ b, 1 - a >= b]
        return tuple(map(qml.expval, values))

    check(engine, circuit, (0.875, 2.5, 0.125, 0.5, 0.5, 0.875), 1.5)


@every_engine
def test_postselection(engine):
    def circuit():
        qml.Hadamard(0)
        qml.CRY(1.0, [0, 1])
        rounds = qw.while_loop(fair)(lambda: qml.measure(0, postselect=1))()
        return qml.expval(qml.Z(1)), qml.expval(rounds)

    check(engine, circuit, ((1 + 2 * np.cos(1.0)) / 3, 2 / 3), 1.5)


@pytest.mark.parametrize(
    "method", ["best", "parameter-shift", "hadamard", qml.gradients.param_shift, "finite-diff"]
)
def test_a_trainable_gate_in_a_switch(method):
    def circuit(x):
        qw.switch(toss(x[0]), {1: lambda: qml.RX(x[1], 0)}, lambda: qml.RY(2 * x[1], 0))
        return qml.expval(qml.Z(0))

    a, b = x = qml.numpy.array([1.0, 0.5])
    p = np.sin(a / 2) ** 2
    expected = [
        np.sin(a) / 2 * (np.cos(b) - np.cos(2 * b)),
        -p * np.sin(b) - 2 * (1 - p) * np.sin(2 * b),
    ]
    exact = qml.grad(on("exact", circuit, diff_method=method))(x)
    np.testing.assert_allclose(exact, expected, atol=1e-6)
    if method != "finite-diff":
        sampled = qml.grad(on("qwhile.qubit", circuit, diff_method=method))(x)
        np.testing.assert_allclose(sampled, expected, atol=0.02)
