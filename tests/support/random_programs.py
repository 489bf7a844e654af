"""A Hypothesis strategy for nested programs that are sure to end."""

from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from scipy.stats import unitary_group

from pennylane_qwhile.compiler.tangents import with_tangents
from pennylane_qwhile.language import (
    GATES,
    Assign,
    Choose,
    Const,
    Gate,
    If,
    Matrix,
    Measure,
    Param,
    Program,
    Reset,
    Var,
    While,
    op,
    written,
)
from pennylane_qwhile.language.editing import substituted

COIN, COUNT, BIT = 2, Var("count"), Var("bit")
ANGLES = [Param(0), Param(1), -Param(0), Param(0) * Param(1), op("sin", Param(1)) + 0.3]
MEMORY, PHASE = Var("memory"), Var("phase", real=True)  # each has a few values, and outlives rounds
UPDATES = [
    Assign(MEMORY, op("%", MEMORY + BIT + 1, 3)),
    Assign(MEMORY, op("abs", op("max", MEMORY, BIT) - 2)),
    Assign(PHASE, Param(0) * MEMORY - BIT),
    Assign(PHASE, -PHASE),
    Assign(MEMORY, op("bitand", op("bitxor", MEMORY - 3, BIT), 2)),
    Choose(BIT, (Const(0.9) - MEMORY * 0.3, MEMORY * 0.3 + 0.1)),
]
ANGLES += [
    Param(0) * BIT + 0.2,
    op("**", 2, MEMORY) * Param(1),
    PHASE + Param(1),
    op("lookup", op("min", COUNT, 2), Param(0), 0.4, Param(1) * PHASE),
    op("sqrt", Param(0) * Param(0) * BIT),  # these two are finite next to a singularity
    op("exp", -Param(1) * Param(1) / MEMORY),
    op("tanh", Param(0) * MEMORY) + op("log2", op("rint", MEMORY * 0.75) + 1),
    op("arctan2", Param(1), op("bitor", MEMORY, BIT) + 0.5),
    op("dot", Param(0), Param(1), 0.3, BIT, PHASE, MEMORY),
]


def average(values, counts):
    """The mean of rows that were seen so many times each, and the variance of that mean."""
    if not counts.sum():  # a derivative that takes no shots is exactly 0
        return np.zeros((2, *values.shape[1:]))
    mean = counts @ values / counts.sum()
    return mean, counts @ (values - mean) ** 2 / counts.sum() / (counts.sum() - 1)


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        phases=[Phase.generate],  # shrinking a statistical failure takes long, and tells little
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def gates(draw):
    name = draw(st.sampled_from(["rx", "ry", "evolve", "unitary", *GATES]))
    qubits, random = draw(st.permutations([0, 1])), np.random.default_rng(draw(st.integers(0, 99)))
    width = GATES[name].qubits if name in GATES else draw(st.integers(1, 2))
    controls = tuple((q, draw(st.integers(0, 1))) for q in qubits[width:] if draw(st.booleans()))
    matrix = None
    if name not in GATES:
        u = unitary_group.rvs(2**width, random_state=random)
        matrix = Matrix(u if name == "unitary" else (u + u.conj().T) / 2)
    turns = name == "evolve" or (name in GATES and GATES[name].rotation)
    angle = draw(st.sampled_from(ANGLES)) if turns else None
    return Gate(name, tuple(qubits[:width]), angle, controls, matrix)


@st.composite
def measurements(draw):
    qubit = draw(st.integers(0, 1))
    isometry = unitary_group.rvs(4, random_state=draw(st.integers(0, 99)))[:, :2]
    operators = draw(st.sampled_from([None, (Matrix(isometry[:2]), Matrix(isometry[2:]))]))
    certain = (Matrix(GATES[draw(st.sampled_from("xz"))].matrix.array),)  # an error of strength 1
    noise = Measure(None, (qubit,), draw(st.sampled_from([operators, operators, certain])))
    return draw(st.sampled_from([Measure(BIT, (qubit,), operators), noise, Reset(qubit)]))


@st.composite
def loops(draw, depth):
    """The guard's probabilities depend on a parameter and on the state, but stay below 0.3."""
    again = Var(f"again{depth}")
    turn = op("sin", draw(st.sampled_from(ANGLES))) * 0.3 + 0.6
    guard = (
        Reset(COIN),
        Gate("ry", (COIN,), turn),
        Gate("ry", (COIN,), Const(0.25), ((draw(st.integers(0, 1)), 1),)),
        Measure(again, (COIN,)),
    )
    return While(guard, again, (*draw(blocks(depth - 1)), Assign(COUNT, COUNT + 1)))


@st.composite
def branches(draw, depth):
    condition = draw(
        st.sampled_from([BIT, op("<", COUNT, 2), op("%", COUNT, 2), op("==", MEMORY, 1)])
    )
    return If(condition, draw(blocks(depth - 1)), draw(blocks(depth - 1)))


def blocks(depth):
    simple = [gates(), gates(), measurements(), st.sampled_from(UPDATES)]
    choices = st.one_of(*simple, *([loops(depth), branches(depth)] if depth else []))
    return st.lists(choices, min_size=1, max_size=3).map(tuple)


@st.composite
def programs(draw, feedback=True):
    """A program with two parameters, and values for them. Its outputs are a count and two bits."""
    bits = Var("bits")
    opening = (Gate("h", (0,)), Measure(BIT, (0,)), UPDATES[0], UPDATES[2])
    opening += (Gate("ry", (0,), Const(1.0)), Gate("rx", (1,), Const(2.0)))
    body = (*opening, draw(gates()), draw(loops(2)), *draw(blocks(1)), Measure(bits, (0, 1)))
    values = np.random.default_rng(draw(st.integers(0, 999))).uniform(-2, 2, 2)
    program = Program(("a", "b", "coin"), ("s", "t"), body, (COUNT, bits))
    if not feedback:  # the exact engine is slow on a differential program with so many variables
        fixed = {MEMORY: Const(1), PHASE: Const(0.4)}
        body = substituted(program.body, lambda x: fixed.get(x, x))
        program = replace(program, body=body).rewritten(lambda s: [s] * (written(s) not in fixed))
    return with_tangents(program, {0, 1})[0], tuple(values.tolist())
