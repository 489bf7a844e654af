"""The Q# engine as a service: routes, seeds, errors, caches, threads and processes."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from math import asin, nan
from select import select

import numpy as np
import psutil
import pytest
from qsharp_routes import every_route, run_on
from sampler_oracle import assert_equal, program
from test_qsharp_routes import job_of

from pennylane_qwhile import language as L
from pennylane_qwhile.engines import qdk, qsharp
from pennylane_qwhile.engines.job import Job
from pennylane_qwhile.engines.qsharp import compiled, interpreted
from pennylane_qwhile.engines.runtime.parallel import Runner
from pennylane_qwhile.errors import NonTerminationError
from pennylane_qwhile.gradients.differential.transformation import differential
from pennylane_qwhile.gradients.options import EstimatorOptions

BIT, ROUNDS = L.Var("bit"), L.Var("rounds")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and forks")


def search(shots: int, seed: int = 1, theta: float = 3.3568, where: str = "demo.py:14") -> Job:
    """Amplitude amplification at p = 1/100, with the rounds counted up to 40."""
    start, flip = L.Gate("ry", (0,), L.Param(0)), L.Gate("z", (0,))
    body = (flip, start.inverse(), flip, start, L.Gate("ry", (1,), L.Param(1), ((0, 1),)))
    body += (L.Assign(ROUNDS, L.op("min", ROUNDS + 1, 40)),)
    loop = L.While((L.Measure(BIT, (1,)),), L.op("not", BIT), body, where=where)
    return Job(program(2, [start, loop], ROUNDS), (2 * asin(0.1), theta / 2), shots, seed)


def assert_mean(outcomes, expected):
    values = np.repeat(outcomes.rows.prod(axis=1), outcomes.counts)
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5 < abs(expected) / 2


def assert_usable():
    assert qsharp.run(search(5)).counts.sum() == 5


def run_script(tmp_path, text: str, **environment: str) -> subprocess.CompletedProcess:
    """Run a user's script, without a `__main__` guard. It has a fair coin's `job`."""
    start = """
        from pennylane_qwhile import language as L
        from pennylane_qwhile.engines import qsharp
        from pennylane_qwhile.engines.job import Job
        toss = L.Gate("h", (0,)), L.Measure(L.Var("bit"), (0,))
        job = Job(L.Program(("q",), (), toss, (L.Var("bit"),)), (), 100, 1)
    """
    script = tmp_path / "script.py"
    script.write_text(textwrap.dedent(start) + textwrap.dedent(text))
    return subprocess.run(
        [sys.executable, script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )


@every_route
def test_amplitude_amplification(route):
    assert_mean(run_on(route, search(5000)), 6.812)


@pytest.mark.parametrize("route", ["tuned", "compiled"])
@pytest.mark.parametrize(
    "options",
    [
        EstimatorOptions("shift", s=1.0),
        EstimatorOptions("commutator", distribution=lambda j: 0.4 * 0.6 ** (j - 1)),
    ],
    ids=["computed", "tabulated"],
)
def test_a_differential_program(route, options):
    """The paper's running example, whose <Z> is Re 1 / (2 - exp(i t))."""
    z, plus = L.Var("z"), L.Matrix(np.full((2, 2), 0.5))
    body = (L.Gate("h", (1,)), L.Gate("evolve", (0,), L.Param(0), matrix=plus))
    loop = L.While((L.Measure(BIT, (1,)),), BIT, body)
    end = L.Measure(z, (0,)), L.Assign(z, z * -2 + 1)
    original = program(2, [L.Gate("x", (1,)), L.Gate("h", (1,)), loop, *end], z)
    derivative, table = differential(original, 0, options)
    assert_mean(run_on(route, Job(derivative, (0.9, 0.0), 15_000, 3, table=table)), -0.3719510114)


def test_only_a_job_that_repays_it_is_compiled():
    assert isinstance(qsharp.route(search(100)), interpreted.Interpreted)
    assert isinstance(qsharp.route(search(200_000)), compiled.Compiled)
    assert isinstance(qsharp.route(search(10**9 // qsharp.parts(search(10**9)))), compiled.Compiled)
    wide = replace(search(1).program, qubits=("q",) * 30)
    assert isinstance(qsharp.route(replace(search(10**6), program=wide)), interpreted.Interpreted)


def test_deeply_nested_loops_are_not_compiled():
    """The compiler would take hours."""
    body = (L.Gate("h", (0,)),)
    for _ in range(30):
        body = (L.While((*body, L.Measure(BIT, (0,))), L.op("==", BIT, 2), ()),)
    assert qsharp.run(job_of(1, body, BIT, shots=3000)).rows.tolist() == [[0], [1]]


def test_what_the_compiler_refuses_is_interpreted():
    x = L.Var("x", real=True)
    job = job_of(1, [*search(1).program.body, L.Assign(x, L.Op("/", (x, L.Const(0.0))))], x)
    job = replace(job, program=replace(job.program, qubits=("q", "r")), values=search(1).values)
    assert not compiled.plan(job.program).compiles()
    outcomes = qsharp.run(replace(job, shots=10_000))
    assert np.isnan(outcomes.rows).all() and outcomes.counts.tolist() == [10_000]


@every_route
def test_a_seed_reproduces_and_its_neighbours_share_no_shots(route):
    number, chosen = L.Var("number"), L.Var("chosen")
    draw = (L.Gate("h", (0,)), L.Measure(BIT, (0,)), L.Assign(number, number * 2 + BIT))
    draw += (L.Choose(BIT, (L.Const(0.5),) * 2), L.Assign(chosen, chosen * 2 + BIT))
    loop = L.While((), L.op("<", ROUNDS, 40), (*draw, L.Assign(ROUNDS, ROUNDS + 1)))
    job = job_of(1, [loop], number, chosen, shots=150)
    runs = [run_on(route, replace(job, seed=seed)) for seed in (0, 1, 2**32, 2**63 - 1, 0)]
    assert_equal(runs[0], runs.pop())
    assert len(np.unique([outcomes.rows for outcomes in runs])) == 4 * 150 * 2


@pytest.mark.parametrize("route", ["tuned", "compiled"])
def test_outcomes_do_not_depend_on_the_cores(route, monkeypatch):
    outcomes = []
    for cores in (1, 3):
        monkeypatch.setenv("RAYON_NUM_THREADS", str(cores))
        outcomes.append(run_on(route, search(10_000)))
        qdk.workers(cores).close()
    assert_equal(*outcomes)


@every_route
def test_the_iteration_limit_is_exact_and_holds_for_each_entry(route):
    inner = L.While((), L.op("<", BIT, 5), (L.Assign(BIT, BIT + 1),), where="inner.py:2")
    body = (L.Assign(BIT, L.Const(0)), inner, L.Assign(ROUNDS, ROUNDS + 1))
    job = job_of(0, [L.While((), L.op("<", ROUNDS, 3), body, where="outer.py:1")], ROUNDS)
    assert run_on(route, replace(job, iteration_limit=5)).rows.tolist() == [[3]]
    with pytest.raises(NonTerminationError, match=r"inner\.py:2 .* after 4 rounds"):
        run_on(route, replace(job, iteration_limit=4))


@every_route
def test_an_endless_loop_ends_the_job_at_once(route):
    """Running all these shots to the limit would take hours."""
    for where in ("first.py:1", "second.py:2"):  # equal programs, so one entry of the cache
        with pytest.raises(NonTerminationError, match=where):
            run_on(route, replace(search(10**6, theta=0, where=where), iteration_limit=10_000))
    assert_usable()


@every_route
def test_failures_carry_their_own_words(route):
    message = 'a "quoted" {brace}\nand a second line'
    rare = L.Gate("ry", (0,), L.Const(0.2)), L.Measure(BIT, (0,))
    with pytest.raises(ValueError) as error:
        run_on(route, job_of(1, [*rare, L.If(BIT, (L.Fail(message),))], shots=3000))
    assert str(error.value) == message
    choice = L.Choose(BIT, (L.Entry(ROUNDS), L.Const(0.5)))
    with pytest.raises(ValueError, match="probabilities .* `bit` must lie between 0 and 1"):
        run_on(route, job_of(0, [choice], table=[nan]))
    assert_usable()


def test_an_angle_must_be_finite():
    job = job_of(1, [L.Gate("rx", (0,), L.Param(0), where="`RX` at demo.py:3")])
    with pytest.raises(ValueError, match="`RX` at demo.py:3 is nan"):
        qsharp.run(replace(job, values=(nan, 0.0)))


def test_a_matrix_that_is_too_wide_is_refused():
    gate = L.Gate("unitary", tuple(range(11)), matrix=L.Matrix(np.eye(2**11)[::-1]), where="`U`")
    with pytest.raises(ValueError, match="`U` needs a matrix on 11 qubits.*qwhile.qubit"):
        qsharp.run(job_of(11, [gate]))


def test_an_error_inside_qdk_comes_without_its_trace(capfd):
    x = L.Var("x", real=True)
    with pytest.raises(RuntimeError, match="index out of range") as error:
        qsharp.run(job_of(1, [L.Gate("h", (0,)), L.Assign(x, L.Entry(BIT + 3))], x, table=[1.0]))
    assert "\n" not in str(error.value)
    assert capfd.readouterr() == ("", "")
    assert_usable()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_state_that_outgrows_the_memory_is_an_error(monkeypatch):
    monkeypatch.setattr(interpreted, "free_memory", lambda: 2**28)
    chain = [L.Gate("x", (q + 1,), controls=((q, 1),)) for q in range(39)]
    read = L.Measure(BIT, tuple(range(40)))
    sparse = qsharp.run(job_of(40, [L.Gate("h", (0,)), *chain, read], BIT, shots=50))
    assert sparse.rows.tolist() == [[0], [2**40 - 1]]
    spread = [L.Gate("ry", (q,), L.Param(0)) for q in range(40)]
    with pytest.raises(MemoryError, match="fewer qubits"):
        qsharp.run(job_of(40, [*spread, *chain, read], BIT))
    assert_usable()


@posix_only
def test_a_killed_worker_is_replaced():
    victim = qdk.call(os.getpid)
    os.kill(victim, signal.SIGKILL)
    assert qdk.call(os.getpid) != victim
    assert_usable()


@pytest.mark.parametrize("module", [interpreted, compiled])
def test_a_structure_is_compiled_once(module, monkeypatch):
    route = "compiled" if module is compiled else "tuned"
    run_on(route, search(1))
    monkeypatch.setattr(module, "with_library", None)
    before = compiled._qir.cache_info().misses
    assert_mean(run_on(route, replace(search(2000, theta=1.287), iteration_limit=999)), 16.892)
    assert compiled._qir.cache_info().misses == before


def test_the_caches_are_bounded(monkeypatch):
    for k in range(interpreted.MAX_PLANS + 5):
        structure = program(1, [L.Assign(BIT, L.Const(k))], BIT)
        interpreted.plan(structure, True)
        compiled.plan(structure)
    for cache in (interpreted.plan, compiled.plan, compiled._qir):
        assert cache.cache_info().currsize <= cache.cache_info().maxsize == interpreted.MAX_PLANS
    monkeypatch.setattr(qdk, "MAX_PROGRAMS", 3)
    library = qdk.Library("Unrestricted")
    for k in (0, 1, 2, 3, 4, 0):
        assert library.load(f"function Number() : Int {{ {k} }}").Number() == k
        assert len(library.programs) <= 3
    library.clear()


def test_threads_get_the_outcomes_and_errors_of_their_own_jobs():
    jobs = [search(300, seed) for seed in range(8)]
    with ThreadPoolExecutor(5) as threads:
        failing = threads.submit(qsharp.run, replace(search(9, theta=0), iteration_limit=50))
        for job, outcomes in zip(jobs, list(threads.map(qsharp.run, jobs)), strict=True):
            assert_equal(outcomes, qsharp.run(job))
    assert isinstance(failing.exception(), NonTerminationError)


def test_worker_processes_give_the_same_outcomes():
    jobs, runner = [search(200), search(20_000)], Runner("qsharp", max_workers=1)
    try:
        for job, outcomes in zip(jobs, runner.run(jobs), strict=True):
            assert_equal(outcomes, qsharp.run(job))
    finally:
        runner.close()


@posix_only
@pytest.mark.parametrize("route", ["tuned", "compiled"])
def test_ctrl_c_stops_the_workers(route):
    forever = replace(search(10**5, theta=0), iteration_limit=10**15)
    worker = psutil.Process(qdk.call(os.getpid))
    timer = threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            run_on(route, forever)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert not psutil.wait_procs([worker], timeout=30)[1]
    assert_usable()


@posix_only
def test_a_plain_script_may_fork_and_keeps_its_own_qdk(tmp_path):
    result = run_script(
        tmp_path,
        """
        import os, sys, warnings
        warnings.filterwarnings("ignore", "This process .* is multi-threaded")  # from Python 3.12
        print("start", flush=True)
        counts = qsharp.run(job).counts.tolist()
        assert "qdk" not in sys.modules
        if os.fork() == 0:
            sys.exit(qsharp.run(job).counts.tolist() != counts)
        assert os.wait()[1] == 0
        from qdk import qsharp as own
        own.eval("let mine = 42;")
        assert qsharp.run(job).counts.tolist() == counts
        print(own.eval("mine"))
        """,
    )
    assert (result.stdout, result.stderr) == ("start\n42\n", "")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's death signal")
def test_a_busy_worker_ends_with_its_killed_parent(tmp_path):
    result = run_script(
        tmp_path,
        """
        import os, threading
        from pennylane_qwhile.engines import qdk
        qsharp.run(job)
        print(qdk.call(os.getpid), flush=True)
        threading.Timer(0.3, os._exit, (0,)).start()
        forever = L.Program((), (), (L.While((), L.Const(1), ()),))
        qsharp.run(Job(forever, (), 1, 1, iteration_limit=10**9))
        """,
    )
    with suppress(ProcessLookupError):  # gone already
        handle = os.pidfd_open(int(result.stdout))
        ended, _, _ = select([handle], [], [], 30)
        os.close(handle)
        assert ended


def test_telemetry_is_off_before_qdk_is_imported(tmp_path):
    stand_in = "import os\nraise ImportError(os.environ.get('QDK_PYTHON_TELEMETRY'))"
    (tmp_path / "qdk.py").write_text(stand_in)
    script = """
        import os
        from pennylane_qwhile.engines import qdk
        os.environ.pop("QDK_PYTHON_TELEMETRY", None)
        for setting in ({}, {"QDK_PYTHON_TELEMETRY": "chosen"}):
            os.environ.update(setting)
            qdk.workers(qdk.cores_per_job()).close()
            try:
                qsharp.run(job)
            except RuntimeError as error:
                print(error)
            assert os.environ.get("QDK_PYTHON_TELEMETRY") == setting.get("QDK_PYTHON_TELEMETRY")
    """
    result = run_script(tmp_path, script, QSHARP_PYTHON_TELEMETRY="")
    default, chosen = result.stdout.splitlines()
    assert "ImportError: none" in default and "ImportError: chosen" in chosen
    assert result.stderr == ""


def test_telemetry_chosen_under_its_old_name_is_left_alone():
    environment = {"QSHARP_PYTHON_TELEMETRY": "1"}
    qdk.default_to_no_telemetry(environment)
    assert environment == {"QSHARP_PYTHON_TELEMETRY": "1"}
