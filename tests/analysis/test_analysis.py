"""`qw.analyze`, appendix B's bounds, and `qw.sample_budget`."""

import case_studies
import numpy as np
import pennylane as qml
import pytest
from catalogue import CASES, chance, fair_rounds, qnode, toss
from every_engine import on

import pennylane_qwhile as qw
from pennylane_qwhile.analysis.arguments import Chain
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution, survivals
from pennylane_qwhile.export.tracing import trace
from pennylane_qwhile.frontend.lowering.circuit import Circuit
from pennylane_qwhile.gradients.differential.bounds import moment, series
from pennylane_qwhile.gradients.differential.schedules import Schedule, normaliser
from pennylane_qwhile.gradients.differential.transformation import differential
from pennylane_qwhile.gradients.options import EstimatorOptions
from pennylane_qwhile.language import Const
from pennylane_qwhile.measurements.sampled import Sampled

PAPER = Schedule.paper(0.25)
RESCALED = 2.4638772 / normaliser(0.25)  # to the normaliser of the paper's figures
UNBOUNDED = ["attempts", "variance_of_attempts", "attempts_without_reset", "nested"]


@pytest.mark.parametrize(
    "epsilon, true, published",
    [(0.5, 472.90, 243.19), (0.6681, 1553.69, 798.98), (0.76, 4338.10, 2230.87)],
)
def test_the_bound_on_the_second_moment(epsilon, true, published):
    bound = moment(series(PAPER, 1, 1, epsilon, 1, 1), 2, 1, 2)
    np.testing.assert_allclose([bound, bound * RESCALED], [true, published], rtol=0, atol=5.1e-3)


def test_the_bound_on_the_fourth_moment():
    bound = moment(series(PAPER, 1, 1, 0.76, 1, 3), 4, 1, 2)
    np.testing.assert_allclose([bound, bound * RESCALED**3], [5.984e8, 8.137e7], rtol=1e-4)


def test_far_terms_are_bounded_from_above():
    k, epsilon = np.arange(1, 600_000), 0.9999
    summed = 4 / PAPER.mu(1)[0] + np.cumsum(1 / PAPER.mu(len(k))) @ (
        epsilon ** (k - 1) * (2 + 2 / epsilon)
    )
    assert summed < series(PAPER, 1, 1, epsilon, 1, 1) < 1.1 * summed


def weight_moments(program, values, index):
    """E[w^2] and E[w^4] of the differential program, for each value of its outputs."""
    transformed, table = differential(program, index, EstimatorOptions(), copies=False)
    *outputs, weight = transformed.outputs
    level = sum((var * 1000**k for k, var in enumerate(outputs)), Const(0))
    requests = [
        MeasurementRequest(weight * weight, level),
        MeasurementRequest(weight * weight * weight * weight, level),
    ]
    solution = Solution(transformed, values, requests, table)
    for request in requests:
        answer = solution.answer(request)
        rows = np.array([[x // 1000**k % 1000 for k in range(len(outputs))] for x in answer])
        yield rows, np.array([rho.trace().real for rho in answer.values()])


# In these a result, or the derivative of an angle, has no largest value or is trained itself.
UNCOVERED = [
    "two_in_a_row",
    "angles_from_a_table",
    "weighted_outcome",
    "accumulated_angle",
    "function_of_a_count",
    "slower_of_two_links",
]


@pytest.mark.parametrize("name", UNCOVERED)
def test_an_analysis_says_why_it_has_no_bounds(name):
    analysis = qw.analyze(qnode(name))(CASES[name].x)
    assert analysis.termination_probability == pytest.approx(1)
    assert analysis.second_moment_bound is None and analysis.notes[0].startswith("No bounds")


@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in [*UNBOUNDED, *UNCOVERED, "quantum_walk"]]
)
def test_the_bounds_lie_above_the_exact_moments(name):
    x = CASES[name].x
    chain = Chain(qnode(name), [x], {})
    circuit = Circuit(chain.tape, trained=True)
    roots = np.zeros((2, len(chain.matrix)))
    for row, index in enumerate(circuit.trainable):
        for group in Sampled(circuit).groups:
            found = weight_moments(group.program, circuit.values, index)
            for k, (rows, weights) in enumerate(found):
                values = 1.0 if CASES[name].value.shape else group.read(0, rows)
                roots[k, row] += np.sum(weights * values ** (2 * k + 2)) ** (1 / (2 * k + 2))
    second, fourth = (roots @ np.abs(chain.matrix)).max(axis=1)
    analysis = qw.analyze(qnode(name))(x)
    assert 0 < second**2 <= analysis.second_moment_bound * (1 + 1e-9)
    assert 0 < fourth**4 <= analysis.fourth_moment_bound * (1 + 1e-9)


def test_the_bounds_lie_above_the_moments_of_the_walk():
    """Each of an angle's two gates has weight 2, its rounds are geometric, and |O| <= 1."""
    analysis, j = qw.analyze(qnode("quantum_walk"))([1.0, 2.0]), np.arange(5000)
    for order, bound in [(2, analysis.second_moment_bound), (4, analysis.fourth_moment_bound)]:
        assert 4**order * (1 - 0.04068746) ** j @ PAPER.mu(len(j)) ** (1.0 - order) < bound
    assert analysis.running_count == 2 and analysis.decay_rate == pytest.approx(1 - 0.04068746)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_no_bound_for_a_result_without_one(name):
    analysis = qw.analyze(qnode(name))(CASES[name].x)
    assert analysis.second_moment_bound is analysis.fourth_moment_bound is None
    assert "no largest value" in str(analysis) and analysis.termination_probability == 1


@pytest.mark.parametrize(
    "start, ending, reason",
    [(1.0, np.cos(0.5) ** 2, "does not always end"), (0.0, 1, "from some state")],
)
def test_no_bound_with_a_dark_state(start, ending, reason):
    def circuit(t):
        qml.RY(t, 0)
        qw.while_loop(lambda: qml.measure(0))(qml.RZ)(t, 0)
        return qml.expval(qml.Z(0))

    analysis = qw.analyze(on("exact", circuit))(start)
    assert analysis.termination_probability == pytest.approx(ending)
    assert analysis.decay_rate == pytest.approx(1)
    assert analysis.second_moment_bound is None and reason in analysis.notes[0]


def test_the_decay_rate_is_no_bound_but_the_survival_is():
    angle, circuit = case_studies.mizel_angle(10), qnode("amplitude_amplification")
    analysis = qw.analyze(circuit)(angle)
    assert analysis.decay_rate == pytest.approx(0.6681, abs=5e-5)
    assert (analysis.running_count, analysis.loop_count) == (1, 1)
    traced = trace(circuit, [angle], {})
    request = MeasurementRequest(level=traced.program.outputs[0])
    answer = Solution(traced.program, traced.values, [request]).answer(request)
    ends = np.array([answer[k].trace().real for k in range(41)])
    assert ends[10] == pytest.approx(0.0507, abs=5e-5) and ends[10] > analysis.decay_rate**10
    epsilon, rounds = analysis.survival
    assert all(ends[k:].sum() <= epsilon ** (k // rounds) + 1e-12 for k in range(41))
    [survival] = survivals(traced.program, traced.values)
    assert all(ends[k + 1 :].sum() <= worst for k, worst in enumerate(survival.probabilities()))


def test_the_figures_of_nested_and_bounded_loops():
    analysis = qw.analyze(qnode("nested"))([2.0, 1.8])
    outer, inner = analysis.loops
    p, both = chance(2.0), chance(2.0) * chance(1.8)
    np.testing.assert_allclose(
        [outer.mean_entries, outer.mean_rounds, outer.variance_rounds, outer.decay_rate],
        [1, 1 / p, (1 - p) / p**2, 1 - p],
    )
    np.testing.assert_allclose(
        [inner.mean_entries, inner.mean_rounds, inner.variance_rounds, inner.decay_rate],
        [1 / p, 1 / both, (1 - both) / both**2, 1 - chance(1.8)],
    )
    assert analysis.loop_count == 2 and f"{1 / both:.6g}" in str(analysis)
    assert qw.analyze(qnode("bounded_guard"))(1.1).decay_rate == 0
    assert qw.analyze(qnode("shared_inside_and_outside"))(0.7).running_count == 3
    assert qw.analyze(qnode("running_example"))(0.9).loops[0].mean_rounds == pytest.approx(1)


def test_the_decay_rate_of_a_wide_loop():
    def circuit(t):
        qw.while_loop(lambda: toss(t))(qml.QFT)(range(4))
        return qml.expval(qml.Z(0))

    assert qw.analyze(on("exact", circuit))(1.0).decay_rate == pytest.approx(chance(1.0), abs=1e-6)


@pytest.mark.parametrize("method", ["eul", "eul-adaptive"])
@pytest.mark.parametrize("name, precision", [("running_example", 0.1), ("nested", 0.2)])
def test_a_budget_keeps_its_promise(method, name, precision):
    case, runs = CASES[name], 60
    budget = qw.sample_budget(qnode(name, diff_method=method), precision, 0.1)(case.x)
    assert budget.method == method and str(budget.empirical) in str(budget)
    assert (
        (budget.analytical is None) == (method != "eul" or name == "nested") == bool(budget.notes)
    )
    for shots in filter(None, [budget.empirical, budget.empirical_with_bound, budget.analytical]):
        circuit = qnode(name, diff_method=method, shots=[shots] * runs)
        gradients = qml.jacobian(lambda x, f=circuit: qml.math.stack(f(x)))(qml.numpy.array(case.x))
        errors = np.abs(gradients - case.gradient)
        assert np.all(np.mean(errors > precision, axis=0) <= 0.1)
        if shots == budget.empirical:  # and it wastes little
            assert np.sqrt(np.mean(errors**2, axis=0)).max() > precision * np.sqrt(0.1) / 2


@pytest.mark.parametrize("arguments", [(0, 0.1), (0.1, 1), (np.nan, 0.1), (0.1, "0.1")])
def test_a_budget_checks_its_arguments(arguments):
    with pytest.raises(ValueError, match="must"):
        qw.sample_budget(qnode("attempts"), *arguments)


def test_what_planning_refuses():
    with pytest.raises(TypeError, match="Expected a QNode"):
        qw.analyze(toss)(1.0)
    with pytest.raises(ValueError, match="No argument can be differentiated"):
        qw.estimate_gradient(qnode("attempts"))(t=1.0)
    with pytest.raises(ValueError, match="one circuit"):
        qw.estimate_gradient(qnode("attempts"))(np.array([1.0, 2.0]))
    with pytest.raises(ValueError, match="'eul-adaptive'"):
        qw.estimate_gradient(qnode("attempts", diff_method="spsa"))(1.0)
    with pytest.raises(ValueError, match="`QubitUnitary`"):
        qw.estimate_gradient(
            on(
                "exact",
                lambda u: fair_rounds(lambda: qml.QubitUnitary(u, 0)) is None or qml.probs(0),
            )
        )(np.eye(2))


def test_no_bound_where_an_angle_reads_an_unbounded_count():
    def circuit(t):
        qml.RX(qw.repeat_until(toss)(2.0) * t, 0)
        return qml.expval(qml.Z(0))

    analysis = qw.analyze(on("exact", circuit))(0.3)
    assert analysis.second_moment_bound is None and "angles read counts" in str(analysis)


def test_no_bound_where_the_distribution_falls_faster_than_the_loop_ends():
    def circuit(t):
        qw.repeat_until(toss)(t)
        return qml.expval(qml.Z(0))

    options = {"diff_method": "eul", "gradient_kwargs": {"distribution": lambda j: 9 * 0.1**j}}
    analysis = qw.analyze(on("exact", circuit, **options))(0.3)
    assert analysis.second_moment_bound is None and "diverges" in str(analysis)


def test_a_budget_past_the_exact_engines_qubits_is_empirical():
    def circuit(t):
        for wire in range(13):
            qml.X(wire)
        return qml.expval(toss(t))

    budget = qw.sample_budget(on("qwhile.qubit", circuit, diff_method="eul"), 0.1, 0.1)(1.0)
    assert budget.analytical is None and budget.empirical > 100 and "12 qubits" in str(budget)
