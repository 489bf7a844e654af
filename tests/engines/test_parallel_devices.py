"""`executor=` and `max_workers=` as a user meets them: on both devices, and on Dask."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from test_parallel import assert_same_as_here, assert_survives_a_killed_worker

import pennylane_qwhile as qw
from pennylane_qwhile.engines.runtime.parallel import Runner

DEVICES = [("qwhile.qubit", 40_000), ("qwhile.qsharp", 200)]


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health routes, any port
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor()


def attempts(theta):
    @qw.repeat_until
    def toss():
        qml.RY(theta, 0)
        return qml.measure(0, reset=True)

    return toss()


def results(name, shots, **options):
    """Samples in their order, and then a gradient, from one seeded device."""
    device, theta = qml.device(name, seed=3, **options), qml.numpy.array(1.2)
    samples = qml.QNode(lambda t: qml.sample(attempts(t)), device, shots=shots, diff_method=None)
    mean = qml.QNode(lambda t: qml.expval(attempts(t)), device, shots=shots, diff_method="eul")
    return np.append(samples(theta), qml.grad(mean)(theta))


@pytest.mark.parametrize(("name", "shots"), DEVICES)
def test_a_seed_gives_the_same_results_wherever_they_run(name, shots, dask, mocker):
    expected, submit = results(name, shots), mocker.spy(dask, "submit")
    np.testing.assert_array_equal(results(name, shots, executor=dask), expected)
    assert submit.called
    np.testing.assert_array_equal(results(name, shots, max_workers=2), expected)
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(results(name, shots, executor=threads), expected)


def test_a_workers_error_names_the_users_loop(dask):
    device = qml.device("qwhile.qubit", executor=dask, iteration_limit=50)
    with pytest.raises(qw.NonTerminationError, match=r"test_parallel_devices\.py:\d+.* 50 rounds"):
        qml.QNode(lambda: qml.expval(attempts(0.0)), device, shots=10)()


def test_dask_runs_a_mixed_batch_and_survives_a_killed_worker(dask, tmp_path):
    assert_same_as_here(Runner("sampler", dask))
    assert_survives_a_killed_worker(Runner("sampler", dask), tmp_path / "killed")
