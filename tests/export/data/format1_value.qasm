OPENQASM 3.0;
include "stdgates.inc";

// Result 0 is the mean over the shots of: rounds0
// Qubits and bits start at 0. Outputs: rounds0.
// For Qiskit's importer, export with qiskit=True, or --to qiskit.

qubit[1] q;
output int rounds0; rounds0 = 0;
bit[1] m0;

ry(2.0) q[0];
m0[0] = measure q[0];
reset q[0];
rounds0 += 1;
while (!m0[0]) {
    ry(2.0) q[0];
    m0[0] = measure q[0];
    reset q[0];
    rounds0 += 1;
}
