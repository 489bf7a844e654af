"""Shots that the compiled simulator cuts off go on in the interpreter, and each counts once."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qsharp_routes import run_on
from sampler_oracle import RandomJobs, assert_equal, program

from pennylane_qwhile import language as L
from pennylane_qwhile.engines import qdk
from pennylane_qwhile.engines.exact import MeasurementRequest, Solution
from pennylane_qwhile.engines.job import Job

BIT, RARE, ROUNDS = L.Var("bit"), L.Var("rare"), L.Var("rounds")
STEP = L.Assign(ROUNDS, ROUNDS + 1)


@pytest.fixture
def cut_off(monkeypatch):
    """qdk's limit is fixed. This gives every batch one of so many outcomes a shot."""
    call = qdk.call

    def limit(outcomes):
        def limited(function, *arguments):
            if function is qdk.simulate:
                return Counter(), arguments[1]
            result = call(function, *arguments)
            return [x[:outcomes] for x in result] if function is qdk.run_qir else result

        monkeypatch.setattr(qdk, "call", limited)

    return limit


@pytest.mark.parametrize("seed", [1, 5, 10, 11, 40])
def test_a_replayed_shot_is_the_very_same_shot(seed, cut_off):
    job = RandomJobs(seed, 1 + seed % 5).job(200)
    expected = run_on("compiled", job)
    cut_off(None)
    assert_equal(run_on("compiled", job), expected)


def test_a_low_limit_leaves_no_bias_of_half_a_percent(cut_off):
    """Two shots in five pass the limit, and the state that they have then decides their length."""
    coupling = L.Gate("ry", (1,), L.Const(0.9), ((0, 1),))
    guard = (L.Gate("ry", (1,), L.Const(1.9)), coupling, L.Measure(BIT, (1,)), L.Reset(1))
    loop = L.While((*guard, STEP), L.op("not", BIT), (L.Gate("rx", (0,), L.Const(0.7)),))
    job = Job(program(2, [L.Gate("ry", (0,), L.Const(0.5)), loop], ROUNDS), (0.0, 0.0), 400_000, 1)
    request = MeasurementRequest(ROUNDS)
    exact = Solution(job.program, job.values, [request]).answer(request)[0].trace().real
    cut_off(2)
    rounds = np.repeat(*run_on("compiled", job))
    error = rounds.std() / math.sqrt(len(rounds))
    assert len(rounds) == job.shots
    assert abs(rounds.mean() - exact) < 3 * error < 0.003 * exact


def test_a_shot_that_is_cut_off_before_it_measures():
    flips = [L.Gate("x", (1,), controls=((0, 1),))] * 51
    loop = L.While((), L.op("<", ROUNDS, 200_001), (*flips, STEP))
    body = [L.Gate("x", (0,)), loop, L.Measure(BIT, (1,))]
    job = Job(program(2, body, ROUNDS, BIT), (0.0, 0.0), 1, 1, iteration_limit=10**6)
    assert run_on("compiled", job).rows.tolist() == [[200_001, 1]]


def test_rare_long_shots_keep_their_share_and_end(mocker):
    """One shot in 20,000 is long. Its outcome is the same on both sides of qdk's own limit."""
    tosses = [L.Gate("h", (0,)), L.Measure(BIT, (0,))] * 8
    loop = L.While((), L.op("<", ROUNDS, L.Param(0)), (*tosses, STEP))
    rare = L.Gate("ry", (1,), L.Const(2 * math.asin(20_000**-0.5))), L.Measure(RARE, (1,))
    job = Job(program(2, [*rare, L.If(RARE, (loop,))], RARE, ROUNDS), (23_700.0, 0.0), 200_000, 2)
    calls = mocker.spy(qdk, "call")
    short = run_on("compiled", job)
    assert short.rows.tolist() == [[0, 0], [1, 23_700]] and 2 <= short.counts[1] <= 22
    assert qdk.run_qir not in [x.args[0] for x in calls.call_args_list]
    long = run_on("compiled", replace(job, values=(90_000.0, 0.0)))
    assert qdk.run_qir in [x.args[0] for x in calls.call_args_list]
    assert long.rows.tolist() == [[0, 0], [1, 90_000]]
    assert long.counts.tolist() == short.counts.tolist()
