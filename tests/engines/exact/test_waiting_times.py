"""Functions of counts, at success probabilities where their values can't be listed."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, toss
from hypothesis import given
from long_runs import (
    angle_for,
    link,
    mean_maximum,
    mean_power,
    mean_power_of_difference,
    tail_of_maximum,
)
from random_programs import programs, seeded

import pennylane_qwhile as qw
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.engines.exact.waiting import Expansion
from pennylane_qwhile.language import Assign, Var, While, op

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RARE, LIFETIME, LATE = 1e-4, 7e3, 30_000


def exact(circuit, **options):
    return qml.QNode(circuit, qml.device("qwhile.qubit"), **options)


def assert_matches(circuit, formula, p=RARE, lifetime=LIFETIME):
    """The value, and the derivatives by the herald's angle and the lifetime by a complex step."""
    t, qnode = angle_for(p), exact(circuit)

    def expected(t, lifetime):
        return formula(chance(t), np.exp(-1 / lifetime))

    assert qnode(t, lifetime) == pytest.approx(expected(t, lifetime), rel=1e-9)
    slopes = 1e30 * np.imag([expected(t + 1e-30j, lifetime), expected(t, lifetime + 1e-30j)])
    gradient = qml.grad(qnode)(qml.numpy.array(t), qml.numpy.array(lifetime))
    np.testing.assert_allclose(gradient, slopes, rtol=1e-8)


def test_known_answers():
    def circuit(t):
        return qml.expval(np.maximum(link(t, 0), link(t, 1)) > LATE)

    assert exact(circuit)(angle_for(RARE)) == pytest.approx(0.09708119, abs=1e-8)


OF_ONE = {
    "exp": (lambda n, T: np.exp(-n / T), mean_power),
    "power": (lambda n, T: qml.math.exp(-1 / T) ** n, mean_power),
    "base 2": (lambda n, T: np.exp2(-n / T / np.log(2)), mean_power),
    "inverse": (lambda n, T: 1 / np.exp(n / T), mean_power),
    "expm1": (lambda n, T: np.expm1(-n / T), lambda p, r: mean_power(p, r) - 1),
    "root": (lambda n, T: np.sqrt(np.exp(-2 * n / T)), mean_power),
    "growing": (lambda n, T: np.exp(n / T / 9), lambda p, r: mean_power(p, r ** (-1 / 9))),
    "times n": (lambda n, T: n * np.exp(-n / T), lambda p, r: mean_power(p, r) ** 2 / (p * r)),
    "tail": (lambda n, T: n > LATE, lambda p, r: (1 - p) ** LATE),
    "good enough": (
        lambda n, T: (1 + np.exp(-n / 7e3)) / 2 > 0.75,
        lambda p, r: 1 - (1 - p) ** int(7e3 * np.log(2)),
    ),
    "one value": (lambda n, T: n == 5000, lambda p, r: p * (1 - p) ** 4999),
    "capped": (lambda n, T: np.minimum(n, LATE), lambda p, r: (1 - (1 - p) ** LATE) / p),
    "rate": (lambda n, T: 1 / n, lambda p, r: -p * np.log(p) / (1 - p)),
    "in blocks": (lambda n, T: (n - 1) // 999, lambda p, r: 1 / ((1 - p) ** -999 - 1)),
}


@pytest.mark.parametrize("name", OF_ONE)
def test_a_function_of_one_count(name):
    function, formula = OF_ONE[name]
    assert_matches(lambda t, T: qml.expval(function(link(t), T)), formula)


OF_TWO = {
    "maximum": (lambda a, b, T: np.maximum(a, b), lambda p, r: mean_maximum(p)),
    "by where": (lambda a, b, T: np.where(a > b, a, b), lambda p, r: mean_maximum(p)),
    "minimum": (lambda a, b, T: np.minimum(a, b), lambda p, r: 1 / (p * (2 - p))),
    "distance": (lambda a, b, T: abs(a - b), lambda p, r: 2 * mean_maximum(p) - 2 / p),
    "tie": (lambda a, b, T: a == b, lambda p, r: p / (2 - p)),
    "decay": (lambda a, b, T: np.exp(-abs(a - b) / T), mean_power_of_difference),
    "sum": (lambda a, b, T: np.exp(-(a + b) / T), lambda p, r: mean_power(p, r) ** 2),
    "tail": (lambda a, b, T: np.maximum(a, b) > LATE, lambda p, r: tail_of_maximum(p, LATE)),
    "either": (lambda a, b, T: (a > LATE) | (b > LATE), lambda p, r: tail_of_maximum(p, LATE)),
    "apart": (lambda a, b, T: abs(a - b) > 4000, lambda p, r: 2 * (1 - p) ** 4001 / (2 - p)),
    "decayed too far": (
        lambda a, b, T: np.exp(-abs(a - b) / 7e3) < 0.5,
        lambda p, r: 2 * (1 - p) ** int(7e3 * np.log(2) + 1) / (2 - p),
    ),
    "tail of the sum": (
        lambda a, b, T: a + b > LATE,
        lambda p, r: (1 - p) ** LATE + LATE * p * (1 - p) ** (LATE - 1),
    ),
}


@pytest.mark.parametrize("name", OF_TWO)
def test_a_function_of_two_counts(name):
    function, formula = OF_TWO[name]
    assert_matches(lambda t, T: qml.expval(function(link(t), link(t), T)), formula)


# Each channel for the decay d, and the exponents k of E[d^k] that give <X> and <Z> from a state.
MEMORIES = {
    "phase flip": (lambda d: qml.PhaseFlip((1 - d) / 2, "m"), 1, 0),
    "phase damping": (lambda d: qml.PhaseDamping(1 - d, "m"), 0.5, 0),
    "depolarizing": (lambda d: qml.DepolarizingChannel(0.75 * (1 - d), "m"), 1, 1),
    "amplitude damping": (lambda d: qml.AmplitudeDamping(1 - d, "m"), 0.5, 1),
    "warm": (lambda d: qml.GeneralizedAmplitudeDamping(1 - d, 0.5, "m"), 0.5, 1),
}


@pytest.mark.parametrize("name", MEMORIES)
@pytest.mark.parametrize("links", [1, 2])
def test_a_memory_decays_while_it_waits(name, links):
    channel, across, along = MEMORIES[name]
    mean, rest = (mean_power, mean_power_of_difference)[links - 1], name == "amplitude damping"

    def circuit(t, lifetime):
        qml.RY(1.0, "m")
        wait = link(t) if links == 1 else abs(link(t) - link(t))
        channel(np.exp(-wait / lifetime))
        return qml.expval(qml.X("m") + qml.Z("m"))

    def formula(p, r):
        return np.sin(1) * mean(p, r**across) + rest + (np.cos(1) - rest) * mean(p, r**along)

    assert_matches(circuit, formula)


def test_thermal_relaxation_for_the_time_waited():
    def circuit(t, lifetime):
        qml.Hadamard("m")
        qml.ThermalRelaxationError(0.0, lifetime, lifetime / 2, link(t), "m")
        return qml.expval(qml.X("m") + qml.Z("m"))

    assert_matches(circuit, lambda p, r: mean_power(p, r * r) + 1 - mean_power(p, r))


def test_only_the_earlier_link_decays():
    def circuit(t, lifetime):
        qml.Hadamard("a")
        first, second = link(t), link(t)
        flip = (1 - np.exp(-(second - first) / lifetime)) / 2
        qml.cond(first < second, qml.PhaseFlip)(flip, "a")
        return qml.expval(qml.X("a"))

    assert_matches(circuit, lambda p, r: (1 + mean_power_of_difference(p, r)) / 2)


def test_links_in_plain_python_and_from_random_draws():
    @qw.autograph
    def circuit(t, lifetime):
        first, second = 1, 1
        while not toss(t):
            first += 1
        while not qw.random.bernoulli(qml.math.sin(t / 2) ** 2):
            second += 1
        wait = first - second if first > second else second - first
        return qml.expval(np.exp(-wait / lifetime) + max(first, second) / 1e4)

    assert_matches(circuit, lambda p, r: mean_power_of_difference(p, r) + mean_maximum(p) / 1e4)


@pytest.mark.parametrize("result", ["coherence", "time"])
def test_a_cutoff_starts_both_links_again(result):
    cutoff = 3000

    def circuit(t, lifetime):
        time = qw.Variable(0)

        @qw.repeat_until
        def both():
            qw.reset("m", np.array([1, 1]) / np.sqrt(2))
            first, second = link(t), link(t)
            qml.PhaseFlip((1 - np.exp(-abs(first - second) / lifetime)) / 2, "m")
            time.set(time + np.maximum(first, second))
            return abs(first - second) <= cutoff

        both()
        return qml.expval(time if result == "time" else qml.X("m"))

    def within(p, r):
        x = (1 - p) * r
        return p / (2 - p) * (1 + 2 * x * (1 - x**cutoff) / (1 - x))

    def formula(p, r):
        return (mean_maximum(p) if result == "time" else within(p, r)) / within(p, 1)

    assert_matches(circuit, formula)


def test_times_in_seconds():
    def circuit(t, lifetime):
        first, second = qw.Variable(link(t) * 1e-3), qw.Variable(0.0)
        qw.repeat_until(lambda: (second.set(second + 1e-3), toss(t))[1])()
        return qml.expval(np.exp(-1e3 * abs(first - second) / lifetime))

    assert_matches(circuit, mean_power_of_difference)


def test_an_exponential_of_a_total_over_nested_loops():
    def circuit(t, lifetime):
        sent = qw.Counter()

        @qw.repeat_until
        def swap():
            qw.repeat_until(lambda: (sent.increment(), toss(t))[1])()
            return toss(np.pi / 2)

        swap()
        return qml.expval(np.exp(-sent / lifetime))

    assert_matches(circuit, lambda p, r: mean_power(p / 2, r))


def test_an_exponential_needs_no_geometric_count():
    """Without a reset, the first attempt nearly always succeeds, and the others hardly ever."""

    def circuit(t, lifetime):
        attempts = qw.repeat_until(lambda: (qml.RX(t, 0), qml.measure(0) == 0)[1])()
        return qml.expval(1 - np.exp(-(attempts - 1) / lifetime))

    t, r = angle_for(RARE), np.exp(-1 / LIFETIME)
    assert exact(circuit)(t, LIFETIME) == pytest.approx(RARE * (1 - mean_power(RARE, r)), rel=1e-9)


def test_a_memory_that_decays_inside_the_loop_beside_a_function_of_two_counts():
    def circuit(t, lifetime):
        qml.Hadamard("m")
        first = link(t)
        flip = (1 - qml.math.exp(-1 / lifetime)) / 2
        second = qw.repeat_until(lambda: (qml.PhaseFlip(flip, "m"), toss(t))[1])()
        qml.Hadamard("m")
        return qml.expval((1 - 2 * qml.measure("m")) * (first < second))

    def formula(p, r):
        return mean_power(p, r) - mean_power(p, r * (1 - p)) / (1 - p)

    assert_matches(circuit, formula, lifetime=5e4)


def test_unequal_links_against_a_double_sum():
    """A Gaussian decay, as of a spin in a slow bath, is no exponential of either count."""
    p, n = np.array([0.05, 0.02]), np.arange(1, 2000)
    joint = np.outer(*(x * (1 - x) ** (n - 1) for x in p))

    def results(a, b):
        return np.exp(-(((a - b) / 30) ** 2)), 1 / np.maximum(a, b)

    @exact
    def circuit():
        return [qml.expval(x) for x in results(*map(link, angle_for(p)))]

    expected = [(joint * x).sum() for x in results(n[:, None], n)]
    np.testing.assert_allclose(circuit(), expected, rtol=1e-9)


def test_probabilities_variances_and_postselection():
    @exact
    def circuit(t):
        n = link(t)
        qml.cond(n > LATE, qml.X)(0)
        return qml.probs(op=n > 1000), qml.var(np.exp(-n / LIFETIME)), qml.probs(0)

    r, early, late = np.exp(-1 / LIFETIME), (1 - RARE) ** 1000, (1 - RARE) ** LATE
    first, variance, second = circuit(angle_for(RARE))
    np.testing.assert_allclose([first, second], [[1 - early, early], [1 - late, late]], rtol=1e-9)
    assert variance == pytest.approx(mean_power(RARE, r * r) - mean_power(RARE, r) ** 2, rel=1e-9)

    @exact
    def given_late(t):
        n = link(t)
        qml.cond(n > LATE, qml.X)(0)
        qml.measure(0, postselect=1)
        return qml.expval(n)

    assert given_late(angle_for(RARE)) == pytest.approx(LATE + 1 / RARE, rel=1e-9)


def test_a_rare_slow_kind_of_run_is_not_missed():
    """One run in a million has a slow link. A basis for the others can't see its tail."""

    @exact
    def circuit():
        angle = qw.lookup(angle_for(np.array([0.5, 0.002])), toss(angle_for(1e-6)))
        return qml.expval(link(angle) > 300)

    assert circuit() == pytest.approx(1e-6 * 0.998**300, rel=1e-8)


def test_a_strength_out_of_range_in_late_runs_is_an_error():
    @exact
    def circuit(t):
        qml.PhaseFlip(link(t) / LATE, 0)
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="out of its range"):
        circuit(angle_for(RARE))


def test_a_mean_that_is_infinite_is_refused(monkeypatch):
    monkeypatch.setattr("pennylane_qwhile.engines.exact.states.MAX_STATES", 2000)
    with pytest.raises(qw.TooLargeError, match="may be infinite"):
        exact(lambda t: qml.expval(np.exp(link(t) / 5000)))(angle_for(RARE))


def test_what_has_no_expansion_is_refused_with_the_reason(monkeypatch):
    monkeypatch.setattr("pennylane_qwhile.engines.exact.states.MAX_STATES", 2000)

    def circuit(t):
        return qml.expval(abs(link(t) - 2 * link(t)) < 1)

    with pytest.raises(qw.TooLargeError, match="shots.*steps other than"):
        exact(circuit)(angle_for(RARE))


def late(n):
    return np.exp(-n / 1e4)


BETWEEN_THE_POINTS = {
    "peak in the root": lambda n: np.exp(-1e4 * (np.sqrt(n) - 70) ** 2),
    "peak on a constant": lambda n: 1 + np.exp(-1e7 * (np.log(n) - 8.5) ** 2),
    "peak multiplied out": lambda n: np.exp(-(n * n - 1e4 * n + 25e6) / 10),
    "two steps": lambda n: np.tanh(1e5 * (late(n) - 0.5)) - np.tanh(1e5 * (late(n) - 0.5003)),
    "soft threshold": lambda n: 1 / (1 + np.exp(-500 * (late(n) - 0.9))),
    "precession": lambda n: np.cos(0.3 * n),
}


@pytest.mark.parametrize("name", BETWEEN_THE_POINTS)
def test_a_function_that_changes_between_the_points_of_a_grid(name):
    function, n = BETWEEN_THE_POINTS[name], np.arange(1.0, 500_000)
    summands = RARE * (1 - RARE) ** (n - 1) * function(n)
    circuit = exact(lambda p: qml.expval(function(qw.repeat_until(qw.random.bernoulli)(p))))
    assert circuit(RARE) == pytest.approx(summands.sum(), rel=1e-8)
    slope = summands @ (1 / RARE - (n - 1) / (1 - RARE))
    assert qml.grad(circuit)(qml.numpy.array(RARE)) == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(
    "exponent",
    [
        lambda a, b: (np.sqrt(a) - 70) ** 2 + np.log(b) / 1e4,
        lambda a, b: (np.sqrt(a) - 70) ** 2 + (np.sqrt(b) - 90) ** 2,
        lambda a, b: 1e3 * np.log(a / b / 2) ** 2 + (np.sqrt(a + b) - 300) ** 2,
    ],
    ids=["ridge", "point", "two ridges"],
)
def test_a_narrow_peak_of_two_counts_is_refused_and_not_missed(exponent, monkeypatch):
    monkeypatch.setattr("pennylane_qwhile.engines.exact.states.MAX_STATES", 2000)
    circuit = exact(lambda t: qml.expval(np.exp(-1e4 * exponent(link(t), link(t)))))
    with pytest.raises(qw.TooLargeError, match="narrow peaks"):
        circuit(angle_for(RARE))


@pytest.mark.parametrize(
    "function",
    [lambda x: np.tanh(20 * (np.exp(-x / 300) - 0.7)), lambda x: np.cos(x / 25)],
    ids=["soft threshold", "precession"],
)
def test_a_gentle_zero_or_turn_of_two_counts_is_no_peak(function):
    p, gap = 0.01, np.arange(5000.0)
    weights = np.where(gap, 2, 1) * p / (2 - p) * (1 - p) ** gap
    circuit = exact(lambda t: qml.expval(function(abs(link(t) - link(t)))))
    assert circuit(angle_for(p)) == pytest.approx(weights @ function(gap), rel=1e-8)


def test_a_batch_under_jax_and_torch():
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    circuit, p = exact(lambda t: qml.expval(np.maximum(link(t), link(t)))), np.array([0.1, 1e-3])
    t = angle_for(p)
    slopes = 1e30 * mean_maximum(chance(t + 1e-30j)).imag
    np.testing.assert_allclose(circuit(t), mean_maximum(p), rtol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda t: circuit(t).sum())(t), slopes, rtol=1e-5)
    circuit(tensor := torch.tensor(t, requires_grad=True)).sum().backward()
    np.testing.assert_allclose(tensor.grad, slopes, rtol=1e-9)


@seeded(6)
@given(programs(feedback=False))
def test_random_programs_agree_with_the_listing_of_their_counts(case):
    (program, values), rounds = case, Var("rounds")

    def counted(s):
        is_outer = isinstance(s, While) and s.condition == Var("again2")
        return [replace(s, body=(*s.body, Assign(rounds, rounds + 1))) if is_outer else s]

    weight = (op("exp", -rounds / 3) + op("sqrt", rounds)) * (program.outputs[1] + 1)
    request = MeasurementRequest(weight)
    found = [x(program.rewritten(counted), values, [request]) for x in (Expansion, Solution)]
    first, second = ([x.value(request)[0], *x.gradient([(request, 0, 1.0)])] for x in found)
    np.testing.assert_allclose(first, second, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "is_slow", [qw.random.bernoulli, lambda w: (qml.BitFlip(w, 0), qml.measure(0))[1]]
)
@pytest.mark.parametrize("fast", [1.0, 0.9])
def test_a_slow_link_that_has_no_probability_yet_but_a_derivative(is_slow, fast):
    def circuit(weight):
        p = np.where(qw.Variable(is_slow(weight)), 0.02, fast)
        return qml.expval(qw.repeat_until(lambda: qw.random.bernoulli(p))() > 200)

    gradient = qml.grad(qml.QNode(circuit, qml.device("qwhile.qubit")))(qml.numpy.array(0.0))
    assert gradient == pytest.approx(0.98**200, rel=1e-8)


def test_a_guard_that_reads_an_earlier_count():
    def circuit(t):
        is_late, again = link(t) > LATE, qw.Counter(limit=1)
        return qml.expval(qw.while_loop(lambda: is_late & (again < 1))(again.increment)())

    assert exact(circuit)(angle_for(RARE)) == pytest.approx((1 - RARE) ** LATE, rel=1e-9)


def test_a_power_of_a_decay_and_a_copy_of_a_count():
    def circuit(t, lifetime):
        n = link(t)
        return qml.expval(np.exp(-n / lifetime / 2) ** 2 + (qw.Variable(n) > LATE))

    assert_matches(circuit, lambda p, r: mean_power(p, r) + (1 - p) ** LATE)


def total_of(steps):
    def count(t):
        total = qw.Variable(0.0)

        @qw.repeat_until
        def attempt():
            total.set(total + steps())
            return toss(t)

        attempt()
        return total

    return count


NO_EXPANSION = {
    "more than two": lambda t: np.maximum(np.maximum(link(t), link(t)), link(t)),
    "not finite everywhere": lambda t: np.log(link(t) - 1.0),
    "in steps of one size": lambda t: total_of(lambda: 1 + 0.7 * toss(1.0))(t) > LATE,
    "computed from an earlier one": lambda t: qw.Variable(np.sqrt(link(t))) + link(t) > LATE,
}


@pytest.mark.parametrize("reason", NO_EXPANSION)
def test_each_obstacle_to_an_expansion_is_named(reason, monkeypatch):
    monkeypatch.setattr("pennylane_qwhile.engines.exact.states.MAX_STATES", 2000)
    with pytest.raises(ValueError, match=reason):
        exact(lambda t: qml.expval(NO_EXPANSION[reason](t)))(angle_for(RARE))


def test_a_wait_that_may_never_end_counts_only_the_runs_that_do():
    def circuit(t):
        is_broken = toss(np.pi / 2)
        n = qw.repeat_until(lambda: toss(t) & ~is_broken)()
        return qml.expval(n > 50)

    with pytest.warns(qw.NonTerminationWarning, match="probability 0.5"):
        assert exact(circuit)(angle_for(0.02)) == pytest.approx(0.98**50 / 2)


def test_a_loop_without_a_bound_that_reads_an_earlier_count_has_it_listed(monkeypatch):
    """Its rounds would add a factor each, so the expansion must give up early."""

    def circuit(t, lifetime):
        decay = np.exp(-link(t) / lifetime)
        return qml.expval(qw.repeat_until(qw.random.bernoulli)(0.5 + 0.4 * decay))

    n = np.arange(1, 200)
    expected = 0.3 * 0.7 ** (n - 1) @ (1 / (0.5 + 0.4 * np.exp(-n / 10)))
    assert exact(circuit)(angle_for(0.3), 10) == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr("pennylane_qwhile.engines.exact.solution._LAST_TRY", 2000)
    with pytest.raises(qw.TooLargeError, match="reads one that was made before that loop"):
        exact(circuit)(angle_for(RARE), LIFETIME)
