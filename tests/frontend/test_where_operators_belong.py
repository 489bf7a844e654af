"""An operator belongs where it is used, and a branch of qml.cond is tested once."""

import numpy as np
import pennylane as qml
import pytest
from catalogue import chance, fair_rounds, mean_phase, toss
from every_engine import check, every_engine, on
from pennylane import numpy as pnp

import pennylane_qwhile as qw


def fair():
    return toss(np.pi / 2)


def once(body):
    qw.repeat_until(lambda: (body(), toss(np.pi))[1])()


@every_engine
def test_a_hamiltonian_that_is_built_before_a_loop(engine):
    def circuit():
        h = qml.X(0) @ qml.X(1)
        qw.repeat_until(lambda: (qml.evolve(h, 0.3), fair())[1])()
        return qml.expval(qml.Z(0))

    check(engine, circuit, (np.exp(0.6j) * mean_phase(0.6)).real)


PLACES = {
    "a body": once,
    "a nested body": lambda use: once(lambda: once(use)),
    "a guard": lambda use: qw.while_loop(lambda: (use(), toss(0.0))[1])(lambda: None)(),
    "a switch": lambda use: qw.switch(toss(np.pi), {1: use}),
    "a cond in a body": lambda use: once(lambda: qml.cond(toss(np.pi), use)()),
    "a body in a cond": lambda use: qml.cond(toss(np.pi), lambda: once(use))(),
    "a body in two conds": lambda use: qml.cond(
        toss(np.pi), lambda: qml.cond(toss(np.pi), lambda: once(use))()
    )(),
}
USES = {
    "evolve": lambda h: qml.evolve(h, 0.3),
    "exp": lambda h: qml.exp(h, -0.3j),
    "scaled": lambda h: qml.evolve(2 * h, 0.15),
    "in a sum": lambda h: qml.TrotterProduct(h + qml.Z(2), 0.3),
    "adjoint": lambda h: qml.adjoint(lambda: qml.evolve(h, 0.3))(),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("place", PLACES)
def test_an_operator_from_outside_runs_only_where_it_is_used(place, use):
    def circuit():
        h = qml.X(0) @ qml.X(1)
        PLACES[place](lambda: USES[use](h))
        return qml.expval(qml.Z(0))

    assert on("exact", circuit)() == pytest.approx(np.cos(0.6))


def test_an_operator_from_a_guard_or_a_body_runs_only_where_it_is_used():
    def circuit():
        built = {}

        def guard():
            built.setdefault("h", qml.X(0) @ qml.X(1))
            return fair()

        qw.while_loop(guard)(lambda: qml.evolve(built["h"], 0.3))()
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="`built`"):  # the second round's own would run as a gate
        on("exact", circuit)()

    def later():
        built = {}
        qw.switch(toss(np.pi), {1: lambda: built.update(h=qml.X(0) @ qml.X(1))})
        qml.evolve(built["h"], 0.3)
        return qml.expval(qml.Z(0))

    with pytest.warns(UserWarning, match="`built`"):
        assert on("exact", later)() == pytest.approx(np.cos(0.6))


def test_a_plain_cond_keeps_pennylanes_meaning_and_warns():
    def circuit():
        h = qml.X(0) @ qml.X(1)
        qml.cond(toss(np.pi, 2), lambda: qml.evolve(h, 0.3))()
        return qml.expval(qml.Z(0))

    with pytest.warns(UserWarning, match="also runs as a gate.*qw.switch"):
        assert on("exact", circuit)() == pytest.approx(
            qml.QNode(circuit, qml.device("default.qubit"))()
        )


def flips(c, *steps):
    """A branch: a number flips that wire, and a function changes c."""
    return lambda: [qml.X(step) if isinstance(step, int) else step(c) for step in steps]


def up(c):
    c.set(c + 1)


def clear(c):
    c.set(0)


def up_in_a_loop(c):
    once(lambda: up(c))


def up_in_a_cond(c):
    qml.cond(toss(np.pi), up)(c)


def up_under_a_transform(c):
    qml.transforms.cancel_inverses(up)(c)


@every_engine
@pytest.mark.parametrize(
    "start, first, second, bits, end",
    [
        (0, [0], [up, 1], [0, 1], 1),
        (0, [up, 0], [1, up, up], [0, 1], 2),
        (0, [0], [up_in_a_loop, 1], [0, 1], 1),
        (0, [0], [up_in_a_cond, 1], [0, 1], 1),
        (0, [0], [up_under_a_transform, 1], [0, 1], 1),
        (1, [clear, 0], [1], [1, 0], 0),
        (1, [0, clear, 1], [up], [1, 1], 0),
    ],
)
def test_cond_tests_a_variable_once_before_either_branch(engine, start, first, second, bits, end):
    def circuit():
        c = qw.Variable(start)
        qml.cond(c, flips(c, *first), flips(c, *second))()
        qml.cond(c, lambda: qml.X(2), lambda: qml.I(2))()  # which sees the new value
        return [qml.expval(x) for x in (c, qml.Z(0), qml.Z(1), qml.Z(2))]

    expected = [end, *(1 - 2 * bit for bit in (*bits, end != 0))]
    assert on(engine, circuit, shots=None if engine == "exact" else 2)() == pytest.approx(expected)


def test_cond_on_a_counter_in_a_loop():
    def circuit():
        c = qw.Counter()
        fair_rounds(qml.cond(c, lambda: qml.X(1), lambda: (c.increment(), qml.X(0))))
        return qml.expval(qml.Z(0)), qml.expval(c)

    assert on("exact", circuit)() == pytest.approx([0, 0.5])


def test_a_result_in_a_branch_of_cond_is_refused():
    def circuit():
        qml.cond(fair(), lambda: qml.expval(qw.Counter()))()
        return qml.probs(0)

    with pytest.raises(
        qml.exceptions.ConditionalTransformError, match="Return that from the QNode"
    ):
        on("exact", circuit)()


def in_a_basis(x):
    qml.Hadamard(0)
    return qml.expval(qml.ftqc.measure_arbitrary_basis(0, angle=x, plane="XY"))


def in_a_basis_in_a_loop(x):
    return qml.expval(qw.repeat_until(qml.ftqc.measure_arbitrary_basis)(0, x, "ZX", reset=True))


def in_a_computed_basis(x):
    return qml.expval(qml.ftqc.measure_arbitrary_basis(0, angle=fair() * x, plane="YZ"))


def in_a_chosen_basis(x):
    def basis(angle):
        return lambda wire: qml.ftqc.measure_arbitrary_basis(wire, angle, "ZX")

    return qml.expval(qml.ftqc.cond_measure(fair(), basis(x), basis(0.0))(0))


def as_an_exponent(x):
    qml.pow(qml.RX(2.0, 0), x)
    return qml.expval(qml.Z(0))


HIDDEN = {
    in_a_basis: chance,
    in_a_basis_in_a_loop: lambda x: 1 / chance(x),
    in_a_computed_basis: lambda x: chance(x) / 2,
    in_a_chosen_basis: lambda x: chance(x) / 2,
    as_an_exponent: lambda x: np.cos(2 * x),
}


@pytest.mark.parametrize("circuit", HIDDEN, ids=lambda f: f.__name__)
@pytest.mark.parametrize("how", ["autograd", "jax", "torch", "qw.eul", "finite-diff", "shots"])
def test_a_number_outside_an_operators_data_has_its_gradient(circuit, how):
    x, node, tolerance = 1.4, on("exact", circuit), 1e-5
    if how == "jax":
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        gradient = jax.jit(jax.grad(node))(x)
    elif how == "torch":
        torch = pytest.importorskip("torch")
        node(t := torch.tensor(x, dtype=torch.float64, requires_grad=True)).backward()
        gradient = t.grad
    elif how == "qw.eul":
        gradient = qw.eul(node)(pnp.array(x))
    elif how == "shots":
        estimate = qw.estimate_gradient(on("qwhile.qubit", circuit))(x)
        gradient, tolerance = estimate.gradient, 4.5 * estimate.standard_error
        assert tolerance < 0.1
    else:
        gradient = qml.grad(node.update(diff_method="best" if how == "autograd" else how))(
            pnp.array(x)
        )
    expected = (HIDDEN[circuit](x + 1e-6) - HIDDEN[circuit](x - 1e-6)) / 2e-6
    assert float(gradient) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("exponent", [0.5, 0.3, 2.0])
def test_the_trained_power_of_a_fixed_gate_is_refused(exponent):
    def circuit(z):
        qml.Hadamard(0)
        qml.pow(qml.Z(0), z)
        return qml.expval(qml.X(0))

    with pytest.raises(qw.UnsupportedError, match="is being trained.*rotations"):
        qml.grad(on("exact", circuit))(pnp.array(exponent))
