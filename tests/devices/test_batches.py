"""A broadcast tape gives what its entries give one at a time, from one lowering."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import toss
from pennylane import numpy as pnp

import pennylane_qwhile as qw
from pennylane_qwhile.engines.exact import Solution
from pennylane_qwhile.frontend.lowering.circuit import Circuit

W, X = np.array([0.4, 1.1, -0.7]), np.array([[0.9, 2.0], [1.4, 0.3], [2.2, -1.0]])


def node(circuit, device="qwhile.qubit", **options):
    return qml.QNode(circuit, qml.device(device, seed=3), **options)


def attempts(w, x, noise=0.0, **limit):
    def attempt():
        qml.RY(x[..., 0], 0)
        qml.CRX(w[0], [0, 2])
        qml.IsingXY(x[..., 1], [2, 0])
        qml.ctrl(qml.RZ, 2, control_values=0)(x[..., 0] * w[1], 0)
        qml.Rot(w[1], x[..., 1], 0.2, 1)
        qml.CNOT([0, 1])
        if noise:
            qml.AmplitudeDamping(noise, 2)
        return qml.measure(1, reset=True)

    qml.RX(x[..., 1] + w[2], 2)
    return qw.repeat_until(attempt, **limit)()


def retry(w, x):
    n = attempts(w, x)
    return qml.expval(qml.Z(0) @ qml.X(2) + 0.5 * qml.Y(2)), qml.var(n), qml.probs([2, 0])


def noisy(w, x):
    attempts(w, x, noise=0.2)
    return qml.var(qml.Y(2)), qml.probs(op=qml.X(0) @ qml.Y(2))


def bounded(w, x):
    return qml.probs(op=attempts(w, x, max_iterations=3))


def guard_first(w, x):
    qml.AngleEmbedding(x, [0, 4], rotation="Y")

    @qw.while_loop(lambda: qml.measure(0) == 0)
    def rounds():
        qml.IQPEmbedding(x, [0, 1])
        qml.BasicEntanglerLayers(qml.math.stack([w]), [1, 3, 2])

    return qml.expval(rounds() * w[2]), qml.expval(qml.Z(3))


def with_dark_states_that_no_run_enters(w, x):
    @qw.repeat_until
    def attempt():
        qml.ctrl(qml.RY, 1, control_values=0)(x[..., 0] + w[0], 0)
        qml.CRZ(x[..., 1], [0, 2])
        return qml.measure(0, reset=True)

    qml.H(2)
    return qml.expval(attempt()), qml.expval(qml.X(2))


def postselected(w, x):
    attempts(w, x)
    qml.measure(0, postselect=1)
    return qml.expval(qml.Z(2))


def without_a_measurement(w, x):
    qml.AngleEmbedding(x, [0, 1])
    qml.CRY(w[0], [0, 1])
    qml.evolve(qml.X(0) + qml.Z(0) @ qml.Y(1), x[..., 1])
    return qml.expval(qml.Z(1))


def with_a_trainable_coefficient(w, x):
    attempts(w, x)
    return qml.expval(qml.dot([w[2], 1.0], [qml.Z(0), qml.X(2)]))


def truncated(w, x):
    return qml.expval(np.sqrt(attempts(w, x)))


def entropy(w, x):
    attempts(w, x)
    return qml.vn_entropy(0), qml.purity(2)


def with_a_trainable_channel(w, x):
    attempts(w, x)
    qml.BitFlip(w[0] / 2, 0)
    return qml.expval(qml.Z(0))


TOGETHER = [
    *(retry, noisy, bounded, guard_first, with_dark_states_that_no_run_enters, postselected),
    *(without_a_measurement, with_a_trainable_coefficient),
]
ONE_BY_ONE = [truncated, entropy, with_a_trainable_channel]


def flat(results, entries):
    """A row for each entry, with all its results."""
    parts = results if isinstance(results, tuple) else [results]
    return qml.math.concatenate([qml.math.reshape(x, (entries, -1)) for x in parts], axis=1)


def one_at_a_time(circuit, w, x):
    return np.concatenate([flat(node(circuit)(w, row), 1) for row in x])


def loss_of(function):
    """A loss in which each entry and each result has another weight."""

    def loss(w, x):
        rows = flat(function(w, x), len(x))
        return sum(rows[b, k] * np.cos(b + 2 * k) for b, k in np.ndindex(*rows.shape))

    return loss


def by_differences(circuit):
    """The loss's gradients by W and by X, from values of single entries alone."""
    loss, start = loss_of(lambda w, x: one_at_a_time(circuit, w, x)), np.append(W, X)

    def at(point):
        return loss(point[:3], point[3:].reshape(X.shape))

    gradient = np.array([at(start + h) - at(start - h) for h in 1e-6 * np.eye(start.size)]) / 2e-6
    return gradient[:3], gradient[3:].reshape(X.shape)


def assert_close(found, expected, atol=1e-6):
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-6, atol=atol)


@pytest.mark.parametrize("circuit", TOGETHER + ONE_BY_ONE)
def test_values_and_gradients_are_those_of_the_entries(circuit, mocker):
    expected, gradients = one_at_a_time(circuit, W, X), by_differences(circuit)
    np.testing.assert_allclose(flat(node(circuit)(W, X), 3), expected, atol=1e-12)
    lowerings, backward = mocker.spy(Circuit, "__init__"), mocker.spy(Solution, "gradient")
    assert_close(qml.grad(loss_of(node(circuit)))(pnp.array(W), pnp.array(X)), gradients)
    assert lowerings.call_count == 2  # for the value, and for the gradient
    assert (backward.call_count == 1) == (circuit in TOGETHER)


@pytest.mark.parametrize("circuit", [retry, bounded, entropy])
def test_under_torch(circuit):
    torch = pytest.importorskip("torch")
    w, x = (torch.tensor(numbers, requires_grad=True) for numbers in (W, X))
    loss_of(node(circuit))(w, x).backward()
    assert_close([w.grad, x.grad], by_differences(circuit))


@pytest.mark.parametrize("way", ["grad", "jit(grad)", "grad(jit)", "jacfwd", "device_vjp"])
@pytest.mark.parametrize("circuit", [retry, postselected])
def test_under_jax(circuit, way, mocker):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    expected = by_differences(circuit)
    loss = loss_of(node(circuit, device_vjp=way == "device_vjp"))
    derivative = jax.jacfwd if way == "jacfwd" else jax.grad
    gradient = derivative(jax.jit(loss) if way == "grad(jit)" else loss, (0, 1))
    lowerings = mocker.spy(Circuit, "__init__")
    gradient = jax.jit(gradient) if way == "jit(grad)" else gradient
    assert_close(gradient(jax.numpy.array(W), jax.numpy.array(X)), expected)
    assert lowerings.call_count <= 3  # the value, and the derivatives by each kind of parameter


def test_jit_takes_no_derivative_by_inputs_that_are_only_traced():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    function = node(without_a_measurement)
    with qml.Tracker(function.device) as tracker:
        found = jax.grad(jax.jit(loss_of(function)))(W, X)
        assert_close([found], by_differences(without_a_measurement)[:1])
    assert tracker.totals["derivative_batches"] == 1


def test_a_jacobian_and_vmap_over_a_batch():
    jacobian = qml.jacobian(lambda w: node(postselected)(w, X))(pnp.array(W))
    rows = [qml.grad(lambda w, row=row: node(postselected)(w, row))(pnp.array(W)) for row in X]
    np.testing.assert_allclose(jacobian, rows, atol=1e-12)
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    found = jax.jit(jax.vmap(node(postselected), (0, None)))(np.array([W, 2 * W]), X)
    np.testing.assert_allclose(found, [one_at_a_time(postselected, w, X)[:, 0] for w in (W, 2 * W)])


def test_a_long_batch_goes_in_pieces():
    def circuit(x):
        return qml.expval(qw.repeat_until(toss)(x))

    x = np.linspace(0.5, 3, 1025)
    np.testing.assert_allclose(node(circuit)(x), np.sin(x / 2) ** -2)
    gradient = qml.grad(lambda x: node(circuit)(x).sum())(pnp.array(x))
    np.testing.assert_allclose(gradient, -np.cos(x / 2) / np.sin(x / 2) ** 3)


def test_one_entry_that_is_special_gets_its_digits_its_warning_or_its_error():
    def circuit(x):
        return qml.expval(qw.repeat_until(toss)(x))

    x = np.array([1.0, 2e-7])
    np.testing.assert_allclose(node(circuit)(x), np.sin(x / 2) ** -2, rtol=1e-9)
    with pytest.warns(qw.NonTerminationWarning, match="probability 1"):
        assert node(circuit)(np.array([np.pi, 0.0])) == pytest.approx([1, 0])
    with pytest.raises(ValueError, match="is nan; angles must be finite"):
        node(circuit)(np.array([1.0, np.nan]))

    def inverse(x):
        return qml.expval(1 / (1 - toss(x)))

    assert node(inverse)(np.zeros(2)) == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="infinite or NaN"):
        node(inverse)(np.array([0.0, 1.0]))

    def selected(x):
        qml.RY(x, 0)
        qml.measure(0, postselect=1)
        return qml.expval(qml.Z(0))

    assert node(selected)(np.array([1e-9, 1.0])) == pytest.approx([-1, -1])
    with pytest.raises(ValueError, match="No run passes"):
        node(selected)(np.array([0.0, 1.0]))


def test_states_and_matrices_are_broadcast_too():
    def circuit(states, unitaries, x):
        qml.AmplitudeEmbedding(states, [0, 1], normalize=True)
        qml.QubitUnitary(unitaries, 0)
        qml.RX(x, 1)
        return qml.probs([0, 1]), qml.state()

    arguments = np.array([[1.0, 2, 0, 1], [0, 1, -1, 0]]), qml.RY.compute_matrix(W[:2]), X[0]
    assert_close(node(circuit)(*arguments), node(circuit, "default.qubit")(*arguments), 1e-12)


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])
def test_with_shots(device, mocker):
    def circuit(x):
        n = qw.repeat_until(toss)(x)
        return qml.expval(n), qml.sample(n), qml.counts(n)

    x, function = np.array([1.2, np.pi, 2.0]), node(circuit, device, shots=[400, 500])
    lowerings, calls = mocker.spy(Circuit, "__init__"), mocker.spy(function.device._runner, "run")
    for shots, (mean, samples, counts) in zip([400, 500], function(x), strict=True):
        p = np.sin(x / 2) ** 2
        assert np.all(abs(mean - 1 / p) <= 4 * np.sqrt((1 - p) / shots) / p + 1e-12)
        assert samples.shape == (3, shots) and counts[1] == {1: shots}
        np.testing.assert_allclose(samples.mean(axis=1), mean)
    assert lowerings.call_count == calls.call_count == 1


@pytest.mark.parametrize("method", ["adjoint", "eul", "eul-adaptive"])
@pytest.mark.parametrize("inputs_too", [False, True])
def test_gradients_with_shots(method, inputs_too):
    def circuit(w, x):
        @qw.repeat_until(max_iterations=2)
        def attempt():
            qml.RY(w, 0)
            return toss(x)

        return qml.expval(attempt()), qml.probs(0)

    w, x = pnp.array(0.7), pnp.array([0.4, 2.0], requires_grad=inputs_too)
    found = qml.grad(loss_of(node(circuit, shots=4 * 10**6, diff_method=method)))(w, x)
    expected = qml.grad(loss_of(node(circuit)))(w, x)
    assert_close(*([found, expected] if inputs_too else [[found], [expected]]), 0.02)


def test_the_tracker_counts_each_entry():
    function = node(postselected, shots=10)
    with qml.Tracker(function.device) as tracker:
        function(W, X)
        function.update_shots(None)(W, X)
    assert tracker.history["executions"] == [3, 3] and tracker.totals["shots"] == 30
