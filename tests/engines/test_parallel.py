"""The runner gives the same outcomes here, in threads and in local processes."""

import copy
import gc
import os
import pickle
import signal
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest
from sampler_oracle import RandomJobs, assert_equal, program, scrambler

from pennylane_qwhile import language as L
from pennylane_qwhile.engines import qsharp
from pennylane_qwhile.engines import trajectories as sampler
from pennylane_qwhile.engines.job import Job
from pennylane_qwhile.engines.runtime.parallel import Runner

LARGE = Job(scrambler(11), (), 4096, 7)
BATCH = [LARGE, RandomJobs(1, 3).job(10), replace(LARGE, shots=0), RandomJobs(2, 5).job(10**6)]
FOREVER = Job(program(0, [L.While((), L.Const(1), (), where="demo.py:3")]), (), 1, 1)


class FatalTable:
    """An empty table that kills the worker that reads it: the first one, or else every one."""

    def __init__(self, marker=None):
        self.marker, self.home = marker, os.getpid()

    def __array__(self, dtype=None, copy=None):
        assert os.getpid() != self.home
        try:
            if self.marker is not None:
                self.marker.touch(exist_ok=False)
        except FileExistsError:
            return np.zeros(0)
        os._exit(9)


def assert_same_as_here(runner, batch=BATCH):
    for outcomes, job in zip(runner.run(batch), batch, strict=True):
        assert_equal(outcomes, sampler.run(job))


def assert_survives_a_killed_worker(runner, marker):
    [outcomes] = runner.run([replace(LARGE, table=FatalTable(marker))])
    assert marker.exists()
    assert_equal(outcomes, sampler.run(LARGE))


def test_without_workers_jobs_run_here():
    assert_same_as_here(Runner("sampler"))
    assert Runner("sampler").run([]) == []


@pytest.mark.parametrize("workers", [1, 3])
def test_any_executor_gives_the_same_outcomes(workers, mocker):
    with ThreadPoolExecutor(workers) as executor:
        submit = mocker.spy(executor, "submit")
        assert_same_as_here(Runner("sampler", executor))
        assert submit.call_count > len(BATCH)


def test_qsharp_jobs_are_cut_alike_wherever_they_run(monkeypatch):
    monkeypatch.setattr(qsharp, "parts", lambda job: 4)
    job = Job(scrambler(4), (0.0, 0.0), 100, 5)
    [here] = Runner("qsharp").run([job])
    with ThreadPoolExecutor(2) as executor:
        [there] = Runner("qsharp", executor).run([job])
    assert_equal(there, here)
    assert here.counts.sum() == 100
    assert (here.counts % 4).any(), "the four chunks repeat each other's shots"


def test_an_error_cancels_the_tasks_that_wait():
    class OnlyTheSecond(Executor):
        futures = []

        def submit(self, task):
            self.futures.append(Future())
            if len(self.futures) == 2:
                self.futures[-1].set_exception(ValueError("broken"))
            return self.futures[-1]

    with pytest.raises(ValueError, match="broken"):
        Runner("sampler", OnlyTheSecond()).run([FOREVER] * 3)
    assert [future.cancelled() for future in OnlyTheSecond.futures] == [True, False, True]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("exact",), ValueError, "'sampler' or 'qsharp'"),
        (("sampler", Executor(), 2), ValueError, "not both"),
        (("sampler", ThreadPoolExecutor), TypeError, r"client\.get_executor\(\)"),
        (("sampler", None, 0), ValueError, "at least 1"),
        (("sampler", None, 1.5), TypeError, "whole number"),
        (("sampler", None, True), TypeError, "whole number"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        Runner(*arguments)


def test_a_pickle_keeps_max_workers_and_warns_of_a_lost_executor():
    assert pickle.loads(pickle.dumps(Runner("qsharp", max_workers=3))).max_workers == 3
    with pytest.warns(UserWarning, match="can't be pickled"):
        assert pickle.loads(pickle.dumps(Runner("sampler", Executor()))).executor is None


def new_children(before):
    return [child for child in psutil.Process().children() if child not in before]


def assert_ended(processes):
    assert processes
    assert not psutil.wait_procs(processes, timeout=30)[1]


def test_local_processes_agree_survive_a_kill_and_end_with_the_runner(tmp_path):
    before, runner = psutil.Process().children(), Runner("sampler", max_workers=2)
    assert_survives_a_killed_worker(runner, tmp_path / "killed")
    workers = new_children(before)
    assert_same_as_here(copy.deepcopy(runner))
    assert set(new_children(before)) <= set(workers), "a copy started workers of its own"
    del runner
    gc.collect()
    assert_ended(workers)


def test_workers_that_keep_dying_are_reported():
    with pytest.raises(RuntimeError, match="so did its replacement"):
        Runner("sampler", max_workers=1).run([replace(FOREVER, table=FatalTable())])


def test_ctrl_c_ends_the_local_processes():
    before, runner = psutil.Process().children(), Runner("sampler", max_workers=1)
    runner.run(BATCH[1:2])
    workers = new_children(before)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            runner.run([replace(FOREVER, iteration_limit=10**30)])
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert_ended(workers)
