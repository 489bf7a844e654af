OPENQASM 3.0;
include "stdgates.inc";

// Result 0 is the mean over the shots of: rounds0
// Qubits and bits start at 0. Outputs: rounds0.

qubit[1] q;
qubit[1] ancilla;
bit[2] rounds0;
bit[1] again0;
bit[1] test;
bit[1] m0;
bit[1] next_0;
bit[1] next_1;

reset ancilla[0];
x ancilla[0];
again0[0] = measure ancilla[0];
reset ancilla[0];
if (rounds0[0]) {
    if (!rounds0[1]) {
        if (again0[0]) {
            x ancilla[0];
        }
    }
} else {
    if (again0[0]) {
        x ancilla[0];
    }
}
test[0] = measure ancilla[0];
while (test[0]) {
    ry(2.0) q[0];
    m0[0] = measure q[0];
    reset q[0];
    reset ancilla[0];
    if (rounds0[0]) {
        if (rounds0[1]) {
            x ancilla[0];
        }
    } else {
        x ancilla[0];
    }
    next_0[0] = measure ancilla[0];
    reset ancilla[0];
    if (rounds0[0]) {
        x ancilla[0];
    } else {
        if (rounds0[1]) {
            x ancilla[0];
        }
    }
    next_1[0] = measure ancilla[0];
    reset ancilla[0];
    if (next_0[0]) {
        x ancilla[0];
    }
    rounds0[0] = measure ancilla[0];
    reset ancilla[0];
    if (next_1[0]) {
        x ancilla[0];
    }
    rounds0[1] = measure ancilla[0];
    reset ancilla[0];
    if (!m0[0]) {
        x ancilla[0];
    }
    again0[0] = measure ancilla[0];
    reset ancilla[0];
    if (rounds0[0]) {
        if (!rounds0[1]) {
            if (again0[0]) {
                x ancilla[0];
            }
        }
    } else {
        if (again0[0]) {
            x ancilla[0];
        }
    }
    test[0] = measure ancilla[0];
}
