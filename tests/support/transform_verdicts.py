"""What each of PennyLane's transforms does to programs with a loop, a count and a branch.

`python tests/support/transform_verdicts.py` prints the table of docs/transforms.md.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import pennylane as qml
import pennylane.ftqc  # noqa: F401

RIGHT, REFUSED, EITHER = "right", "refused", "right, or refused where it would change a loop"
MODULES = [qml.transforms, qml.noise, qml.gradients, qml.qcut, qml.ftqc, qml]


def public_transforms():
    found = {}
    for module in MODULES:
        for name in dir(module):
            if name[0] != "_" and isinstance(
                x := getattr(module, name), qml.transforms.core.Transform
            ):
                found.setdefault(id(x), (name, x))
    return dict(found.values())


class Verdict(NamedTuple):
    verdict: str
    options: dict = {}
    shots: int | None = None
    pick: Callable = lambda result: result  # the part of the result that is the circuit's own


def _pattern():
    return qml.tape.QuantumScript([qml.S(0), qml.S(0), qml.Z(0)])


NO_NOISE = qml.NoiseModel({qml.noise.wires_in([0, 1]): qml.noise.partial_wires(qml.BitFlip, 0.0)})
ZNE = {
    "scale_factors": [1, 3],
    "folding": qml.noise.fold_global,
    "extrapolate": qml.noise.richardson_extrapolate,
}
GRADIENTS = {
    "finite_diff": Verdict(RIGHT, {"h": 1e-5, "strategy": "center", "approx_order": 2}),
    "spsa_grad": Verdict(RIGHT, {"h": 1e-4, "sampler_rng": 1, "num_directions": 1}),
    "param_shift": Verdict(EITHER),
    "hadamard_grad": Verdict(EITHER, {"aux_wire": "aux", "mode": "standard"}),
    "param_shift_hessian": Verdict(EITHER),
    "pulse_odegen": Verdict(REFUSED),
    "stoch_pulse_grad": Verdict(REFUSED),
    "metric_tensor": Verdict(REFUSED, {"approx": "block-diag"}),
    "adjoint_metric_tensor": Verdict(REFUSED),
    "quantum_fisher": Verdict(REFUSED),
}
if hasattr(qml.gradients, "param_shift_cv"):  # gone from PennyLane 0.46
    GRADIENTS["param_shift_cv"] = Verdict(REFUSED, {"dev": qml.device("default.gaussian", wires=3)})
VERDICTS = GRADIENTS | {
    "add_noise": Verdict(RIGHT, {"noise_model": NO_NOISE}),
    "apply_controlled_Q": Verdict(
        REFUSED, {"wires": [0, 1, 2], "target_wire": 0, "control_wire": 3, "work_wires": None}
    ),
    "batch_input": Verdict(RIGHT, {"argnum": 0}),
    "batch_params": Verdict(RIGHT),
    "broadcast_expand": Verdict(RIGHT),
    "cancel_inverses": Verdict(RIGHT),
    "clifford_t_decomposition": Verdict(REFUSED),
    "combine_global_phases": Verdict(RIGHT),
    "commutation_dag": Verdict(REFUSED),
    "commute_controlled": Verdict(RIGHT),
    "compile": Verdict(RIGHT),
    "convert_to_mbqc_formalism": Verdict(REFUSED),
    "convert_to_mbqc_gateset": Verdict(REFUSED),
    "convert_to_numpy_parameters": Verdict(RIGHT),
    "cut_circuit": Verdict(REFUSED),
    "cut_circuit_mc": Verdict(REFUSED, shots=100),
    "decomp_inspector": Verdict(REFUSED),
    "decompose": Verdict(RIGHT, {"gate_set": {"RX", "RY", "RZ", "CNOT", "GlobalPhase"}}),
    "defer_measurements": Verdict(REFUSED),
    "diagonalize_mcms": Verdict(RIGHT),
    "diagonalize_measurements": Verdict(RIGHT),
    "dynamic_one_shot": Verdict(REFUSED, shots=100),
    "fold_global": Verdict(REFUSED, {"scale_factor": 3}),
    "gridsynth": Verdict(REFUSED),
    "insert": Verdict(RIGHT, {"op": qml.BitFlip, "op_args": 0.0}),
    "map_wires": Verdict(RIGHT, {"wire_map": {0: "a", 1: 0, 2: 1}}),
    "match_controlled_iX_gate": Verdict(REFUSED),
    "match_relative_phase_toffoli": Verdict(REFUSED),
    "merge_amplitude_embedding": Verdict(RIGHT),
    "merge_rotations": Verdict(RIGHT),
    "mitigate_with_zne": Verdict(REFUSED, ZNE),
    "parity_matrix": Verdict(REFUSED),
    "pattern_matching_optimization": Verdict(REFUSED, {"pattern_tapes": [_pattern()]}),
    "phase_polynomial": Verdict(REFUSED),
    "ppr_to_mbqc": Verdict(REFUSED),
    "quantum_monte_carlo": Verdict(
        REFUSED, {"wires": [0, 1, 2], "target_wire": 0, "estimation_wires": [3]}
    ),
    "remove_barrier": Verdict(RIGHT),
    "resolve_dynamic_wires": Verdict(RIGHT),
    "rowcol": Verdict(REFUSED),
    "rz_phase_gradient": Verdict(
        RIGHT, {"angle_wires": ["a"], "phase_grad_wires": ["g"], "work_wires": []}
    ),
    "sign_expand": Verdict(EITHER),
    "single_qubit_fusion": Verdict(RIGHT),
    "snapshots": Verdict(RIGHT, pick=lambda result: result["execution_results"]),
    "split_non_commuting": Verdict(RIGHT),
    "split_to_single_terms": Verdict(RIGHT),
    "to_zx": Verdict(REFUSED),
    "transpile": Verdict(REFUSED, {"coupling_map": [(0, 2), (2, 1)]}),
    "undo_swaps": Verdict(EITHER),
    "unitary_to_rot": Verdict(RIGHT),
}


def table():
    rows = defaultdict(list)
    for name, verdict in sorted(VERDICTS.items()):
        rows[verdict.verdict].append(f"`{name}`")
    lines = [f"| {verdict} | {', '.join(rows[verdict])} |" for verdict in (RIGHT, EITHER, REFUSED)]
    return "\n".join(["| verdict | transforms |", "| --- | --- |", *lines])


if __name__ == "__main__":
    print(table())
