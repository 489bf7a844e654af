"""The truth lies within two standard errors of `estimate_gradient`, or there is a warning."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, toss

import pennylane_qwhile as qw

pytestmark = pytest.mark.filterwarnings("error:The standard error:RuntimeWarning")


def estimator(circuit, method, shots):
    device = qml.device("qwhile.qubit", seed=1)
    return qw.estimate_gradient(qml.QNode(circuit, device, diff_method=method, shots=shots))


def assert_covers(estimates, truth):
    """In 95% of the runs, less three standard errors of that share; and not by being huge."""
    misses = np.array([x.gradient - truth for x in estimates])
    errors = np.array([x.standard_error for x in estimates])
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(estimates))
    assert np.all(np.mean(np.abs(misses) <= 2 * errors, axis=0) >= least)
    assert np.all(np.median(errors, axis=0) < 3 * np.sqrt(np.mean(misses**2, axis=0)))


@pytest.mark.parametrize(
    "name, method, shots, runs",
    [
        ("attempts", "eul-adaptive", 100, 200),
        ("attempts", "adjoint", 100, 50),
        ("variance_of_attempts", "eul", 100, 200),
        ("variance_of_attempts", "eul-adaptive", 100, 200),
        ("variance_of_attempts", "eul-adaptive", 2000, 100),
        ("variance_of_attempts", "adjoint", 100, 50),
        ("four_eigenvalues", "eul", 100, 50),
        ("four_eigenvalues", "eul-adaptive", 100, 50),
    ],
)
def test_the_coverage_in_loops(name, method, shots, runs):
    case = CASES[name]
    estimate = estimator(case.circuit, method, shots)
    assert_covers([estimate(case.x) for _ in range(runs)], case.gradient)


@pytest.mark.parametrize("method", ["parameter-shift", "hadamard"])
def test_the_coverage_where_few_shots_or_none_see_the_outcome(method):
    """Both tosses give 1 in one shot of a hundred."""
    estimate = estimator(
        lambda t: qml.expval(toss(t) * toss(2 * np.arcsin(0.02**0.5))), method, 100
    )
    assert_covers([estimate(1.0) for _ in range(300)], 0.01 * np.sin(1.0))


def test_the_coverage_of_a_variance_whose_mean_never_varies():
    def circuit(t):
        qml.RX(t, 0)
        return qml.var(qml.Z(0))

    estimate = estimator(circuit, "eul-adaptive", 100)
    assert_covers([estimate(0.15) for _ in range(100)], np.sin(0.3))


def test_batches_that_would_round_their_shots_alike():
    """A sixteenth of the shots has 4.999 ones in the mean."""
    angle = 2 * np.arcsin(np.sqrt(4.999 / 625))
    estimate = estimator(lambda t: qml.expval(toss(t)), "adjoint", 10_000)
    estimates = [estimate(angle) for _ in range(40)]
    assert_covers(estimates, np.sin(angle) / 2)
    assert all(2e-4 < x.standard_error < 5e-3 for x in estimates)


def test_adjoint_warns_of_an_outcome_that_no_shot_took():
    """The outcome has the probability 2.5e-5, but carries the whole derivative, 0.005."""

    def circuit(angles):
        return qml.expval(toss(angles[0]) + toss(angles[1]))

    with pytest.warns(RuntimeWarning, match=r"by angles\[1\] may be far too small.*eul-adaptive"):
        estimator(circuit, "adjoint", 100)(np.array([1.0, 0.01]))
    found = estimator(circuit, "adjoint", 10**6)(np.array([1.0, 0.01]))
    assert abs(found.gradient[1] - np.sin(0.01) / 2) < 2 * found.standard_error[1] < 0.005 / 2


@pytest.mark.parametrize("method", ["eul", "eul-adaptive", "adjoint"])
def test_a_gate_that_no_shot_reached_gives_a_warning(method):
    def circuit(theta):
        qml.cond(toss(0.002), qml.RX)(theta, 0)
        return qml.expval(qml.Z(0))

    with pytest.warns(RuntimeWarning, match="by theta is 0 only because no shot showed"):
        estimator(circuit, method, 100)(1.0)


@pytest.mark.parametrize("method, shots", [("adjoint", 100), ("eul", None)])
def test_an_exact_derivative_has_no_error_and_no_warning(method, shots):
    def circuit(theta, unused):
        qml.RX(theta, 0)
        return qml.expval(qml.Z(0))

    found = estimator(circuit, method, shots)(1.0, 2.0)
    assert found.gradient == pytest.approx((-np.sin(1), 0)) and found.standard_error == (0, 0)


@pytest.mark.parametrize("method", ["eul", "eul-adaptive", "adjoint"])
def test_one_shot_has_an_infinite_error(method):
    assert estimator(lambda t: qml.expval(toss(t)), method, 1)(1.0).standard_error == np.inf


@pytest.mark.parametrize("method", ["eul", "eul-adaptive", "adjoint"])
def test_the_error_does_not_depend_on_the_units(method):
    def relative_error(argument, result):
        def circuit(x):
            return qml.expval(qw.repeat_until(toss)(x / argument) * result)

        found = estimator(circuit, method, 100)(1.9 * argument)
        return found.standard_error / found.gradient

    assert relative_error(2.0**30, 2.0**-40) == pytest.approx(relative_error(1.0, 1.0))
