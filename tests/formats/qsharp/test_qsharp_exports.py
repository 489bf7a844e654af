"""Exported Q# runs on a bare qdk, and users' names stay text."""

from __future__ import annotations

import gc
from collections import Counter
from dataclasses import replace
from math import cos, sin, sqrt

import numpy as np
import pytest
import qdk
from gate_cases import (
    ANGLE,
    CONTROL_BITS,
    KINDS,
    assert_equal_up_to_phase,
    gate_and_matrix,
)
from qsharp_routes import every_route, run_on
from sampler_oracle import RandomJobs, assert_follows, distribution, program

from pennylane_qwhile import language as L
from pennylane_qwhile.engines.job import Job, Outcomes
from pennylane_qwhile.formats.names import identifiers
from pennylane_qwhile.formats.qsharp import QSHARP
from pennylane_qwhile.formats.qsharp.exports import paper_tool
from pennylane_qwhile.formats.qsharp.syntax import KEYWORDS
from pennylane_qwhile.gradients.differential.transformation import differential
from pennylane_qwhile.gradients.options import EstimatorOptions

HOSTILE = [
    *("use", "operation", "Main", "H", "Std", "values", "table", "matrices", "shots", "Value"),
    *('a"b', "a_b", "x\nfail", 'x\r\n}fail "";{', "a\u2028b", "// no", "\\", "{0}", "", "0", "θ"),
    *("status0", "rounds0", "zero0", "ancilla", "q" * 300, "q" * 301),
]


def loaded(source: str, seed: int = 1) -> qdk.Context:
    context = qdk.Context()
    context.eval(source)
    context.set_quantum_seed(seed)
    context.set_classical_seed(seed + 1000)
    return context


def shots_of(source: str, shots: int) -> list:
    loop = f"mutable rows = []; for _ in 1..{shots} {{ set rows += [Main()]; }} rows"
    return loaded(source).eval(loop)


@pytest.fixture(scope="module", autouse=True)
def collected():
    """A context must be freed in its own thread, not by a later test's."""
    yield
    gc.collect()


@pytest.fixture(scope="module")
def context():
    return qdk.Context()


@pytest.mark.parametrize("kind", KINDS)
def test_gates_have_pennylanes_matrix(context, kind):
    """Acting on half of some Bell pairs, a gate leaves its matrix in the amplitudes."""
    for k, bits in enumerate(CONTROL_BITS):
        gate, expected = gate_and_matrix(kind, bits)
        n = len(expected).bit_length() - 1
        pairs = [L.Gate("h", (q,)) for q in range(n)]
        pairs += [L.Gate("x", (n + q,), controls=((q, 1),)) for q in range(n)]
        source = QSHARP.write(program(2 * n, [*pairs, gate]), (ANGLE, 0.0))
        source = source.replace("Reset(", "Std.Diagnostics.DumpMachine(); Reset(", 1)
        namespace = f"Gate{KINDS.index(kind)}x{k}"
        context.eval(f"namespace {namespace} {{ {source} }}")
        [dump] = context.eval(f"{namespace}.Main()", save_events=True)["dumps"]
        amplitudes = np.reshape(dump.as_dense_state(), (2**n, 2**n, -1))[..., 0]
        assert_equal_up_to_phase(amplitudes * sqrt(2**n), expected, atol=1e-9)


@pytest.mark.parametrize("seed", [5, 11, 33, 40])
def test_random_programs_follow_the_oracle(seed):
    job = RandomJobs(seed, 1 + seed % 5).job(400)
    rows = shots_of(QSHARP.write(job.program, job.values, job.table), job.shots)
    width = len(job.program.outputs)
    kept = Counter(row[:width] for row in rows if not any(row[width:]))
    outcomes = Outcomes(np.array(list(kept), float), np.array(list(kept.values())))
    assert_follows(outcomes, job.shots, distribution(job))


@pytest.mark.parametrize("probabilities", [(0.3, 0.7), (0.2, 0.0, 0.5, 0.3)])
def test_choices_are_independent_of_measurements_under_qdks_one_seed(probabilities):
    bit, choice, shots = L.Var("bit"), L.Var("choice"), 2000
    body = [
        L.Gate("h", (0,)),
        L.Measure(bit, (0,)),
        L.Choose(choice, tuple(map(L.Const, probabilities))),
    ]
    source = QSHARP.write(program(1, body, bit, choice), (0.0, 0.0))
    seen = Counter(loaded(source).run("Main()", shots, seed=1))
    table = [[seen[b, k] / shots for k in range(len(probabilities))] for b in (0, 1)]
    np.testing.assert_allclose(
        table, np.outer([0.5, 0.5], probabilities), atol=4 * 0.5 / sqrt(shots)
    )


def named(names) -> L.Program:
    """Qubit k is flipped if k is odd, and measured into the k-th variable."""
    variables = tuple(map(L.Var, names))
    body: list[L.Statement] = []
    for k, (name, var) in enumerate(zip(names, variables, strict=True)):
        body += [L.Gate("rx", (k,), L.Param(k), where=name), L.Measure(var, (k,))]
        body += [L.While((), L.op(">", var, 1), (L.Fail(name),), where=name)]
    return L.Program(tuple(names), tuple(names), tuple(body), variables)


def test_names_stay_text_in_an_export():
    names = list(dict.fromkeys([*HOSTILE, *sorted(KEYWORDS)]))
    bits = tuple(k % 2 for k in range(len(names)))
    source = QSHARP.write(named(names), np.pi * np.array(bits), notes=HOSTILE)
    assert shots_of(source, 1) == [bits]


@every_route
def test_names_stay_text_in_the_engine(route):
    for start in range(0, len(HOSTILE), 7):
        names = HOSTILE[start : start + 7]
        bits = [k % 2 for k in range(len(names))]
        job = Job(named(names), tuple(np.pi * bit for bit in bits), 1, 0)
        assert run_on(route, job).rows.tolist() == [bits]


def test_identifiers_are_distinct_and_keep_what_they_can():
    chosen = identifiers(["q", "q", "q_2", "use", "é", "9"], {"use"})
    assert chosen == ["q", "q_2", "q_2_2", "use_2", "e", "v9"]


def test_a_failure_keeps_its_message():
    source = QSHARP.write(program(0, [L.Fail('say "no" \\ {1}')]), (0.0, 0.0))
    with pytest.raises(Exception, match=r'say "no" \\ \{1\}'):
        shots_of(source, 1)


def attempts() -> L.Program:
    """Repeat RY(s) on qubit 0 until it gives 1; turn qubit 1 by t."""
    bit, count = L.Var("bit"), L.Var("count")
    body = (L.Gate("ry", (0,), L.Param(0)), L.Assign(count, count + 1))
    loop = L.While((L.Measure(bit, (0,)),), L.op("not", bit), body)
    return program(2, [loop, L.Gate("rx", (1,), L.Param(1))], count)


def assert_estimates(samples, expected):
    error = np.std(samples, axis=0, ddof=1) / sqrt(len(samples))
    assert (abs(np.mean(samples, axis=0) - expected) <= 4 * error).all()
    assert (4 * error <= np.abs(expected) / 2).all()


@pytest.mark.parametrize(("rule", "shots"), [("commutator", 3000), ("shift", 1000)])
def test_the_papers_three_operations(rule, shots):
    s, t, original = 2.0, 0.8, attempts()
    derivatives = [
        differential(original, k, EstimatorOptions(rule, s=1.0)).program for k in range(2)
    ]
    tool = loaded(paper_tool(original, derivatives, "demo")).code.Gradient
    observable = [0.0, 1.0, 0.0, -1.0]  # Z on qubit 1, and the first qubit is the lowest bit
    context, p = tool.sample_demo._qdk_context, sin(s / 2) ** 2

    def samples(operation, shots, observable):
        for seed in range(20):
            context.set_quantum_seed(seed)
            context.set_classical_seed(seed + 1000)
            yield operation(shots, [s, t], observable)

    assert_estimates(list(samples(tool.sample_demo, 200, observable)), cos(t) / p)
    assert_estimates(list(samples(tool.sample2_demo, 200, [1.0] * 4)), (2 - p) / p**2)
    gradient = [-cos(t) * sin(s) / 2 / p**2, -sin(t) / p]
    assert_estimates(list(samples(tool.gradient_demo, shots, observable)), gradient)


def test_the_papers_tool_without_counts_or_derivatives():
    flip = program(2, [L.Gate("x", (0,))])
    tool = loaded(paper_tool(flip, [None, None], 'a"b\n')).code.Gradient
    assert tool.sample_a_b(3, [0.0, 0.0], [0.0, 5.0, 7.0, 9.0]) == 5
    assert tool.gradient_a_b(3, [0.0, 0.0], [0.0] * 4) == [0, 0]
    with pytest.raises(Exception, match=r"OBSERVABLE needs 2\^2 entries"):
        tool.sample_a_b(3, [0.0, 0.0], [1.0])


def test_what_the_papers_tool_cannot_say_is_refused():
    x = L.Var("x", real=True)
    for statement, cause in ((L.Discard(), "postselection"), (L.Assign(x, L.Entry(x)), "table")):
        with pytest.raises(ValueError, match=cause):
            paper_tool(replace(attempts(), body=(statement,)), [None, None], "demo")


def test_the_papers_tool_with_a_gate_that_has_only_a_matrix():
    shift = L.Matrix(1j * np.roll(np.eye(8), 3, axis=0))  # from 000 to 011
    add = program(3, [L.Gate("unitary", (0, 1, 2), matrix=shift)])
    tool = loaded(paper_tool(add, [None, None], "add")).code.Gradient
    assert tool.sample_add(3, [0.0, 0.0], [*map(float, range(8))]) == 6
