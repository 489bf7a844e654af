"""Arrays of measurement values do what NumPy's arrays do, and keep their weights' gradients."""

import autograd
import numpy as np
import pennylane as qml
import pytest
from catalogue import toss
from controllers import network, network_by_hand, weights
from every_engine import on
from pennylane import numpy as pnp

import pennylane_qwhile as qw

RANDOM = np.random.default_rng(4)
A, B, C = RANDOM.normal(size=(3, 5)), RANDOM.normal(size=5), RANDOM.normal(size=(2, 5, 2))

# Each takes a matrix of the shape (3, 5), a vector of 5, and the integer 1.
CALLS = [
    lambda a, b, k: a @ b,
    lambda a, b, k: b @ a.T @ a,
    lambda a, b, k: a @ C,
    lambda a, b, k: b @ b,
    lambda a, b, k: a[:, :2] @ b[:2],
    lambda a, b, k: np.dot(a, b) + np.dot(2, b[:3]) + a.dot(B),
    lambda a, b, k: np.tanh(A @ np.tanh(A.T @ (a @ b))),
    lambda a, b, k: np.tanh(a * b + k) / np.array([[1], [2], [3]]),
    lambda a, b, k: np.where(a > b, a, k) + np.clip(b, 0, None) ** [1, 2, 3, 2, 1],
    lambda a, b, k: np.divmod(a, 0.3)[0],
    lambda a, b, k: a.sum(),
    lambda a, b, k: np.sum(a > 0, axis=0) + a.mean(0) + np.prod(b),
    lambda a, b, k: a.max(axis=1, keepdims=True) - np.min(b),
    lambda a, b, k: np.exp(b) / np.exp(b).sum(),
    lambda a, b, k: np.stack([(a > 0).any(1), (a > -1).all(axis=-1)]),
    lambda a, b, k: np.stack([np.allclose(a, a + 1e-9), np.array_equal(a, a * k), np.any(b > 9)]),
    lambda a, b, k: np.concatenate([b, [k, 2.5], a[0]]),
    lambda a, b, k: np.stack([b, 2 * b, B], axis=1),
    lambda a, b, k: np.outer(b, a[:, 0]).T + np.cumsum(b) + np.roll(b, 1),
    lambda a, b, k: a.reshape(5, 3).transpose(1, 0).ravel(),
    lambda a, b, k: a[1:, ::2] + a[-1, None, :3] + b[[0, 4, 1]],
    lambda a, b, k: a[k],
    lambda a, b, k: a[..., k + 2] + a[k, 2 * k] + b[k],
    lambda a, b, k: np.stack(list(a)) * len(b) * a.ndim * a.size,
    lambda a, b, k: (3 * a).astype(int) % 2 + np.zeros_like(b),
    lambda a, b, k: qml.math.tanh(qml.math.matmul(a, b)) + qml.math.sum(a, axis=1),
    lambda a, b, k: qml.math.concatenate([b, qml.math.stack([k, k])]),
]


@pytest.mark.parametrize("call", CALLS)
def test_an_array_does_what_numpy_does(call):
    expected = np.asarray(call(A, B, 1))

    def circuit():
        result = call(qw.Variable(A), qw.Variable(B), qw.Variable(1))
        assert (result.shape, result.dtype.kind) == (expected.shape, expected.dtype.kind)
        return [qml.expval(x) for x in result.ravel()]

    np.testing.assert_allclose(np.ravel(on("exact", circuit)()), expected.ravel(), atol=1e-12)


@pytest.mark.parametrize("engine", ["exact", "qwhile.qubit", "qwhile.qsharp"])
def test_a_variable_is_set_all_at_once_and_in_parts(engine):
    def circuit():
        x, k = qw.Variable(A[:2, :3]), qw.Variable(toss(np.pi))
        before = x[0]
        x.set(x[::-1, ::-1])
        x.set(np.roll(x[0], 1), at=0)
        x.set(before[:2] + 1, at=np.s_[1, 1:])
        x.set(7, at=(k, k - 1))
        x.set(x[:, 0] * 2, at=np.s_[:, k + 1])
        return [qml.expval(y) for y in (*x.ravel(), *before)]

    x = A[:2, :3][::-1, ::-1].copy()
    x[0], x[1, 1:] = np.roll(x[0], 1), A[0, :2] + 1
    x[1, 0] = 7
    x[:, 2] = x[:, 0] * 2
    np.testing.assert_allclose(on(engine, circuit, shots=2)(), [*x.ravel(), *A[0, :3]])


def outcomes(length=3, rounds=3):
    record, k = qw.Variable(np.full(length, -1)), qw.Counter()

    @qw.repeat_until(max_iterations=rounds)
    def attempt():
        record.set(m := toss(np.pi / 2), at=k)
        k.increment()
        return m

    attempt()
    return record


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])
def test_an_array_keeps_each_rounds_outcome(device):
    samples = on(device, lambda: qml.sample(outcomes()), shots=800)()
    rows, counts = np.unique(samples, axis=0, return_counts=True)
    assert rows.tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, -1], [1, -1, -1]]
    expected = 800 * np.array([1, 1, 2, 4]) / 8
    assert samples.dtype.kind == "i" and np.all(abs(counts - expected) < 4 * expected**0.5)
    with pytest.raises(ValueError, match="index of the variable at test_arrays.py:.* 0 and 1"):
        on(device, lambda: qml.sample(outcomes(length=2)), shots=100)()


def test_an_array_under_jit_and_in_probs():
    assert on("exact", lambda: qml.probs(op=outcomes(2, 2) == 1))() == pytest.approx(
        [0.25, 0.25, 0.5, 0]
    )
    jax = pytest.importorskip("jax")

    def circuit(t):
        return qml.sample(t * outcomes())

    assert jax.jit(on("qwhile.qubit", circuit, shots=5))(2.0).shape == (5, 3)


def test_a_lookup_gives_a_row():
    def circuit(table):
        row = qw.lookup(table, toss(np.pi / 3))
        qml.Rot(*row, 0)
        return qml.expval(qml.Z(0))

    table = pnp.array(A[:2, :3])
    expected = np.zeros((2, 3))
    expected[:, 1] = -np.sin(A[:2, 1]) * [0.75, 0.25]
    np.testing.assert_allclose(qml.grad(on("exact", circuit))(table), expected, atol=1e-12)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda h: qw.repeat_until(lambda: h > 0)(), "One number is needed.*shape \\(2,\\)"),
        (lambda h: qml.cond(h > 0, qml.X)(0), "One number is needed"),
        (lambda h: qml.expval(h), "For means, return"),
        (lambda h: h.set(np.ones(3)), "shape \\(3,\\) can't be stored in the variable at test_arr"),
        (lambda h: qw.Variable(0.0).set(h), "keeps the shape that it starts with"),
        (lambda h: qw.Variable([0, 1]).set(h), "is real, but must be an integer"),
        (lambda h: h[h > 0], "An index must be one integer"),
        (lambda h: h[qw.Variable(2)].sum() and None, "Python's `while`"),
        (lambda h: qml.RX(h[qw.Variable(2)], 0), "index of the array at test_arrays.py"),
        (lambda h: qml.RX(np.outer(h, h), 0), "shape|dimensions"),
        (lambda h: np.argmax(h), "np.argmax does not take"),
        (lambda h: h @ np.ones(3), "mismatch"),
    ],
)
def test_mistakes_name_the_way_out(mistake, message):
    def circuit():
        result = mistake(qw.Variable([0.5, 1.5]))
        return result if isinstance(result, qml.measurements.MeasurementProcess) else qml.probs(0)

    with pytest.raises((TypeError, ValueError), match=message):
        on("exact", circuit)()


# Weights from each framework

WEIGHTS = weights(5)
GRADIENTS = autograd.grad(network_by_hand, (0, 1, 2))(*WEIGHTS, rounds=4)


def assert_gradients(found):
    for x, expected in zip(found, GRADIENTS, strict=True):
        np.testing.assert_allclose(x, expected, atol=1e-12)


@pytest.mark.parametrize("tanh", [np.tanh, pnp.tanh, qml.math.tanh])
def test_weights_from_autograd(tanh):
    assert_gradients(qml.grad(on("exact", network))(*map(pnp.array, WEIGHTS), rounds=4, tanh=tanh))


def test_weights_under_finite_differences():
    found = qml.grad(on("exact", network, diff_method="finite-diff"))(
        *map(pnp.array, WEIGHTS), rounds=2
    )
    for x, y in zip(
        found, autograd.grad(network_by_hand, (0, 1, 2))(*WEIGHTS, rounds=2), strict=True
    ):
        np.testing.assert_allclose(x, y, atol=1e-5)


@pytest.mark.parametrize("way", ["grad", "jit(grad)", "grad(jit)", "jacfwd", "device_vjp"])
def test_weights_from_jax(way):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    node = on("exact", lambda *w: network(*w, 4, qml.math.tanh), device_vjp=way == "device_vjp")
    derivative = jax.jacfwd if way == "jacfwd" else jax.grad
    gradient = derivative(jax.jit(node) if way == "grad(jit)" else node, (0, 1, 2))
    gradient = jax.jit(gradient) if way == "jit(grad)" else gradient
    assert_gradients(gradient(*map(jax.numpy.array, WEIGHTS)))


def test_a_function_of_jax_shows_the_form_that_works():
    jax = pytest.importorskip("jax")
    for tanh in jax.numpy.tanh, jax.nn.relu:
        with pytest.raises(qw.UnsupportedError, match=r"JAX's does not take.*np.tanh\(W @ h"):
            on("exact", network)(*WEIGHTS, 2, tanh)


def test_weights_and_functions_from_torch():
    torch = pytest.importorskip("torch")
    for tanh in torch.tanh, qml.math.tanh:
        tensors = [torch.tensor(x, requires_grad=True) for x in WEIGHTS]
        on("exact", network)(*tensors, 4, tanh).backward()
        assert_gradients([x.grad for x in tensors])
    with pytest.raises(qw.UnsupportedError, match=r"Torch's `erf` does not take.*np.tanh\(W @ h"):
        on("exact", network)(*WEIGHTS, 2, torch.erf)


def test_a_torch_module_runs_on_measurement_values():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    nn = torch.nn
    layers = [
        nn.Linear(3, 6),
        nn.ReLU(),
        nn.Linear(6, 5),
        nn.Softplus(),
        nn.Linear(5, 4),
        nn.Sigmoid(),
    ]
    model = nn.Sequential(*layers, nn.Linear(4, 2, bias=False), nn.Tanh(), nn.Softmax(0)).double()
    start = torch.tensor([0.3, -0.2], dtype=torch.float64)

    def circuit():
        h = qw.Variable(start)

        @qw.repeat_until(max_iterations=2)
        def step():
            h.set(model(torch.cat([h, torch.stack([qw.Variable(toss(np.pi / 2))])])))
            return qw.Variable(0)

        step()
        return qml.expval(h[0])

    def by_hand(h, rounds):
        each = (model(torch.cat([h, torch.tensor([m], dtype=h.dtype)])) for m in (0, 1))
        return sum(by_hand(x, rounds - 1) for x in each) / 2 if rounds else h[0]

    found, expected = (
        torch.autograd.grad(x, model.parameters())
        for x in (on("exact", circuit)(), by_hand(start, 2))
    )
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-14)


def test_an_untrained_array_may_sit_at_a_singular_point():
    def circuit(t, start):
        qml.RX(t + np.sqrt(qw.Variable(start).sum()), 0)
        return qml.expval(qml.Z(0))

    for method in "statevector", "density_matrix":
        node = qml.QNode(circuit, qml.device("qwhile.qubit", method=method))
        assert qml.grad(node, 0)(pnp.array(0.3), pnp.zeros(2)) == pytest.approx(-np.sin(0.3))
        with pytest.raises(ValueError, match="`RX` has no finite derivative"):
            qml.grad(node)(pnp.array(0.3), pnp.zeros(2))


# An array as an angle is a batch

X = np.array([[0.0, 1.0], [0.7, 2.0], [1.0, -0.4]])
ANGLES = [
    lambda m, x: m * x[..., 0],
    lambda m, x: qw.Variable(m) * x[..., 0] + x[..., 1],
    lambda m, x: np.tanh(x[..., 1] - qw.Variable(m)),
    lambda m, x: (qw.Variable(m) * x)[..., 1],
    lambda m, x: qw.Variable(x[..., 0]) + m,
    lambda m, x: qw.lookup(qml.math.T(x), m),
]


def fed_back(angle, x):
    qml.RX(x[..., 1], 0)
    qml.RY(angle(toss(1.0), x), 0)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize("angle", ANGLES)
def test_a_broadcast_array_combines_with_an_outcome(angle):
    node = on("exact", lambda x: fed_back(angle, x))
    np.testing.assert_allclose(node(X), [node(row) for row in X])
    gradient = qml.grad(lambda x: node(x) @ np.arange(1, 4))(pnp.array(X))
    np.testing.assert_allclose(
        gradient, [k * qml.grad(node)(pnp.array(row)) for k, row in enumerate(X, 1)], atol=1e-12
    )


@pytest.mark.parametrize("device", ["qwhile.qubit", "qwhile.qsharp", "qwhile.qir"])
@pytest.mark.parametrize("angle", [ANGLES[0], lambda m, x: x[..., 0] * m])
def test_such_a_batch_with_shots(device, angle):
    p = np.sin(0.5) ** 2
    expected = np.cos(X[:, 1]) * (1 - p + p * np.cos(X[:, 0]))
    np.testing.assert_allclose(on("exact", lambda x: fed_back(angle, x))(X), expected)
    np.testing.assert_allclose(
        on(device, lambda x: fed_back(angle, x), shots=4000)(X), expected, atol=4 / 4000**0.5
    )


@pytest.mark.parametrize("framework", ["torch", "jax"])
def test_such_a_batch_with_weights_under_each_framework(framework):
    def circuit(w, x):
        m = qw.Variable(toss(1.0))
        qml.RY(m * x + np.tanh(w * m).sum(), 0)
        return qml.expval(qml.Z(0))

    def by_hand(w, x):
        return pnp.sum(np.arange(1, 4) * np.sin(0.5) ** 2 * pnp.cos(x + pnp.sum(pnp.tanh(w))))

    module, node = pytest.importorskip(framework), on("exact", circuit)
    if framework == "jax":
        module.config.update("jax_enable_x64", True)
        found = module.jit(module.grad(lambda w, x: node(w, x) @ np.arange(1.0, 4), (0, 1)))(
            B, X[:, 1]
        )
    else:
        tensors = [module.tensor(x, requires_grad=True) for x in (B, X[:, 1])]
        found = module.autograd.grad(node(*tensors) @ module.arange(1, 4).double(), tensors)
    for x, y in zip(found, autograd.grad(by_hand, (0, 1))(B, X[:, 1]), strict=True):
        np.testing.assert_allclose(x, y)
