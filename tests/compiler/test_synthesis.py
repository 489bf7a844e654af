"""Synthesis and fusion keep a gate's matrix."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from gate_cases import (
    ANGLE,
    CONTROL_BITS,
    KINDS,
    assert_equal_up_to_phase,
    gate_and_matrix,
    matrix_of,
)
from sampler_oracle import program
from scipy.linalg import expm
from scipy.stats import unitary_group

from pennylane_qwhile import language as L
from pennylane_qwhile.compiler.dilation import lower
from pennylane_qwhile.compiler.fusion import fuse
from pennylane_qwhile.compiler.synthesis import for_dense, for_sparse


@pytest.mark.parametrize("kind", KINDS)
def test_synthesis_gives_pennylanes_matrix(kind):
    for bits in CONTROL_BITS:
        gate, expected = gate_and_matrix(kind, bits)
        width = len(expected).bit_length() - 1
        lowered = lower(program(width, [gate]))
        free = len(lowered.qubits)
        for rule in (for_dense, lambda s, free=free: for_sparse(s, free)):
            gates = fuse(replace(lowered, body=L.rewrite(lowered.body, rule))).body
            used = max([width, *(q + 1 for g in gates for q in g.qubits)])
            step = 2 ** (used - width)  # the ancillas start and end at zero
            assert_equal_up_to_phase(matrix_of(gates, used)[::step, ::step], expected)


def test_synthesis_of_a_wide_unitary():
    matrix = unitary_group.rvs(16, random_state=4)
    gates = for_dense(L.Gate("unitary", (0, 1, 2, 3), matrix=L.Matrix(matrix)))
    assert_equal_up_to_phase(matrix_of(gates, 4), matrix)


@pytest.mark.parametrize("axes", ["X", "Y", "ZY", "YX", "XX", "XZY"])
def test_a_generator_with_one_axis_for_each_qubit_takes_few_gates(axes):
    factors = [k * np.eye(2) + getattr(qml, p).compute_matrix() for k, p in enumerate(axes, 1)]
    generator, qubits = functools.reduce(np.kron, factors), tuple(range(len(axes)))
    gates = list(for_dense(L.Gate("evolve", qubits, L.Param(0), matrix=L.Matrix(generator))))
    assert len(gates) <= 2 ** (len(axes) + 1) + 2 * len(axes) - 5
    assert_equal_up_to_phase(matrix_of(gates, len(axes)), expm(-1j * ANGLE * generator))


def test_fusion_merges_gates_and_keeps_their_product():
    rng, names = np.random.default_rng(0), ["x", "y", "z", "rx", "ry", "ry", "rz", "h"]
    gates = [
        L.Gate(name, (q,), L.Param(0) * rng.normal() if name[0] == "r" else None, controls)
        for name, q in zip(rng.choice(names, 300), rng.integers(2, size=300).tolist(), strict=True)
        for controls in [((1 - q, 1),) * int(rng.random() < 0.1)]
    ]
    fused = fuse(program(2, gates)).body
    assert len(fused) < 0.8 * len(gates)
    assert_equal_up_to_phase(matrix_of(fused, 2), matrix_of(gates, 2))
