"""Random programs keep their meaning through OpenQASM, and mangled texts give clear errors."""

import re

import pennylane as qml
import pytest
from file_helpers import DEMOS, QUBITS, Oracle, assert_same_states, programs, qasm
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import pennylane_qwhile as qw
from pennylane_qwhile.formats.qasm import QASM, QISKIT
from pennylane_qwhile.formats.reading import read_text
from pennylane_qwhile.formats.source import SourceError
from pennylane_qwhile.frontend.tracing.embedding import embed

pytest.importorskip("openqasm3")

VALUES = (0.7, -1.9)
seeded = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def check_round_trip(program, text, values):
    assume(text.count("\n") < 250)  # the oracle takes many seconds over longer ones
    names = [var.name for var in program.outputs]
    listed = re.search(r"Outputs: (.*)\.", text)[1].split(", ")
    written = [entry.split()[0] for entry in listed]
    assert_same_states(
        Oracle(program, VALUES).states(names, QUBITS),
        Oracle(qasm(text), values).states(written, QUBITS),
    )


@settings(seeded, max_examples=50)
@given(programs(), st.booleans())
def test_export_and_reload_keeps_the_exact_state(program, as_inputs):
    text = QASM.write(program, [None, None] if as_inputs else VALUES)
    check_round_trip(program, text, VALUES if as_inputs else ())


@settings(seeded, max_examples=25)
@given(programs(bounded=True))
def test_the_form_for_qiskit_keeps_the_exact_state_and_imports(program):
    text = QISKIT.write(program, VALUES)
    check_round_trip(program, text, ())
    if text.count("\n") < 80:  # the importer takes seconds over longer ones
        assert pytest.importorskip("qiskit.qasm3").loads(text).num_qubits >= QUBITS


@settings(seeded, max_examples=15)
@given(programs())
def test_a_qnode_keeps_its_exact_value_through_to_qasm_and_loads(program):
    device, name = qml.device("qwhile.qubit"), program.outputs[0].name
    original = qml.QNode(lambda: qml.expval(embed(program, VALUES)[name]), device)
    loaded = qw.loads(qw.to_qasm(original)(), "qasm")
    reloaded = qml.QNode(lambda: qml.expval(loaded()[name]), device)
    assert reloaded() == pytest.approx(original(), abs=1e-9)


SAMPLES = {
    "qprog": (DEMOS / "amplitude_amplification.qprog").read_text().split("\n\n", 1)[1]
    + "; if (M[q] = 1 or theta <= 2) and rounds < 3 then CNOT[q, r] else q := |0> fi",
    "qasm": """OPENQASM 3.0; include "stdgates.inc";
        input float theta; const int k = 2; qubit[3] q; bit[2] c; uint[4] n = 1; output int z;
        gate turn(t) a, b { ctrl @ ry(t / 2) a, b; inv @ pow(0.5) @ s b; }
        def toss(qubit a, int m) -> bit { h a; if (m > 1) { return measure a; } return 0; }
        let pair = q[0:1];
        while (!c[0] && n < 9) { turn(theta * pi) q[0], q[k]; c = measure pair; n += 1;
          if (c == 2) { break; } else { continue; } }
        for int i in [0:2] { c[1] = toss(q[i], i); reset q[i]; }
        switch (n) { case 1, 2 { z = n << 1; } default { z = int(c) % 2; } }""",
}
WORDS = [*'()[]{};,:=@$#"\\\0\n', "-1", "0", "1e999", "9" * 30, "**", "/*", "//", "é", "$0", "1im"]


@st.composite
def mangled(draw, text):
    tokens = re.findall(r"\w+|\s+|.", text)
    places = st.sampled_from([k for k, token in enumerate(tokens) if not token.isspace()])
    for _ in range(draw(st.integers(1, 2))):
        k = draw(places)
        new = draw(
            st.sampled_from(["", *WORDS]) | places.map(tokens.__getitem__) | st.text(max_size=2)
        )
        tokens[k] = draw(st.sampled_from([new, f"{new} {tokens[k]}"]))
    return "".join(tokens[: draw(st.none() | st.none() | places)])


@pytest.mark.parametrize("format", SAMPLES)
def test_the_samples_load(format):
    assert read_text(SAMPLES[format], format).program.loops


@pytest.mark.parametrize("format", SAMPLES)
@settings(seeded, max_examples=250)
@given(data=st.data())
def test_mangled_text_loads_or_is_refused_with_a_place(format, data):
    text = data.draw(mangled(SAMPLES[format]))
    try:
        program = read_text(text, format).program
    except SourceError as error:
        assert re.match(rf"<{format}>:\d+:\d+: .+[.?]\n    .*\n +\^$", str(error))
    else:
        assert QASM.write(program, [None] * len(program.parameters)).startswith("OPENQASM")


@pytest.mark.parametrize("format", SAMPLES)
@settings(seeded, max_examples=100)
@given(noise=st.binary(max_size=40))
def test_arbitrary_bytes_are_refused(format, noise):
    with pytest.raises(SourceError, match=rf"^<{format}>:\d+:\d+: "):
        read_text(noise, format)
