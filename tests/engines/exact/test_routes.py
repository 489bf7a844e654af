"""The exact engine takes the route that costs less, whatever the number of qubits."""

import numpy as np
import pennylane as qml
import pytest
import wide_programs as wide
from catalogue import CASES
from every_engine import on

import pennylane_qwhile as qw
from pennylane_qwhile.engines.exact import routes
from pennylane_qwhile.engines.exact.branches import Branches


@pytest.fixture
def no_density_matrices(mocker):
    mocker.patch.object(routes, "Solution", side_effect=AssertionError("the costly route"))


@pytest.mark.parametrize("n", [8, 10])
def test_measuring_every_qubit_takes_no_matrix_for_each_outcome(n, no_density_matrices):
    np.testing.assert_allclose(on("exact", wide.all_measured)(n), np.full(2**n, 2.0**-n))


def test_a_semiclassical_fourier_transform(no_density_matrices):
    angles, state = 0.3 + 0.2 * np.arange(10), np.ones(1)
    for angle in angles:
        state = np.kron(state, [np.cos(angle / 2), np.sin(angle / 2)])
    expected = abs(np.fft.ifft(state, norm="ortho")) ** 2
    np.testing.assert_allclose(on("exact", wide.fourier)(angles), expected, rtol=0, atol=1e-12)


def test_a_search_on_eight_qubits_follows_its_one_branch(no_density_matrices):
    assert on("exact", wide.grover)(2.0, 7) == pytest.approx(wide.grover_rounds(2.0, 7))


@pytest.mark.parametrize("name", ["quantum_walk", "amplitude_amplification"])
def test_a_cheap_program_tries_no_state_vectors(name, mocker):
    walks = mocker.spy(Branches, "_walk")
    assert on("exact", CASES[name].circuit)(CASES[name].x) == pytest.approx(
        CASES[name].value, abs=1e-4
    )
    assert not walks.called


def test_many_branches_on_few_qubits_get_a_short_trial(mocker):
    def circuit(x):
        wide.layers(x)
        for wire in range(10):
            qml.DepolarizingChannel(0.03, wire)
        return qml.expval(qml.Z(0))

    x, walks = wide.angles(10), mocker.spy(Branches, "_walk")
    clean = qml.QNode(wide.plain, qml.device("default.qubit"))(x)
    assert on("exact", circuit)(x) == pytest.approx(0.96 * clean)
    assert 0 < sum(call.args[2] for call in walks.call_args_list) < 1e9


def test_what_fits_neither_route_is_too_large():
    with pytest.raises(qw.TooLargeError, match="needs the mixed state"):
        node = on("exact", lambda p: (qml.BitFlip(p, 0), wide.plain(wide.angles(13)))[1])
        qml.grad(node)(qml.numpy.array(0.1))
