OPENQASM 3.0;
include "stdgates.inc";

// The differential program for theta. For any function f of the other outputs, the mean
// of weight * f over its shots is the derivative by theta of the original mean of f.
// In the original: Result 0 is the mean over the shots of: rounds0
// Qubits and bits start at 0. Outputs: rounds0, weight.
// For Qiskit's importer, export with qiskit=True, or --to qiskit.

gate rxx(theta) a, b { cx a, b; rx(theta) a; cx a, b; }
gate ryy(theta) a, b { cy a, b; ry(theta) a; cy a, b; }
gate rzz(theta) a, b { cx a, b; rz(theta) b; cx a, b; }
def ln(float[64] argument) -> float[64] {
    float[64] rest = argument;
    float[64] halvings = 0.0;
    while (rest > 1.4) { rest /= 2.0; halvings += 1.0; }
    while (rest > 0.0 && rest < 0.7) { rest *= 2.0; halvings -= 1.0; }
    float[64] ratio = (rest - 1.0) / (rest + 1.0);
    float[64] series = 0.0;
    for int order in [21:-2:1] { series = series * ratio * ratio + 1.0 / float(order); }
    return 2.0 * ratio * series + 0.6931471805599453 * halvings;
}

qubit[1] q;
qubit ancilla0;
qubit[1] ancilla;
output int rounds0; rounds0 = 0;
output float[64] weight; weight = 0.0;
bit[1] coin;
bit[1] minus;
bit[1] m0;
float[64] tail = 0.0;
int occurrence = 0;
float[64] mu = 0.0;
float[64] odds = 0.0;
bool fired = false;
float[64] part = 0.0;

tail = 1.0;
if (!fired) {
    occurrence += 1;
    mu = 0.20871567841615857 / (float(occurrence) * ln(float(occurrence) + 2.718281828459045) ** 1.25);
    odds = mu / tail;
    reset ancilla[0];
    h ancilla[0];
    coin[0] = measure ancilla[0];
    while (coin[0]) {
        odds *= 2.0;
        if (odds >= 1.0) {
            odds -= 1.0;
        }
        reset ancilla[0];
        h ancilla[0];
        coin[0] = measure ancilla[0];
    }
    fired = odds >= 0.5;
    odds = 0.0;
    if (fired) {
        reset ancilla[0];
        ry(1.5707963267948968) ancilla[0];
        minus[0] = measure ancilla[0];
        x ancilla0;
        rz(-3.141592653589793) ancilla0;
        ry(1.5707963267948966) ancilla0;
        rz(-1.5707963267948966) ancilla0;
        if (minus[0]) {
            rxx(-0.7853981633974483) q[0], ancilla0;
            ryy(-0.7853981633974483) q[0], ancilla0;
            rzz(-0.7853981633974483) q[0], ancilla0;
        } else {
            rxx(0.7853981633974483) q[0], ancilla0;
            ryy(0.7853981633974483) q[0], ancilla0;
            rzz(0.7853981633974483) q[0], ancilla0;
        }
        reset ancilla0;
        if (minus[0]) {
            part = -2.0;
        } else {
            part = 2.0;
        }
        weight = part / mu;
    } else {
        tail -= mu;
    }
}
ry(2.0) q[0];
m0[0] = measure q[0];
reset q[0];
rounds0 += 1;
while (!m0[0]) {
    if (!fired) {
        occurrence += 1;
        mu = 0.20871567841615857 / (float(occurrence) * ln(float(occurrence) + 2.718281828459045) ** 1.25);
        odds = mu / tail;
        reset ancilla[0];
        h ancilla[0];
        coin[0] = measure ancilla[0];
        while (coin[0]) {
            odds *= 2.0;
            if (odds >= 1.0) {
                odds -= 1.0;
            }
            reset ancilla[0];
            h ancilla[0];
            coin[0] = measure ancilla[0];
        }
        fired = odds >= 0.5;
        odds = 0.0;
        if (fired) {
            reset ancilla[0];
            ry(1.5707963267948968) ancilla[0];
            minus[0] = measure ancilla[0];
            x ancilla0;
            rz(-3.141592653589793) ancilla0;
            ry(1.5707963267948966) ancilla0;
            rz(-1.5707963267948966) ancilla0;
            if (minus[0]) {
                rxx(-0.7853981633974483) q[0], ancilla0;
                ryy(-0.7853981633974483) q[0], ancilla0;
                rzz(-0.7853981633974483) q[0], ancilla0;
            } else {
                rxx(0.7853981633974483) q[0], ancilla0;
                ryy(0.7853981633974483) q[0], ancilla0;
                rzz(0.7853981633974483) q[0], ancilla0;
            }
            reset ancilla0;
            if (minus[0]) {
                part = -2.0;
            } else {
                part = 2.0;
            }
            weight = part / mu;
        } else {
            tail -= mu;
        }
    }
    ry(2.0) q[0];
    m0[0] = measure q[0];
    reset q[0];
    rounds0 += 1;
}
